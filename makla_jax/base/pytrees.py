"""Pytrees as flat vectors, and dataclasses as pytrees."""

import dataclasses
import math
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.types import Tree

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False)
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static()`, are pytree children."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a `pytree_dataclass` that is part of the program, not an argument to it."""
    return dataclasses.field(default=default, metadata={"static": True})


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` or NumPy, whichever leaves the arrays where they are."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def inner(left: Any, right: Any) -> Any:
    """The inner product along the last axis."""
    if array_module(left, right) is np:
        return np.einsum("...i,...i->...", left, right)
    return jnp.sum(left * right, axis=-1)


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`where` on every leaf, with `condition` along the leading axes."""

    def where(left: Any, right: Any) -> Any:
        xp = array_module(condition, left, right)
        trailing = (1,) * (np.ndim(left) - np.ndim(condition))
        return xp.where(xp.reshape(condition, np.shape(condition) + trailing), left, right)

    return jax.tree.map(where, chosen, otherwise)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def key_of(entry: Any) -> Any:
    """The dict key, field name or index in one entry of a JAX key path."""
    for attribute in ("key", "name", "idx"):
        if hasattr(entry, attribute):
            return getattr(entry, attribute)
    return entry


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a position's leaves lie in one flat vector of one floating dtype.

    `flatten` and `unflatten` keep leading batch axes, and keep NumPy arrays on the host.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @classmethod
    def of(cls, position: Tree, batch_ndim: int = 0, name: str = "position") -> "Layout":
        leaves, structure = jax.tree.flatten(position)
        shapes = tuple(np.shape(leaf)[batch_ndim:] for leaf in leaves)
        if sum(map(math.prod, shapes)) == 0:
            raise ValueError(f"`{name}` has no coordinates. Give it at least one number.")
        return cls(structure, shapes, _common_dtype(leaves, name))

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, position: Tree) -> Any:
        leaves = self.structure.flatten_up_to(position)
        xp: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
        pieces = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            array = xp.asarray(leaf, self.dtype)
            batch = array.shape[: array.ndim - len(shape)]
            pieces.append(array.reshape((*batch, math.prod(shape))))
        return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=-1)

    def unflatten(self, flat: Any) -> Tree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def leaf_names(self, coordinates: np.ndarray) -> list[str]:
        """The paths of the leaves in which the flat mask `coordinates` has a true entry."""
        leaves = jax.tree.leaves_with_path(self.unflatten(coordinates))
        return [f"position{jax.tree_util.keystr(path)}" for path, mask in leaves if mask.any()]


def _common_dtype(leaves: list[Any], name: str) -> np.dtype:
    """The widest floating dtype among the leaves, at least float32; JAX's default if none."""
    floating = []
    for leaf in leaves:
        # pandas has dtypes of its own, which JAX cannot read.
        array = leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf
        dtype = array.dtype if hasattr(array, "dtype") else np.asarray(array).dtype
        if jnp.issubdtype(dtype, jnp.floating):
            if hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False):
                floating.append(np.float64 if dtype.itemsize >= 8 else np.float32)
        elif not (jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_):
            raise ValueError(f"`{name}` must hold only real numbers, but has a leaf {leaf!r}.")
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*floating or [np.float64])))
