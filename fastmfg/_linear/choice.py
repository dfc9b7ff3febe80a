"""Choosing the solver of one time step from the graph alone."""

from fastmfg._linear.aggregation import AggregationSweeper
from fastmfg._linear.chain import ChainSweeper
from fastmfg._linear.elimination import EliminationSweeper
from fastmfg._linear.guarded import GuardedSweeper
from fastmfg._linear.multigrid import MultigridSweeper
from fastmfg._linear.pattern import full_pattern
from fastmfg._linear.sweeper import Sweeper
from fastmfg._states.links import Links
from fastmfg._support.vectors import Workspace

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
