"""The random parts that the families of games share."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import fastmfg as mfg

from ..reference import Flags, Floats

Option = TypeVar("Option")

COUPLINGS: dict[str, Callable[[Floats], Floats] | None] = {
    "none": None,
    "linear": lambda m: m,
    "weak": lambda m: 0.1 * m,
    "strong": lambda m: 20 * m,
    "square": lambda m: m**2,
    "root": np.sqrt,
    "log": np.log,
}
STARTS = ("smooth", "block", "point")


def pick(random: Generator, options: Sequence[Option]) -> Option:
    return options[int(random.integers(len(options)))]


class Box:
    """A random grid of the given shape. Walls, on a plane, leave its free cells connected."""

    def __init__(self, random: Generator, shape: tuple[int, ...]) -> None:
        self.random, self.shape = random, shape
        self.periodic = tuple((random.random(len(shape)) < 0.5).tolist())
        self.free = np.ones(shape, bool)
        if len(shape) == 2 and random.random() < 0.3:
            row, column = shape[0] // 2, shape[1] // 2
            self.free[row, 2:] = self.free[2 : row - 2, column] = False
        lengths = random.uniform(0.5, 2, len(shape))
        self.spacing = tuple(lengths / shape)
        boundary = ["periodic" if wraps else "reflecting" for wraps in self.periodic]
        self.grid = mfg.Grid(shape, [(0, length) for length in lengths], boundary, mask=self.free)
        self.unit = [x / length for x, length in zip(self.grid.coordinates, lengths, strict=True)]

    def waves(self) -> Floats:
        """A smooth field of size about 1."""
        random, total = self.random, np.zeros(self.shape)
        for _ in range(3):
            phase = sum(random.integers(0, 4) * x for x in self.unit) + random.random()
            total += random.normal() * np.cos(2 * np.pi * phase)
        return total

    def patch(self, kind: str) -> Floats:
        """One of `STARTS` around a random point, 0 on walls."""
        distance = np.sqrt(sum((x - self.random.uniform(0.2, 0.8)) ** 2 for x in self.unit))
        distance += 9 * ~self.free
        if kind == "smooth":
            return np.exp(-40 * distance**2)
        return 1.0 * (distance < 0.2 if kind == "block" else distance == distance.min())

    def __str__(self) -> str:
        return f"{self.shape} grid{'' if self.free.all() else ' with walls'}"


def network(random: Generator, size: int, *, connected: bool) -> tuple[sp.csr_array, str]:
    """Random weighted edges, and their description. If `connected`, a ring joins all states."""
    count = size * int(random.integers(1, 6))
    sources = random.integers(size, size=count)
    hubs = random.random() < 0.5
    targets = (size * random.random(count) ** (3 if hubs else 1)).astype(int)
    if connected:
        sources = np.append(sources, np.arange(size))
        targets = np.append(targets, np.roll(np.arange(size), 1))
    apart = sources != targets
    decades = random.choice([0, 1, 2])
    weights = 10 ** random.uniform(-decades, decades, apart.sum())
    edges = sp.csr_array((weights, (sources[apart], targets[apart])), shape=(size, size))
    return edges, f"{size}-state graph{' with hubs' * hubs}, {decades} decades"


def scattered(random: Generator, size: int, kind: str) -> Floats:
    """A distribution on all states, a tenth of them or one, by the kind of start."""
    theta = np.zeros(size)
    crowded = {"smooth": size, "block": max(size // 10, 1), "point": 1}[kind]
    theta[random.choice(size, crowded, replace=False)] = random.uniform(0.1, 1, crowded)
    return theta / theta.sum()


def huge_costs(random: Generator, where: Flags) -> Floats:
    """Either 1e20 in all those places, or anything from 1 to 1e20."""
    return where * 10 ** random.uniform(pick(random, [0, 20]), 20, where.shape)
