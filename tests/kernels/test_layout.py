"""The checkout works without symlinks, for Python and for static tools."""

from pathlib import Path

from fastmfg.kernels import jit
from tests.common import ROOT


def test_the_checkout_imports_its_own_kernels():
    assert Path(jit.__file__).samefile(ROOT / "kernels" / "jit.py")


def test_static_tools_are_pointed_to_every_kernel_file():
    pointers = (ROOT / "fastmfg" / "kernels").glob("[!_]*.py")
    assert {path.name: path.read_text().strip() for path in pointers} == {
        path.name: f"from kernels.{path.stem} import *"
        for path in (ROOT / "kernels").glob("[!_]*.py")
    }
