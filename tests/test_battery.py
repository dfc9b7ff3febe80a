"""A slice of the battery."""

import pytest

from benchmarks.battery import FAMILIES
from benchmarks.battery.trial import read_answer

SLICES = {
    ("plain", "time"): [0, 1, 2, 3, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15, 17, 18, 41, 125, 137, 3851],
    ("plain", "stationary"): [*range(14), *range(15, 30), 35, 1152],
}


@pytest.mark.parametrize(
    ("family", "problem", "seed"), [(*kind, seed) for kind in SLICES for seed in SLICES[kind]]
)
def test_a_slice_of_the_battery(family, problem, seed):
    trial = FAMILIES[family](seed, problem)
    found = trial.solve()
    errors = trial.errors(read_answer(found))
    assert found.converged and errors.accepted, f"{trial.description}: {errors}"
