"""The latest of a series of pytrees, kept with Orbax in a folder that may hold other things too.

    state_7/default/        the arrays
    state_7/jaxnc_7/        their checksums, and the proof that `write` made state_7 under that name
    state_8.jaxnc-claim     until state_8 has been read back, the proof that its remains are ours

Nothing is deleted without such a proof. Orbax's `CheckpointManager` is not used, because it takes
every folder with a fitting name for its own, and on `gs://` every unfinished-looking one.
"""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxnc._storage import checksums, paths
from jaxnc._storage.paths import orbax

_ARRAYS = "default"
_CLAIM = ".jaxnc-claim"
_SAVE, _MARK = r"state_[1-9][0-9]*", r"jaxnc_.*"
# Saves of format 1 have no checksums. Orbax lists this leaf among their arrays.
_LEAF_OF_OLD_SAVES = "('_stamp', 'format')"


class Save(NamedTuple):
    """A finished save. Each method raises a ValueError if what it reads is damaged."""

    path: Any

    def types(self) -> Any:
        """Nested dictionaries and lists of objects with the `shape` and `dtype` of each array."""
        with self._reading() as arrays, orbax().StandardCheckpointer() as checkpointer:
            tree = checkpointer.handler.metadata(arrays).tree
            names, stored = checksums.by_name(tree).keys(), self._checksums()
            if stored is not None and names != stored.keys():
                raise ValueError(f"its lists of arrays differ in {sorted(names ^ stored.keys())}")
            return tree

    def read(self, target: Any) -> Any:
        """All the arrays, in the structure and with the shardings of `target`."""
        with self._reading() as arrays, orbax().StandardCheckpointer() as checkpointer:
            return self._verified(checkpointer.restore(arrays, target))

    def read_part(self, part: Any) -> Any:
        """As NumPy arrays, the leaves that the nested dictionaries of `part` name."""
        ocp = orbax()
        request = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), part)
        args = ocp.args.PyTreeRestore(part, restore_args=request, partial_restore=True)
        with self._reading() as arrays, ocp.PyTreeCheckpointer() as checkpointer:
            return self._verified(checkpointer.restore(arrays, args=args))

    def _checksums(self) -> dict[str, int] | None:
        for item in _entries(self.path, _MARK):
            return json.loads((item / "metadata").read_text())
        return None

    def _verified(self, tree: Any) -> Any:
        if (stored := self._checksums()) is not None:
            for name, found in checksums.of_leaves(tree).items():
                if found != stored[name]:
                    raise ValueError(f"{name} does not match its checksum")
        return tree

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Any]:
        try:
            with paths.merged(self.path / _ARRAYS) as arrays:
                yield arrays
        except (PermissionError, MemoryError, jax.errors.JaxRuntimeError):
            raise  # the fault lies with this machine
        except Exception as error:  # Orbax and TensorStore raise many types, even the bare one
            raise ValueError(
                f"The checkpoint {self.path} is damaged or truncated. Restore a copy of it, or "
                f"begin anew. The cause: {error}"
            ) from error


def latest(path: str | os.PathLike[str]) -> Save | None:
    """The last save that was finished in `path`."""
    folder = paths.resolved(path)
    with paths.plain(folder) as plain:
        finished = _finished(plain)
        numbers = _ours(finished) or [n for n, save in finished.items() if _is_readable(save)]
    return Save(folder / f"state_{max(numbers)}") if numbers else None


def write(path: str | os.PathLike[str], tree: Any) -> None:
    """Save `tree`, read it back, and only then delete the earlier saves. Every process calls it."""
    paths.check_writable(path)
    folder = paths.resolved(path)
    if jax.process_index() == 0:
        folder.mkdir(parents=True, exist_ok=True)
    with paths.plain(folder) as plain:
        _replace(plain, tree)


def _replace(folder: Any, tree: Any) -> None:
    ocp, finished = orbax(), _finished(folder)
    earlier = _ours(finished)
    number = max(earlier, default=0) + 1
    while (folder / f"state_{number}").exists() or _temporary(folder / f"state_{number}").exists():
        number += 1
    claim = folder / f"state_{number}{_CLAIM}"
    items = {
        _ARRAYS: ocp.args.StandardSave(tree),
        f"jaxnc_{number}": ocp.args.JsonSave(checksums.of_leaves(tree)),
    }

    with _between_barriers():
        if jax.process_index() == 0:
            _delete_unfinished(folder)
            claim.write_text("")
    with ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
        checkpointer.save(folder / f"state_{number}", args=ocp.args.Composite(**items))
    _check_opens(Save(folder / f"state_{number}"), tree)
    with _between_barriers():
        if jax.process_index() == 0:
            claim.unlink()
            for old in earlier:
                _delete(finished[old] / _ARRAYS)  # first, so that a kill leaves the proof
                _delete(finished[old])


def _check_opens(save: Save, tree: Any) -> None:
    try:
        save.types()
        save.read(tree)
    except ValueError as error:
        raise OSError(
            "The new save does not open, so any earlier one was kept. Check the disk, or save to "
            f"another folder. The cause: {error.__cause__}"
        ) from error


def _entries(folder: Any, pattern: str) -> list[Any]:
    """Not by `glob`, which would read the folder's own name as a pattern too."""
    entries = folder.iterdir() if folder.is_dir() else ()
    return [entry for entry in entries if re.fullmatch(pattern, entry.name)]


def _temporary(save: Any) -> Any:
    """Where Orbax writes a save on a file system that can rename it."""
    return save.with_name(save.name + orbax().step.TMP_DIR_SUFFIX)


def _finished(folder: Any) -> dict[int, Any]:
    """Every finished Orbax checkpoint with a name like ours and no claim, by its number."""
    return {
        int(save.name.removeprefix("state_")): save
        for save in _entries(folder, _SAVE)
        if orbax().step.is_path_finalized(save) and not (folder / (save.name + _CLAIM)).exists()
    }


def _ours(finished: dict[int, Any]) -> list[int]:
    """A copy under another number, or a link, is the user's."""
    return [
        number
        for number, save in finished.items()
        if (save / f"jaxnc_{number}").exists() and not os.path.islink(save)
    ]


def _is_readable(save: Any) -> bool:
    """Whether a save that may be the user's own file holds a state of jaxnc."""
    listing = save / _ARRAYS / "_METADATA"
    if _entries(save, _MARK):
        return True
    try:
        return listing.exists() and _LEAF_OF_OLD_SAVES in str(json.loads(listing.read_bytes()))
    except ValueError:
        return True  # reading will report the damage, where a run would begin anew in silence


def _delete_unfinished(folder: Any) -> None:
    for claim in _entries(folder, _SAVE + re.escape(_CLAIM)):
        save = folder / claim.name.removesuffix(_CLAIM)
        _delete(_temporary(save))
        number = int(save.name.removeprefix("state_"))
        if _ours({number: save}) or not orbax().step.is_path_finalized(save):
            _delete(save)
        claim.unlink()


def _delete(directory: Any) -> None:
    if directory.is_dir():
        directory.rmtree()


@contextlib.contextmanager
def _between_barriers() -> Iterator[None]:
    """No process looks at the folder while the first one changes it."""
    multihost_utils.sync_global_devices("jaxnc: before a change to the folder")
    yield
    multihost_utils.sync_global_devices("jaxnc: after a change to the folder")
