"""Report which inner loops the compiler vectorised, from their assembly.

python -m benchmarks.vectorised
"""

import os
import re
import sys
import tempfile

#: The leaves whose loops run over consecutive states with no dependency between them.
EXPECTED = {
    "blocks": ["difference", "_add"],
    "hamiltonian": ["_quadratic", "_hamiltonian_row"],
    "operators": ["generator_row", "transport_row", "laplacian_row"],
    "equations": ["_step_residual", "_jacobian_row", "_move_distribution", "secant"],
    "vectors": ["row_sum", "row_dot", "_row_weighted_dot", "_row_combine", "_row_peak"],
    "h1": ["_solve_strip", "_defect"],
    "simplex": ["_above", "_project_row", "_direct_row", "_free_part", "_bent_mass"],
    "anderson": ["_dot", "_add", "_begin", "_squares"],
    "box_metric": ["_forward_strip", "_backward_strip"],
}
# Packed arithmetic on wide registers, on x86 and on ARM.
_PACKED = re.compile(r"^\s*v\w*(pd|sq|gtq|ddq)\s.*%[yz]mm|^\s*\w+\s+v\d+\.2d", re.MULTILINE)


def main() -> int:
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache  # cached code cannot be inspected
        import numba

        import fastmfg as mfg

        from .problems import base_box, line

        mfg.solve(line("base", 4096, 8))
        mfg.solve_stationary(line("base", 256, 8))
        mfg.solve(base_box((16, 16), 4))
        mfg.solve(mfg.models.paradigm_shift(), steps=8, step=0.5)
        mfg.solve(line("log", 64, 4), method="monotone")
        mfg.solve(line("base", 64, 4), method="monotone")
        scalar = 0
        for module, names in EXPECTED.items():
            for name in names:
                kernel = getattr(sys.modules[f"fastmfg.kernels.{module}"], name)
                # A leaf is optimised only within its kernels, so build it once more by itself.
                alone = numba.jit(kernel.signatures[0], **kernel.targetoptions)(kernel.py_func)
                packed = len(_PACKED.findall(alone.inspect_asm(alone.signatures[0])))
                print(f"{module}.{name}: {packed} packed instructions")
                scalar += packed == 0
    return int(scalar > 0)


if __name__ == "__main__":
    sys.exit(main())
