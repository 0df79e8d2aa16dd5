"""Finds the NumPy arrays that a function can read without being given them."""

import contextlib
import functools
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEPTH = 6
_MOST_ENTRIES = 64  # a longer container holds data points, not data sets
_LIBRARIES = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


def arrays_of(function: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Those that are a few references away, each with its name. The function may not use them."""
    level = [("fun", function)]
    seen: dict[int, Any] = {}
    for _ in range(_DEPTH):
        found = {id(pair[1]): pair for parent in level for pair in _references(*parent)}
        level = [pair for identity, pair in found.items() if identity not in seen]
        seen.update(found)
        yield from (pair for pair in level if isinstance(pair[1], np.ndarray))


def _references(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, types.FunctionType):
        code = value.__code__
        for variable, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the cell is empty
                yield variable, cell.cell_contents
        if not code.co_filename.startswith(_LIBRARIES):
            yield from ((n, value.__globals__[n]) for n in _names(code) if n in value.__globals__)
            defaults = reversed(value.__defaults__ or ())
            yield from zip(reversed(code.co_varnames[: code.co_argcount]), defaults, strict=False)
    elif isinstance(value, functools.partial):
        yield from [(name, value.func), ("args", value.args), *value.keywords.items()]
    elif isinstance(value, types.MethodType):
        yield from [(name, value.__func__), *_attributes("self", value.__self__)]
    elif isinstance(value, dict | list | tuple) and len(value) <= _MOST_ENTRIES:
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        yield from ((f"{name}[{key!r}]", entry) for key, entry in entries)
    elif callable(value) and not isinstance(value, type):
        yield from _attributes(name, value)


def _attributes(name: str, value: Any) -> list[tuple[str, Any]]:
    return [(f"{name}.{key}", entry) for key, entry in getattr(value, "__dict__", {}).items()]


def _names(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for one in inner for name in _names(one))]
