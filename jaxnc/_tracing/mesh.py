"""Explicit sharding without `jax.set_mesh`."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def under_mesh_of(tree: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as if under `jax.set_mesh`, if a leaf lies on an explicit mesh and none is set.

    New arrays and derivatives need that to have types that fit the leaf's. The result must be
    traced, since nothing runs eagerly under an abstract mesh.
    """
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return function

    @functools.wraps(function)
    def under_mesh(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*args)

    under_mesh.without_mesh = function  # type: ignore[attr-defined]
    return under_mesh


def eager(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function that `under_mesh_of` was given, which can run without being traced."""
    return getattr(function, "without_mesh", function)
