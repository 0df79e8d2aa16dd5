"""Runs the examples in the manual and in the docstrings.

A page's Python blocks run in order, as for a reader who pastes them into one interpreter.
"""

import doctest
import importlib
import re
import sys
import textwrap
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxnc

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """Each block's code, padded so that a traceback shows the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if blocks(page.read_text(encoding="utf-8"))
]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jaxnc/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.fixture
def default_jax():
    # Not `jax.enable_x64(False)`, which would override a page's own `jax.config.update`.
    before = dict(jax.config.values)
    jax.config.update("jax_enable_x64", False)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, default_jax, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    # Dataclasses, and so Equinox modules, look their module up by name.
    session = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, session.__name__, session)
    skipped = None
    for code in blocks(page.read_text(encoding="utf-8")):
        try:
            if "nnx." in code:
                request.getfixturevalue("nnx")
            exec(compile(code, str(page), "exec"), vars(session))
        except pytest.skip.Exception as reason:
            skipped = reason  # the page's other blocks still run
    if skipped:
        raise skipped


@pytest.mark.parametrize("name", MODULES)
def test_the_docstrings_print_what_they_say(name, default_jax, tmp_path, monkeypatch):
    """An example may use `jax`, `jnp`, `jaxnc` and the names of its own module."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    module = importlib.import_module(name)
    names = {"jax": jax, "jnp": jnp, "jaxnc": jaxnc}
    failed, tried = doctest.testmod(module, extraglobs=names, verbose=False)
    assert failed == 0
    # None may hide where doctest does not look, as in a nested function.
    source = Path(module.__file__).read_text(encoding="utf-8")
    assert tried == len(re.findall(r"^ *>>> ", source, re.MULTILINE))


def test_only_python_blocks_are_found_and_keep_their_lines():
    text = "```sh\nls\n```\n```python\na = 1\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert blocks(text) == [4 * "\n" + "a = 1\n", 8 * "\n" + "b = 2\n"]
    assert ROOT / "docs/adapters.md" in PAGES
