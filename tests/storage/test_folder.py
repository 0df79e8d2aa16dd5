"""What a save may delete, and what a read must notice. No solver is needed for either."""

import gc
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from orbax.checkpoint._src.path import atomicity, atomicity_defaults

from jaxnc._storage import checksums, folder

RELEASED = Path(__file__).parents[1] / "checkpoints" / "format-1"


def tree(value):
    return {"x": np.full(3, float(value))}


def value_in(path):
    return folder.latest(path).read(tree(0))["x"][0]


def files(path):
    return {entry: entry.is_file() and entry.read_bytes() for entry in path.rglob("*")}


def names(path):
    return {entry.name for entry in path.iterdir()}


@pytest.fixture(params=["rename", "commit file"])
def either_rule(request, monkeypatch):
    """Orbax finishes a local save by renaming it, and one on gs:// by adding a file to it."""
    if request.param == "commit file":
        for name in ("get_default_temporary_path_class", "get_item_default_temporary_path_class"):
            monkeypatch.setattr(
                atomicity_defaults, name, lambda *_, **__: atomicity.CommitFileTemporaryPath
            )


def test_the_users_files_are_neither_claimed_nor_deleted(tmp_path, either_rule):
    options = ocp.CheckpointManagerOptions(step_prefix="state")
    with ocp.CheckpointManager(tmp_path, options=options) as manager:
        for step in (1, 100):
            manager.save(step, args=ocp.args.StandardSave(tree(-1)))
    for name in ("plots", "state_3", "state_4.orbax-checkpoint-tmp", "model.orbax-checkpoint-tmp"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "notes.txt").write_text(name)
    theirs, their_names = files(tmp_path), names(tmp_path)
    assert folder.latest(tmp_path) is None

    folder.write(tmp_path, tree(1))
    shutil.copytree(tmp_path / "state_2", tmp_path / "state_50")  # a copy to keep
    folder.write(tmp_path, tree(2))
    assert value_in(tmp_path) == 2
    assert theirs.items() <= files(tmp_path).items()
    assert names(tmp_path) - their_names == {"state_5", "state_50"}


def test_a_failed_save_keeps_the_last_one_and_is_cleared_by_the_next(tmp_path, either_rule):
    def fail(*_, **__):
        raise OSError("disk full")

    folder.write(tmp_path, tree(1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ocp.CompositeCheckpointHandler, "finalize", fail)
        with pytest.raises(OSError, match="disk full"):
            folder.write(tmp_path, tree(2))
    assert len(names(tmp_path)) == 3
    assert value_in(tmp_path) == 1
    folder.write(tmp_path, tree(3))
    assert value_in(tmp_path) == 3
    assert len(names(tmp_path)) == 1


def test_a_folder_of_the_first_release_can_be_saved_into(tmp_path):
    shutil.copytree(RELEASED / "state_1", tmp_path / "state_9")
    old = files(tmp_path)
    assert folder.latest(tmp_path).read_part({"_stamp": {"format": 0}})["_stamp"]["format"] == 1
    listing = tmp_path / "state_9" / "default" / "_METADATA"
    truncate(listing)
    with pytest.raises(ValueError, match="damaged or truncated"):
        folder.latest(tmp_path).types()
    listing.write_bytes(old[listing])
    folder.write(tmp_path, tree(1))
    assert value_in(tmp_path) == 1
    assert old.items() <= files(tmp_path).items()


@pytest.mark.parametrize(
    "name",
    [
        "lr=[0.1]/run",
        "a**b?",
        "back\\slash",
        "gs:",
        "a://b",
        "a.__lock",
        "%20 #é中{a,b}|'\n",
        "\udcff",
    ],
    ids=ascii,
)
def test_a_folder_may_have_any_name(tmp_path, name):
    path = f"{tmp_path}/{name}"
    assert folder.latest(path) is None
    folder.write(path, tree(1))
    folder.write(path, tree(2))
    assert value_in(path) == 2 and folder.latest(path)._checksums()
    assert names(Path(path)) == {"state_2"} and len(names(tmp_path)) == 1


def test_a_name_is_no_pattern_for_its_neighbours(tmp_path):
    folder.write(tmp_path / "a", tree(1))
    (tmp_path / "a" / "state_2.jaxnc-claim").touch()
    theirs = files(tmp_path / "a")
    folder.write(tmp_path / "*", tree(2))
    assert value_in(tmp_path / "*") == 2 and files(tmp_path / "a") == theirs


@pytest.mark.parametrize("name", ["lr=[0.1]", "back\\slash"])
def test_a_save_that_orbax_left_unmerged_opens(tmp_path, name):
    """Earlier releases gave Orbax the name as it was."""
    path, sums = tmp_path / name, ocp.args.JsonSave(checksums.of_leaves(tree(1)))
    with ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
        items = ocp.args.Composite(default=ocp.args.StandardSave(tree(1)), jaxnc_1=sums)
        checkpointer.save(path / "state_1", args=items)
    before = files(tmp_path)
    assert folder.latest(path).types()["x"].shape == (3,) and value_in(path) == 1
    assert files(tmp_path) == before
    folder.write(path, tree(2))
    assert value_in(path) == 2 and names(path) == {"state_2"}


def test_a_save_that_does_not_open_replaces_nothing(tmp_path, either_rule):
    folder.write(tmp_path, tree(1))
    with pytest.MonkeyPatch.context() as patch:
        save = ocp.args.StandardSave
        patch.setattr(ocp.args, "StandardSave", lambda _: save(tree(-1)))  # as a bad disk would
        with pytest.raises(OSError, match=r"does not open.*checksum"):
            folder.write(tmp_path, tree(2))
    assert value_in(tmp_path) == 1
    folder.write(tmp_path, tree(3))
    assert value_in(tmp_path) == 3 and len(names(tmp_path)) == 1


@pytest.mark.parametrize(("name", "words"), [("[0.1]", "square brackets"), ("a", "does not know")])
def test_a_url_that_cannot_work_is_refused_at_once(name, words):
    with pytest.raises(ValueError, match=words):
        folder.write(f"unheardof://{name}", tree(1))


def test_a_tilde_is_the_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    folder.write("~/run", tree(1))
    assert names(tmp_path) == {"run"}
    assert value_in("~/run") == 1


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


# After a failed read, Orbax abandons coroutines that raise when they are collected.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("damage", [flip_a_bit, truncate, os.remove])
def test_damage_to_any_file_is_reported_or_harmless(tmp_path, damage):
    saved = {"x": jnp.asarray(np.random.default_rng(0).normal(size=20_000))}
    folder.write(tmp_path, saved)
    whole = {path: data for path, data in files(tmp_path).items() if data}
    reported = set()
    for path, data in whole.items():
        damage(path)
        try:
            save = folder.latest(tmp_path)
            save.types()
            np.testing.assert_array_equal(save.read(saved)["x"], saved["x"])
        except ValueError as error:
            assert "damaged or truncated" in str(error)
            reported.add(path)
        path.write_bytes(data)
    gc.collect()
    assert max(whole, key=lambda path: len(whole[path])) in reported
    assert tmp_path / "state_1" / "jaxnc_1" / "metadata" in reported


def test_a_checksum_keeps_its_value_wherever_the_array_lies():
    arrays = {
        "wide": np.array([[0.1, -0.0], [np.inf, 5e-324]]),
        "complex": np.array([1 + 0.1j]),
        "count": np.int32(7),
        "flags": np.array([True, False]),
    }
    stored = {"complex": 261233484, "count": 2370615769, "flags": 3794851727, "wide": 4012975361}
    assert checksums.of_leaves(arrays) == stored
    assert checksums.of_leaves(jax.device_put(arrays)) == stored
    with jax.enable_x64(False):
        assert checksums.of_leaves(arrays) == stored
