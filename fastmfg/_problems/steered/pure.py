"""An economy whose players each take the one best control, without prices or stopping.

It needs neither the menus of `SteeredGame` nor its further links, so a line of states stays a line.
Its rates jump where two controls tie, and its derivatives do not show that.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmfg._games.economy import Block, FinalCost
from fastmfg._games.protocol import CoarseLevel, Leaving, Point, Terms
from fastmfg._games.slopes import by_crowd
from fastmfg._problems.economy import Allocation, EconomyProblem
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.steered.game import SteeredGame
from fastmfg._problems.steered.layout import Layout
from fastmfg._problems.steered.situation import nudges
from fastmfg._states.coarse_grids import relative_spacing
from fastmfg._states.fewer_nodes import Between, between, coarse_spaces
from fastmfg._states.links import lattice_links
from fastmfg.kernels.jit import Floats

# The fields of a state: h, the mass that leaves it for good, and its rates.
_H, _OUTFLOW, _RATES = range(3)
# A level with fewer states in all its steps together costs Python's time, and saves none.
_FEWEST = 2**10


class _InTime(TerminalProblem):
    def coarsened(self, level: CoarseLevel) -> Any:
        """A level has its own ends."""
        assert isinstance(level.game, PureGame)
        return level.game.in_time()


class PureGame(SteeredGame):
    def _lay_out(self) -> Layout:
        """A grid keeps its own links, on which sweeps can use geometric multigrid."""
        stencil, grid, free, links = self._economy.stencil, self.space.grid, self.space.free, None
        if grid and len(stencil.axes) == grid.ndim and min(grid.shape) > 2:
            links = lattice_links(grid.shape, tuple(x == "periodic" for x in grid.boundary))
            links = links if free is None else links.among(free)[0]
        return Layout(stencil, [], links)

    def choices(self) -> Any:
        """None, since it has no menus."""

    def in_time(self) -> TerminalProblem:
        self.start_at(np.empty((len(self.times), 0)), 1.0)
        return _InTime(**vars(self.stated(np.empty(0, int))))

    def coarse_levels(self) -> list[CoarseLevel]:
        levels, finer, grid = list[CoarseLevel](), self.space, self.space.grid
        spaces = [x for x in coarse_spaces(finer) if x.size * len(self.times) >= _FEWEST]
        for space in spaces if spaces and self._problem.game.is_elementwise() else ():
            home, error = between(space, self.space), None
            if space.grid and grid and self.space.free is None:
                error = relative_spacing(space.grid, grid)
            lift, refine = (
                functools.partial(home.refine, positive=True),
                between(space, finer).refine,
            )
            game = PureGame(self._coarsened(home))
            levels.append(CoarseLevel(game, home.average, lift, refine, finer.size, error))
            finer = space
        return levels

    def _coarsened(self, home: Between) -> EconomyProblem:
        problem, (space, fine) = self._problem, home.spaces

        def final_cost(prices: Floats, theta: Floats) -> Floats:
            crowd = fine.volume * home.refine(theta / space.volume, positive=True)
            return home.average(problem.final_cost(prices[None], crowd[None]))

        initial = space.volume * home.average(problem.initial / fine.volume)
        initial *= problem.initial.sum() / (initial.sum() or 1.0)
        terminal = FinalCost(final_cost, problem.ends_by_crowd)
        if not problem.ends_by_crowd:
            terminal = FinalCost.fixed(final_cost(np.empty(0), initial))
        return EconomyProblem(problem.game.coarsened(space), initial, problem.t, terminal)

    def evaluate(self, terms: Terms, at: Point, derivatives: bool = True) -> None:
        layout, (u, theta, mass, _), steered = self.layout, at, self._economy.stencil.steered
        du = self._differences(u)
        leak, death = np.empty((2, *u.shape))
        bends = np.zeros((len(u), steered, steered, u.shape[1]))
        fields = np.empty((len(u), _RATES + du.shape[1], u.shape[1]))
        for block in self._blocks(theta):
            slopes = block.taken(du)
            own = self._fill(block, slopes, at, fields)
            block.put(block.conditions.leak, leak)
            block.put(block.conditions.death, death)
            moves = nudges(slopes[:steered])
            # Where rates do not feel each other's slots, one response serves for all.
            for e in [slice(steered)] if self._economy.is_diagonal else range(steered):
                moved = slopes.copy()
                moved[e] += moves[e]
                change = (own - block.economy.respond(block.conditions, moved).rates)[:steered]
                out = np.einsum("neei->nei", bends) if isinstance(e, slice) else bends[:, :, e]
                block.put(change / moves[e], out)
        bends *= mass[:, None, None]
        self._add_final_cost(fields, theta)
        terms.h[:], terms.rates[:] = fields[:, _H], layout.on_links(fields[:, _RATES:])
        terms.flow[:] = self.links.transport(terms.rates, mass) - fields[:, _OUTFLOW]
        terms.curvature[:] = layout.curvature(bends)
        np.einsum("neei->nei", bends)[:] = 0.0
        terms.cross = functools.partial(self._cross, bends, mass) if bends.any() else None
        loss = death + self._fill_crowd(terms, at, du, fields)
        terms.leaving = Leaving(leak, 0 * leak, loss) if leak.any() or loss.any() else None

    def _fill_crowd(self, terms: Terms, at: Point, du: Floats, fields: Floats) -> Floats | float:
        """The derivatives by θ. Returns that of the mass that leaves."""
        (u, theta, mass, _), terms.crowding = at, None
        if self._economy.crowd_only_costs:
            prices = self.prices_at(self.times)
            terms.slope[:], rest = self.menus.cost_slopes(
                theta, prices, self.times, self.is_local()
            )
            terms.far = rest and (lambda change: (rest(change), np.zeros(u.shape)))
            return 0.0

        def at_crowd(crowd: Floats) -> Floats:
            found = np.empty(fields.shape)
            for block in self._blocks(crowd):
                self._fill(block, block.taken(du), at, found)
            return self._add_final_cost(found, crowd).reshape(len(u), -1)

        def far(change: Floats) -> tuple[Floats, Floats]:
            assert rest
            changed = rest(change).reshape(fields.shape)
            return changed[:, _H], self._flow(changed, mass)

        sources = np.tile(np.arange(u.shape[1]), fields.shape[1])
        own, rest = by_crowd(
            at_crowd, theta.copy(), fields.reshape(len(u), -1), sources, self.is_local()
        )
        own = own.reshape(fields.shape)
        terms.slope[:], terms.far = own[:, _H], far if rest else None
        if (crowding := own[:, _RATES:] * mass[:, None]).any():
            terms.crowding = self.layout.on_links(crowding)
        return own[:, _OUTFLOW]

    def _differences(self, u: Floats) -> Floats:
        return np.array(list(map(self._economy.stencil.differences, u)))

    def _blocks(self, theta: Floats) -> Iterator[Block]:
        return self._economy.blocks(self.times, self.prices_at(self.times), theta)

    def _fill(self, block: Block, du: Floats, at: Point, fields: Floats) -> Floats:
        """A block's part of the fields. Returns its rates."""
        steps, economy, conditions = block
        policy = economy.respond(conditions, du)
        outflow = conditions.death * at.mass[steps].ravel()
        if conditions.inflow is not None:
            outflow -= conditions.inflow
        block.put(policy.h - conditions.leak * at.u[steps].ravel(), fields[:, _H])
        block.put(outflow, fields[:, _OUTFLOW])
        block.put(policy.rates, fields[:, _RATES:])
        return policy.rates

    def _add_final_cost(self, fields: Floats, theta: Floats) -> Floats:
        self.menus.add_final_cost(fields[:, _H], theta, self.prices_at(self.times), self.times)
        return fields

    def _flow(self, fields: Floats, mass: Floats) -> Floats:
        rates = self.layout.on_links(fields[:, _RATES:])
        return self.links.transport(rates, mass) - fields[:, _OUTFLOW]

    def _cross(self, bends: Floats, mass: Floats, change: Floats) -> Floats:
        """What a change of u along one slot does to the flux along the others."""
        targets = self._economy.stencil.targets
        du = change[:, targets] - change[:, None]
        flux = np.zeros(du.shape)
        flux[:, : bends.shape[1]] = -np.einsum("nefi,nfi->nei", bends, du[:, : bends.shape[1]])
        return self.links.transport(self.layout.on_links(flux), np.ones(mass.shape))

    def chosen(self, pair: Floats) -> Allocation:
        (u, theta), steps = pair.copy(), len(self.times)
        du, controls = (
            self._differences(u[:steps]),
            np.empty((steps, len(self._economy.controls), u.shape[1])),
        )
        for block in self._blocks(theta[-steps:]):
            block.put(block.economy.respond(block.conditions, block.taken(du)).controls, controls)
        if self._problem.t is not None:
            u[-1] = self._problem.final_cost(self.prices_at(self.times), theta)
        return Allocation(u, theta, self.prices_at(self.times), controls, None)
