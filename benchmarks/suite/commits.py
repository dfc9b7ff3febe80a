"""asv runs today's benchmarks against older commits too."""

import fastmfg as mfg


def skip_without(name: str) -> None:
    """Called from a setup, this makes asv skip the benchmark where fastmfg lacks that name."""
    if not hasattr(mfg, name):
        raise NotImplementedError(f"this commit has no {name}")
