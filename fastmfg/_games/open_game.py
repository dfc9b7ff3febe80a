"""What custom games and action games share when players enter and leave."""

import abc
import copy
from typing import Self

import numpy as np

from fastmfg._games.exits import Exits
from fastmfg._games.protocol import DiscreteGame, Point
from fastmfg._games.schedule import Schedule
from fastmfg._support.functions.reading import Reading
from fastmfg.kernels.jit import Flags, Floats, Ints


class OpenGame(DiscreteGame):
    #: The inflow, if it varies in time.
    _demand: Schedule | None = None

    def open(self, exits: Exits | None, inflow: Floats | Schedule | None) -> None:
        self.exits = exits
        self._demand = inflow if isinstance(inflow, Schedule) else None
        self.inflow = inflow.first if isinstance(inflow, Schedule) else inflow

    def inflow_at(self, times: Floats) -> Floats | None:
        return self._demand.at(times) if self._demand else super().inflow_at(times)

    def readings(self, theta: Floats, times: Floats) -> dict[str, Reading]:
        return {"inflow": self._demand.reading(times)} if self._demand else {}

    def without(self, barred: Ints, final: Ints) -> Self:
        flags = np.isin(np.arange(self.space.size), barred)
        game, crowd = self._closed(barred, flags), np.where(flags, 0.0, 1 / len(flags))[None]
        costs = game.terms(Point(0 * crowd, crowd, crowd), np.array([np.nan])).h[0]
        if len(costly := final[costs[final] != 0]):
            raise ValueError(
                f"{self.space.describe(int(costly[0]))} has no path to an exit, and no way to stay "
                "for ever at no cost; give the game a discount"
            )
        return game._closed(final, flags)

    def _closed(self, ends: Ints, barred: Flags) -> Self:
        assert self.exits
        game = copy.copy(self)
        game.open(self.exits.extended(ends), self.inflow)
        game._bar(barred)
        return game

    @abc.abstractmethod
    def _bar(self, states: Flags) -> None:
        """Take away the choice to enter these states, which nobody is forced into."""
