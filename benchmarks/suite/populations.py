"""Several populations against one."""

import fastmfg as mfg

from ..measure import best_time
from ..populations import CASES, prepare, town
from .commits import skip_without


class Populations:
    params = (["line 256x64", "plane 96^2x16"], [2])
    param_names = ("case", "populations")
    timeout = 600

    def setup(self, case: str, count: int) -> None:
        skip_without("Populations")

    def track_cost_per_population(self, case: str, count: int) -> float:
        return best_time(prepare(case, count), 2) / (count * best_time(prepare(case, 1), 2))

    def track_sweeps(self, case: str, count: int) -> float:
        return prepare(case, count)().sweeps

    track_cost_per_population.unit = "solves of one population"
    track_sweeps.unit = "pairs of sweeps"


class LargePopulations(Populations):
    params = (list(CASES), [4, 8])


class Routing:
    params = ([24],)
    param_names = ("destinations",)

    def setup(self, destinations: int) -> None:
        skip_without("Populations")
        self.game = town(destinations)
        mfg.solve_stationary(self.game)

    def time_stationary(self, destinations: int) -> None:
        mfg.solve_stationary(self.game)
