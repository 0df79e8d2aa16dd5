import ast
from pathlib import Path

import pytest

import jaxnc

PACKAGE = Path(jaxnc.__file__).parent
# From the bottom up. Every other module stands above them all.
LAYERS = ["_checks", "_optional", "_linalg", "_tracing", "_precondition", "_method"]
LAYERS += ["_sampling", "_storage", "_api"]


def height(module):
    name = (*module.split("."), "")[1]
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_from_above_it(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    ours = [(p.name, name) for p in paths for name in imports(p) if name.split(".")[0] == "jaxnc"]
    assert [pair for pair in ours if height(pair[1]) > LAYERS.index(layer)] == []


def reached_from(module):
    """The modules of the core that this one imports, directly or through others."""
    found, waiting = set(), [module]
    while waiting:
        names = imports(PACKAGE / "_method" / f"{waiting.pop()}.py")
        new = {name.split(".")[2] for name in names if name.startswith("jaxnc._method.")} - found
        found |= new
        waiting += new
    return found


def test_the_three_parts_of_the_core_know_nothing_of_each_other():
    parts = {"descend", "verify", "escape"}
    assert parts <= reached_from("solve")
    for part in parts:
        assert not reached_from(part) & (parts | {"solve"})
    assert not reached_from("descend") & {"probe", "curvature", "plateau"}
