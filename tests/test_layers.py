import ast
from pathlib import Path

import pytest

import jaxnc

PACKAGE = Path(jaxnc.__file__).parent
# From the bottom up. Every other module stands above them all.
LAYERS = ["_checks", "_optional", "_linalg", "_tracing", "_precondition", "_method", "_storage"]
LAYERS += ["_api"]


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


def test_only_the_loop_and_step_2_know_of_the_check():
    """So the line search, CG and the preconditioners know nothing of it."""
    check = PACKAGE / "_method" / "check"
    users = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if check not in path.parents and any("._method.check" in name for name in imports(path))
    }
    assert users == {"_method/loop.py", "_method/directions.py"}
