"""A safe step for a monotone flow, for when the user gives none.

The paper's Euler step contracts only under strong monotonicity. Korpelevich's extragradient step
needs plain monotonicity and a step below 1/L, with the Lipschitz constant L estimated on the way.
It is slow on the flow's rotating modes, so Anderson's method mixes the recent iterates, and is
dropped whenever that does harm.
"""

import math

import numpy as np

from fastmfg._methods.monotone.flow import Flow
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

_DEEPEST, _HISTORY_DOUBLES = 40, 2**23


class AdaptiveStep:
    def __init__(self, flow: Flow, shape: tuple[int, ...]) -> None:
        self.flow, self.step = flow, 1.0
        self._here, self._there = np.empty((2, *shape))
        self._depth = min(_DEEPEST, _HISTORY_DOUBLES // (3 * math.prod(shape)))
        self._forget()
        self._plain: Floats | None = None
        self._best, self._calm = math.inf, 0

    def _forget(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._stored = 0

    def __call__(self, state: Floats) -> None:
        step = self.step
        try:
            image = self._extragradient(state)
            move = self.flow.coordinates(image - state)
            speed = float(np.linalg.norm(move) / self.step)
        except CostError:
            if self._plain is None:
                raise
            speed = math.inf
        if self._plain is not None and not speed <= 3 * self._best:
            state[:], self._plain, self.step = self._plain, None, step
            self._forget()
            return
        self._best = min(self._best, speed) if self._plain is not None else speed
        if self.step != step:
            self._forget()
        state[:], self._plain = image, None
        if self._depth > 1 and (mixed := self._mix(image.ravel(), move)) is not None:
            state[:], self._plain = mixed.reshape(state.shape), image
            self.flow.project(state)

    def _extragradient(self, state: Floats) -> Floats:
        flow, here, there = self.flow, self._here, self._there
        flow.direction(state, here)
        if self._calm >= 3 and self._stored % max(self._depth, 1) < 4:
            self.step, self._calm = 2 * self.step, 0
        for _ in range(200):
            trial = state + self.step * here
            try:
                flow.project(trial)
                flow.direction(trial, there)
            except CostError:
                self.step /= 2
                continue
            distance, change = (
                np.linalg.norm(flow.coordinates(x)) for x in (trial - state, there - here)
            )
            if self.step * change <= 0.9 * distance or distance == 0:
                self._calm = (
                    self._calm + 1 if self.step * change < 0.1 * distance and self.step < 1e6 else 0
                )
                break
            self.step *= (
                min(0.5, 0.7 * distance / (self.step * change)) if change < math.inf else 0.1
            )
        image = state + self.step * there
        flow.project(image)
        return image

    def _mix(self, image: Floats, move: Floats) -> Floats | None:
        last, self._last = self._last, (image, move)
        if last is None:
            return None
        if self._stored == 0:
            self._images = np.empty((self._depth, len(image)))
            self._moves = np.empty((self._depth, len(move)))
            self._gram = np.empty((self._depth, self._depth))
        size = np.linalg.norm(move - last[1])
        if not size > 0:
            return None
        slot = self._stored % self._depth
        self._stored += 1
        count = min(self._stored, self._depth)
        self._images[slot], self._moves[slot] = (image - last[0]) / size, (move - last[1]) / size
        moves, gram = self._moves[:count], self._gram[:count, :count]
        gram[slot] = gram[:, slot] = moves @ moves[slot]
        shares = np.linalg.solve(gram + 1e-10 * np.eye(count), moves @ move)
        return image - shares @ self._images[:count]
