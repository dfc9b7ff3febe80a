"""The coarse levels that all populations have in common."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastmfg._games.costs import Map
from fastmfg._games.protocol import CoarseLevel, DiscreteGame, Refine
from fastmfg._states.space import Space
from fastmfg._states.stacked import put_part
from fastmfg.kernels.jit import Floats


def common_levels(
    levels: Sequence[Sequence[CoarseLevel]], fewer: bool = False
) -> list[list[CoarseLevel]]:
    """From each population's `levels`, all their versions of each level; or of every other one."""
    common = [
        level.game.space
        for level in levels[0]
        if all(any(_same(level.game.space, x.game.space) for x in own) for own in levels)
    ]
    if fewer and len(common) == max(map(len, levels)):
        common = common[1::2] or common
    return [list(each) for each in zip(*(_only(own, common) for own in levels), strict=True)]


def _same(space: Space, other: Space) -> bool:
    mine, theirs = (np.empty(0) if each.free is None else each.free for each in (space, other))
    return space.shape == other.shape and np.array_equal(mine, theirs)


def _only(levels: Sequence[CoarseLevel], spaces: Sequence[Space]) -> list[CoarseLevel]:
    """The levels on these states. Each is refined through those that are left out above it."""
    kept: list[CoarseLevel] = []
    above: list[CoarseLevel] = []
    for level in levels:
        above.append(level)
        if any(_same(level.game.space, space) for space in spaces):
            refine = functools.partial(_in_turn, [each.refine for each in above[::-1]])
            kept.append(replace(level, refine=refine, finer_size=above[0].finer_size))
            above = []
    return kept


def _in_turn(
    steps: Sequence[Refine], x: Floats, *, positive: bool = False, out: Floats | None = None
) -> Floats:
    for refine in steps[:-1]:
        x = refine(x, positive=positive)
    return steps[-1](x, positive=positive, out=out)


@dataclass(frozen=True)
class JointLevel(CoarseLevel):
    parts: Sequence[CoarseLevel] = ()

    @classmethod
    def of(cls, game: DiscreteGame, parts: Sequence[CoarseLevel], home_size: int) -> Self:
        """`home_size` counts one population's states in the original."""
        errors, size = {part.error for part in parts}, parts[0].finer_size
        spreads = [part.spread for part in parts if part.spread]
        spread = functools.partial(_refine_each, spreads, home_size)
        return cls(
            game=game,
            average=functools.partial(_each, [part.average for part in parts]),
            lift=functools.partial(_each, [part.lift for part in parts]),
            refine=functools.partial(_refine_each, [part.refine for part in parts], size),
            finer_size=size * len(parts),
            error=errors.pop() if len(errors) == 1 else None,
            spread=spread if len(spreads) == len(parts) else None,
            parts=parts,
        )

    def gather(self, theta: Floats) -> Floats:
        return _each([part.gather for part in self.parts], theta)


def _each(maps: Sequence[Map], x: Floats) -> Floats:
    parts = np.split(x, len(maps), axis=-1)
    return np.hstack([function(part) for function, part in zip(maps, parts, strict=True)])


def _refine_each(
    maps: Sequence[Refine],
    size: int,
    x: Floats,
    *,
    positive: bool = False,
    out: Floats | None = None,
) -> Floats:
    out = np.empty((*x.shape[:-1], size * len(maps))) if out is None else out
    finer = np.empty((*x.shape[:-1], size))
    for k, (refine, part) in enumerate(zip(maps, np.split(x, len(maps), -1), strict=True)):
        refine(part, positive=positive, out=finer)
        put_part(finer, out, slice(k * size, (k + 1) * size))
    return out
