"""The stationary problem: its data, its equations and its convergence test.

    h - ρu = k,   Qᵀθ + inflow = 0

A state is a (2, 1, d) array. Without exits θ has mass 1, u has mean zero under θ, and k follows
from the state; with a discount, the true value is u + k/ρ. With exits k is 0. A weak solution has
h ≥ k where θ = 0.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from ._checks import CostError
from ._easing import Easing
from ._games.base import Coarsening, Game, Terms
from ._linear.choice import choose_sweeper
from ._mesh import Mesh
from ._problem import Problem
from ._response import exploitability
from ._vectors import Workspace
from .kernels.jit import Floats

NO_TIME = np.array([np.nan])


@dataclass(frozen=True)
class RestProblem:
    game: Game

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, 1, self.game._space.size

    def state(self, u: Floats, theta: Floats) -> Floats:
        state = np.empty(self.shape)
        state[0], state[1] = u, theta
        self.impose_data(state)
        return state

    def impose_data(self, state: Floats) -> None:
        if exits := self.game._exits:
            state[0, 0, exits.states], state[1, 0, exits.states] = exits.cost, 0.0
        else:
            state[1] /= state[1].sum()

    def cold_start(self) -> Floats:
        size = self.shape[2]
        return self.state(np.zeros(size), np.full(size, 1 / size))

    def has_jumps(self, state: Floats) -> bool:
        return self.game._has_jumps(state[0], state[1], NO_TIME)

    def ladder(self) -> list[Coarsening]:
        return self.game._ladder()

    def coarsened(self, level: Coarsening) -> "RestProblem":
        return RestProblem(level.game)

    def _leads_out(self) -> Floats:
        """Which states have a path to an exit."""
        assert self.game._exits
        graph = self.game._links.matrix(self.game._edges()).T
        steps = dijkstra(graph, indices=self.game._exits.states, unweighted=True, min_only=True)
        return np.isfinite(steps)

    def refuse_if_unbalanced(self) -> None:
        """A stationary state needs all who enter to leave."""
        game = self.game
        if game._exits and game._inflow is None:
            raise ValueError("a stationary game with exits needs inflow, or it is empty")
        if game._inflow is not None and not game._exits:
            raise ValueError("a stationary game with inflow needs exits, or its mass grows for ever")
        if game._inflow is not None and (trapped := (game._inflow > 0) & ~self._leads_out()).any():
            state = game._space.describe(int(np.argmax(trapped)))
            raise ValueError(f"inflow enters {state}, from which no path leads to one of the exits")

    def balance(self, state: Floats) -> None:
        """Scale a converged θ, by no more than its error, so that as many leave as enter."""
        game = self.game
        assert game._exits and game._inflow is not None
        for _ in range(50):  # rates may depend on θ
            flow = game._terms(state[0], state[1], NO_TIME, derivatives=False).flow
            ratio = game._inflow.sum() / flow[0, game._exits.states].sum()
            if not 1e-14 < abs(ratio - 1) < 1e-3:
                break
            state[1] *= ratio

    def may_be_weak(self) -> bool:
        """Whether some states can stay empty at a cost above k; else h - ρu = k holds in all."""
        game, links = self.game, self.game._links
        if game.discount:
            return False
        if game._exits:
            return not self._leads_out().all()
        forced = game._forced_rates()
        if forced is None:
            try:
                forced = game._terms(*self.cold_start(), NO_TIME, derivatives=False).rates[0]
            except CostError:
                return True
        if links.lattice and (forced[:, links.used] > 0).all() and game.grid:
            return False
        return connected_components(links.matrix(forced), connection="strong")[0] > 1


class RestEquations:
    """`defect` holds h - ρu - k and the net flow, after `evaluate`."""

    def __init__(self, problem: RestProblem, workspace: Workspace) -> None:
        self.problem, self.game, self.links = problem, problem.game, problem.game._links
        self.defect = np.empty((2, self.links.size))
        self.terms = Terms.allocate(self.links, NO_TIME, workspace, self.defect[:1], self.defect[1:])
        self.sweeper = choose_sweeper(self.links, 1, workspace, "rest")
        self.weak = problem.may_be_weak()
        self.k = 0.0
        #: The game's natural sizes: a slow rate, a cost per unit of time, and a value.
        self.pace = self.cost_size = self.u_size = 1.0
        self.sweep_count = 0

    def evaluate(self, state: Floats, easing: Easing, derivatives: bool = True) -> None:
        game, (u, theta), (value, flow) = self.game, state[:, 0], self.defect
        easing.evaluate(game, self.terms, state[0], state[1], derivatives)
        if game.discount:
            value -= game.discount * u
        if game._exits:
            flow += game._inflow
            self.defect[:, game._exits.states] = 0.0
        else:
            self.k = float((theta * value).sum() / theta.sum())
            value -= self.k

    def measure(self, state: Floats) -> float:
        """How far one implicit step of each equation, of length 1/pace, would move u and θ."""
        self._take_sizes(state)
        theta, (value, flow) = state[1, 0], self.defect
        largest = max(np.abs(theta).max(), 1e-100)
        if self.weak:
            value = np.minimum(value, theta * (self.cost_size / largest))
        self.factor(self.pace)
        moves = np.abs(self.sweep(value, False)), np.abs(self.sweep(flow, True))
        self.sweep_count += 1
        residual = np.max((moves[0].max() / self.u_size, moves[1].max() / largest))
        residual /= 1 - min(self.sweeper.contraction, 1 - 1e-6)
        return float(residual) if math.isfinite(residual) else math.inf

    def factor(self, shift: float) -> None:
        """Prepare `sweep` to invert shift - Q and its transpose."""
        self._shift = shift
        self.sweeper.factor(self.terms.rates, np.array([1 / shift]), np.ones(1), np.ones(1))

    def sweep(self, r: Floats, transposed: bool) -> Floats:
        y = np.zeros((2, len(r)))
        np.divide(r, self._shift, out=y[int(transposed)])
        self.sweeper.sweep(y, transposed)
        if self.game._exits:
            y[:, self.game._exits.states] = 0.0
        return y[int(transposed)]

    def _take_sizes(self, state: Floats) -> None:
        terms, links, (u, theta) = self.terms, self.links, np.abs(state[:, 0])
        mass, u = max(theta.sum(), 1e-100), state[0, 0]
        spread = np.ptp(u)
        moving = (terms.rates[0] * theta[links.ends]).sum() / mass
        costs = np.abs(self.defect[0]) + np.abs(terms.slope[0] * theta)
        if terms.far:
            costs += np.abs(terms.far(state[1] * np.cos(np.arange(links.size) ** 2))[0][0])
        # k sets the size of rounding errors even where nothing else has a size.
        self.cost_size = max(
            (theta * costs).sum() / mass, min(moving, 1.0) * spread, 1e-4 * abs(self.k), 1e-100
        )
        chosen = math.sqrt(terms.curvature.sum() / mass * self.cost_size)
        self.pace = min(1.0, self.game.discount + moving + chosen) if moving + chosen > 1e-30 else 1.0
        self.u_size = max(spread, self.cost_size / self.pace)

    def exploitability(self, state: Floats, smoothing: float) -> float:
        """The saving over one long implicit step that ends in u; per unit of time if ergodic."""
        game, (u, theta) = self.game, state[:, 0]
        self.evaluate(state, Easing(smoothing=smoothing))
        self._take_sizes(state)
        horizon = 100 / min(self.pace, game.discount or 1.0)
        u = u + (self.k / game.discount if game.discount else 0.0)
        mesh = Mesh("implicit", horizon, 1)
        mesh.times = NO_TIME
        problem = Problem(game, mesh, theta, u)
        saved = exploitability(problem, problem.state(u, theta), smoothing)
        return saved if game.discount or game._exits else saved / horizon
