"""Paths as Orbax can take them.

Orbax finds the files that it has written by a pattern that begins with the folder's own name, so
`lr=[0.1]` matches nothing. It turns a backslash into a slash. etils takes `name:/` for a URL, and
TensorStore refuses its own suffix and bytes that are not UTF-8. Orbax reaches such a folder through
a link with a plain name.
"""

import asyncio
import concurrent.futures
import contextlib
import json
import os
import pathlib
import re
import tempfile
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from jaxnc import _optional

_URL = re.compile(r"[a-z][a-z0-9]*://")
_MISREAD = re.compile(r"[*?\[\\\ud800-\udfff]|.:(/|$)|\.__lock", re.DOTALL)
_MISREAD_IN_URL = re.compile(r"\[.*\]|\*\*|\\")
_PARTS = "ocdbt.process_"  # each process writes one, and Orbax then merges their indices


def orbax() -> ModuleType:
    return _optional.require("orbax.checkpoint", "checkpoint")


def resolved(path: str | os.PathLike[str]) -> Any:
    """Orbax's own kind of path, which reaches gs:// too, or Python's if Orbax would misread it."""
    text = os.fspath(path)
    if _URL.match(text):
        return _for_orbax(text)
    local = pathlib.Path(os.path.abspath(os.path.expanduser(text)))
    is_misread = _MISREAD.search(local.as_posix().removeprefix(local.drive))
    return local if is_misread else _for_orbax(local)


def check_writable(path: str | os.PathLike[str]) -> None:
    """No link can stand for a URL."""
    text = os.fspath(path)
    if _URL.match(text) and (found := _MISREAD_IN_URL.search(text)):
        raise ValueError(
            f"path holds {found[0]!r}, and Orbax cannot save to such a URL. Choose a name with no "
            "square brackets, backslash or double star."
        )


@contextlib.contextmanager
def plain(folder: Any) -> Iterator[Any]:
    """A resolved path, under a name that Orbax takes literally."""
    if not isinstance(folder, pathlib.Path):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        os.symlink(folder, link := os.path.join(scratch, "folder"), target_is_directory=True)
        yield _for_orbax(link)


@contextlib.contextmanager
def merged(arrays: Any) -> Iterator[Any]:
    """A folder of Orbax's arrays, ready to be read. The folder itself is never changed.

    Earlier releases gave Orbax names that it misread. It then wrote every array, but merged no
    index. That is done here, in a folder of links.
    """
    is_merged = _URL.match(os.fspath(arrays)) or (arrays / "manifest.ocdbt").exists()
    if is_merged or not (parts := _parts(arrays)):
        with plain(arrays) as readable:
            yield readable
        return
    with tempfile.TemporaryDirectory() as scratch:
        for name, entry in {entry.name: entry for entry in [*arrays.iterdir(), *parts]}.items():
            if name != "d":  # where the merge writes
                os.symlink(entry, os.path.join(scratch, name))
        _merge(_for_orbax(scratch))
        yield _for_orbax(scratch)


def _parts(arrays: Any) -> list[pathlib.Path]:
    """Under a name with a backslash they went astray, to a folder that Orbax never renamed."""
    here, suffix = pathlib.Path(arrays), orbax().step.TMP_DIR_SUFFIX
    astray = pathlib.Path(f"{here.parent}{suffix}/{here.name}{suffix}".replace("\\", "/"))
    return list(here.glob(f"{_PARTS}*")) or list(astray.glob(f"{_PARTS}*"))


def _merge(arrays: Any) -> None:
    use_zarr3 = json.loads((arrays / "_METADATA").read_text())["use_zarr3"]
    merge = orbax().type_handlers.merge_ocdbt_per_process_files
    context = orbax().type_handlers.get_ts_context()
    # A notebook has an event loop on this thread already.
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, merge(arrays, context, use_zarr3)).result()


def _for_orbax(path: Any) -> Any:
    orbax()
    from etils import epath

    try:
        return epath.Path(path)
    except KeyError as error:
        raise ValueError(f"path is a kind of URL that Orbax does not know: {path!r}.") from error
