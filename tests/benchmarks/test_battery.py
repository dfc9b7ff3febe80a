"""A slice of the battery, and the command that runs all of it."""

import signal
from dataclasses import replace

import pytest

from benchmarks.battery import FAMILIES
from benchmarks.battery.__main__ import main
from benchmarks.battery.trial import read_answer

SLICES = {
    ("plain", "time"): [0, 1, 2, 3, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15, 17, 18, 41, 125, 137, 3851],
    ("plain", "stationary"): [*range(14), *range(15, 30), 35, 1152],
    ("mixed", "time"): [0, 1, 3, 4, 6, 7, 8, 12, 13, 17, 21, 25, 26, 36, 40, 46, 49, 56, 57, 60],
    ("mixed", "stationary"): [2, 3, 5, 7, 9, 10, 13, 15, 25, 33, 36, 40, 42, 44, 46, 47, 63, 73],
    ("mixed", "planning"): [3, 4, 6, 8, 12, 13, 16, 18, 20, 21, 22],
    ("herding", "time"): [*range(7), 104, 110],
}


@pytest.mark.parametrize(
    ("family", "problem", "seed"), [(*kind, seed) for kind in SLICES for seed in SLICES[kind]]
)
def test_a_slice_of_the_battery(family, problem, seed):
    trial = FAMILIES[family](seed, problem)
    found = trial.solve()
    errors = trial.errors(read_answer(found))
    assert found.converged and errors.accepted, f"{trial.description}: {errors}"


@pytest.mark.parametrize(
    ("family", "problem", "seed"),
    [
        ("controls", "stationary", 4),  # prices hold the crowd at both ends of a line
        ("controls", "time", 4),
        ("priced", "stationary", 46),  # a state that gains players must empty in the end
        ("priced", "stationary", 77),  # two actions nearly tie
        ("priced", "time", 7),
    ],
)
@pytest.mark.parametrize("most_factor", [1, 1000])
def test_games_with_prices_are_solved_in_any_units(family, problem, seed, most_factor):
    trial = FAMILIES[family](seed, problem, most_factor)
    found = trial.solve()
    errors = trial.errors(read_answer(found))
    assert found.converged and errors.accepted, f"{trial.description}: {errors}"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the time limit needs signals")
def test_the_summary_lists_each_kind_of_failure(monkeypatch, capsys):
    trial = FAMILIES["mixed"](6, "time")

    def with_options(**options):
        return replace(trial, options=trial.options | options)

    def never_return(_):
        while True:
            pass

    trials = {
        "ok": trial,
        "WRONG": with_options(horizon=1.001 * trial.ends.horizon),
        "FAILED": with_options(max_iter=1),
        "ERROR": with_options(steps=-1),
        "TIMEOUT": with_options(callback=never_return),
    }
    monkeypatch.setitem(FAMILIES, "mixed", lambda seed, _: list(trials.values())[seed])
    assert main(["--seeds", "0"]) == 0
    capsys.readouterr()
    assert main(["5", "--seconds", "0.5", "--quiet"]) == 1
    counts, *failures = capsys.readouterr().out.strip().splitlines()
    assert counts.endswith("1 ok, 1 WRONG, 1 FAILED, 1 ERROR, 1 TIMEOUT")
    assert [line.split()[1] for line in failures] == list(trials)[1:]
    assert all(line.endswith(trial.description) for line in failures)
