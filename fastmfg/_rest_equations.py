"""The stationary equations at a state, and their convergence test."""

import math

import numpy as np

from ._easing import Easing
from ._games.base import Terms
from ._linear.choice import choose_sweeper
from ._mesh import Mesh
from ._problem import Problem
from ._response import exploitability
from ._rest import NO_TIME, RestProblem
from ._vectors import Workspace
from .kernels.jit import Floats


class RestEquations:
    """After `evaluate`, `defect` holds h - ρu - k and the net flow."""

    def __init__(self, problem: RestProblem, workspace: Workspace) -> None:
        self.problem, self.game, self.links = problem, problem.game, problem.game._links
        self.defect = np.empty((2, self.links.size))
        self.terms = Terms.allocate(
            self.links, NO_TIME, workspace, self.defect[:1], self.defect[1:]
        )
        self.sweeper = choose_sweeper(self.links, 1, workspace, "rest")
        self.k = self.barrier = 0.0
        self.sweep_count = 0
        # The largest sizes come from the game, so that no wild iterate can excuse its own errors.
        flat, uniform = problem.flat_terms, np.full(self.links.size, 1 / self.links.size)
        costs = flat.h[0] - (0.0 if self.game._exits else flat.h.mean())
        self._largest_cost = self._cost_size(flat, costs, uniform) + 1e-4 * np.abs(flat.h).mean()
        mobility = max(flat.curvature.sum(), self.game._stirring().sum() / self.links.size)
        if self.game._exits and self.game._inflow is not None:
            self._largest_cost += (
                np.ptp(self.game._exits.cost) + self._largest_cost * self.game._inflow.sum()
            )
        speed = flat.rates.sum() / self.links.size + math.sqrt(mobility * self._largest_cost)
        #: The game's natural sizes: a slow rate, a cost per unit of time, and a value.
        self.pace = min(1.0, self.game.discount + speed) if speed > 1e-30 else 1.0
        self.cost_size = self.u_size = 1.0

    def evaluate(self, state: Floats, easing: Easing, derivatives: bool = True) -> None:
        game, (u, theta), (value, flow) = self.game, state[:, 0], self.defect
        easing.evaluate(game, self.terms, state[0], state[1], derivatives)
        if game.discount:
            value -= game.discount * u
        if not game._exits:
            self.k = float((theta * value).sum() / theta.sum())
            value -= self.k
        self.barrier = easing.barrier / len(u)
        if self.barrier:
            flow -= self.barrier * u
            flow[self.problem.deserted] = 0.0
            # Under θ, the barrier's share of h - ρu averages to this.
            value += 0.0 if game._exits else self.barrier * (~self.problem.deserted).sum()
        if game._exits and game._inflow is not None:
            flow += game._inflow
            self.defect[:, game._exits.states] = 0.0

    def measure(self, state: Floats) -> float:
        """How far one implicit step of each equation, of length 1/pace, would move u and θ."""
        (u, theta), (value, flow) = state[:, 0], self.defect
        weights = np.abs(theta) / max(np.abs(theta).sum(), 1e-100)
        apart = np.abs(u - (weights * u).sum())
        spread = (weights * apart).sum()
        costs = self._cost_size(self.terms, value, np.abs(theta)) + self.pace * spread
        self.cost_size = max(min(costs, self._largest_cost), 1e-3 * self._largest_cost, 1e-100)
        self.u_size = self.cost_size / self.pace
        largest = max(np.abs(theta).max(), 1e-100)
        if self.problem.weak or self.barrier:
            value = self.complementarity(theta, self.cost_size / largest)[0]
        self.factor(self.pace)
        self.sweep_count += 1
        moves = np.abs(self.sweep(value, False)), np.abs(self.sweep(flow, True))
        residual = np.maximum(
            (moves[0] / (self.u_size + 1e-2 * apart)).max(), moves[1].max() / largest
        )
        residual /= 1 - self.sweeper.contraction
        return float(residual) if math.isfinite(residual) else math.inf

    def complementarity(self, theta: Floats, scale: Floats | float) -> tuple[Floats, Floats]:
        """min(h - ρu - k, scale θ), and its derivative in the first argument.

        With a barrier it is smoothed, and vanishes where the two defects' product is the barrier.
        """
        value, mass = self.defect[0], scale * theta
        least, slope = np.minimum(value, mass), (value <= mass).astype(float)
        if self.barrier:
            gap, lift = mass - value, self.barrier * scale
            root = np.sqrt(gap**2 + 4 * lift)
            tail = 2 * lift / (root + np.abs(gap)) * ~self.problem.deserted
            least, slope = least - tail, np.where(gap > 0, 1 - tail / root, tail / root)
        return least, slope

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

    def respond_best(self, state: Floats) -> None:
        """Move u towards h - ρu = k for a fixed θ, by ever longer steps of policy iteration."""
        u, theta = state[:, 0]
        for shift in np.geomspace(1.0, 1e-2 if self.problem.weak else 1e-9, 40):
            self.evaluate(state, Easing(), derivatives=False)
            self.factor(self.game.discount + shift * self.pace)
            change = self.sweep(self.defect[0], False)
            change -= 0.0 if self.game._exits else (theta * change).sum()
            u += change
            if not np.abs(change).max() > 1e-13 * self.u_size:
                break
        self.evaluate(state, Easing(), derivatives=False)

    def _cost_size(self, terms: Terms, value: Floats, theta: Floats) -> float:
        """The mean defect, plus the mean change of cost when θ changes by its own size."""
        costs = np.abs(value) + np.abs(terms.slope[0] * theta)
        if terms.far:
            costs += np.abs(terms.far(theta[None] * np.cos(np.arange(len(theta)) ** 2))[0][0])
        return float((theta * costs).sum() / max(theta.sum(), 1e-100))

    def exploitability(self, state: Floats, smoothing: float) -> float:
        """The saving over one long implicit step that ends in u; per unit of time if ergodic."""
        game, (u, theta) = self.game, state[:, 0]
        self.evaluate(state, Easing(smoothing=smoothing), derivatives=False)
        horizon = 100 / min(self.pace, game.discount or 1.0)
        u = u + (self.k / game.discount if game.discount else 0.0)
        mesh = Mesh("implicit", horizon, 1)
        mesh.times = NO_TIME
        problem = Problem(game, mesh, theta, u)
        saved = exploitability(problem, problem.state(u, theta), smoothing)
        return saved if game.discount or game._exits else saved / horizon
