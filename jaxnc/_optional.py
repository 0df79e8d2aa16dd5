"""Imports of optional packages, made on first use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or name the package that is missing and the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = _PACKAGES.get(top := module.partition(".")[0], top)
        raise ImportError(
            f"This part of jaxnc needs {package}. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of jaxnc.'
        ) from error


_PACKAGES = {"sklearn": "scikit-learn", "orbax": "orbax-checkpoint", "PIL": "pillow"}
