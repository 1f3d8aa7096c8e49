import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import torchcs
from torchcs.base.aliases import MOVED

PACKAGE = Path(__file__).parents[1] / "torchcs"
# A part imports only from the levels before its own.
LEVELS = [
    {"base"},
    {"operators", "penalties"},
    {"core"},
    {"strategies"},
    {"algorithms", "chunked"},
    {"layers", "api"},
    {"metrics", "files"},
    {"problems", "paths"},
    {"imaging"},
    {"training"},
    {"experiments", "testing", "sklearn"},
    {"cli"},
    {"__init__", "__main__"},
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(path):
    """The package's modules that a file names, also inside functions and for type checkers."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            dotted = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in MODULES else node.module for name in dotted}
    return {name for name in names if name.split(".")[0] == "torchcs"}


def part_of(module):
    return MODULES[module].relative_to(PACKAGE).parts[0].removesuffix(".py")


IMPORTS = {module: imports_of(path) for module, path in MODULES.items()}


def test_imports_point_one_way():
    level = {part: index for index, parts in enumerate(LEVELS) for part in parts}
    pairs = [(module, other) for module, used in IMPORTS.items() for other in used if part_of(other) != part_of(module)]
    assert not [pair for pair in pairs if level[part_of(pair[1])] >= level[part_of(pair[0])]]


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)


def test_no_families_of_algorithms_import_each_other():
    family = {module: module.split(".")[2] for module in MODULES if module.startswith("torchcs.algorithms.")}
    uses = {name: set() for name in family.values()}
    for module, name in family.items():
        uses[name] |= {family[other] for other in IMPORTS[module] & family.keys()} - {name}
    assert set(graphlib.TopologicalSorter(uses).static_order()) == set(uses)
    assert uses["convex"] <= {"admm", "parts"}


def test_few_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 6


@pytest.mark.parametrize("old", MOVED)
def test_old_module_paths_still_import(old):
    module = importlib.import_module(f"torchcs.{old}")
    home = importlib.import_module(f"torchcs.{MOVED[old][0]}")
    names = [name for name in vars(home) if not name.startswith("__") and f"{old}.{name}" not in MOVED]
    assert all(getattr(module, name) is getattr(home, name) for name in names)


def test_old_modules_are_still_attributes():
    assert torchcs.checkpoints.load_network is torchcs.load_network
    assert not hasattr(torchcs, "no_such_module")


def test_importing_the_package_loads_no_heavy_library():
    heavy = {"lightning", "matplotlib", "scipy", "h5py", "PIL", "jsonargparse", "numba", "llvmlite", "sklearn"}
    heavy |= {"tifffile", "dask", "distributed", "zarr", "xarray"}
    code = "import sys, torchcs; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not heavy & set(loaded)
