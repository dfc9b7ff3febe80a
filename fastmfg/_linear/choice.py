"""Choosing the solver of one time step from the graph alone."""

from .._links import Links
from .._vectors import Workspace
from .aggregation import AggregationSweeper
from .chain import ChainSweeper
from .elimination import EliminationSweeper
from .guarded import GuardedSweeper
from .multigrid import MultigridSweeper
from .pattern import full_pattern
from .sweeper import Sweeper

#: Doubles that any solver may spend on factors, however small the problem: 1 GiB.
SPARE_MEMORY = 2**27


def choose_sweeper(links: Links, steps: int, workspace: Workspace, name: str) -> Sweeper:
    if links.lattice and len(links.lattice) == 1:
        return ChainSweeper(links, workspace, name)
    if links.lattice:
        return GuardedSweeper(links, workspace, name, MultigridSweeper(links, workspace, name))
    graph = links.size + links.count
    pattern = full_pattern(links, 300 * graph, max(4 * graph, SPARE_MEMORY / 4 / steps))
    if pattern:
        return EliminationSweeper(links, workspace, name, pattern)
    return GuardedSweeper(links, workspace, name, AggregationSweeper(links, workspace, name))
