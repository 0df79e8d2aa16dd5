"""Format 2. It has today's names, but for one that is gone and a few that are new."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxnc._method.records import Doubt
from jaxnc._storage import schema
from jaxnc._storage.fitting import Mould
from jaxnc._storage.schema import Named

_RETIRED = "rounds"  # without it, a point that was being checked gets all its rounds
# The values of the new arrays. No earlier check earns a certificate.
_ADDED = {"noise": 0, "trigger": 1, "doubt": Doubt.UNCHECKED, "seconds": 0}


def _old_path(path: str, name: str) -> str:
    """Format 2 kept the stopping history in `control` and the step control in `effort`."""
    place = {"progress": "control", "control": "effort"}.get(path.partition(".")[0])
    return path if place is None else f"{place}.{name}"


# Today's name for each path in its loop state.
NAMES = {_old_path(path, name): name for path, name in schema.NAMES.items()}
NAMES[f"control.{_RETIRED}"] = _RETIRED


def in_order(names: Iterable[str]) -> list[str]:
    """The leaves that stand for those with these of today's names."""
    kept = [name for name in names if name not in _ADDED]
    kept.insert(kept.index("pending") + 1, _RETIRED)
    return kept


def cast(mould: Mould, stored: dict[str, Any]) -> Named:
    """`Mould.cast`, for the arrays of format 2."""
    like = mould.like
    added = {
        name: np.full(like[name].shape, value, like[name].dtype) for name, value in _ADDED.items()
    }
    return mould.cast(stored | added)
