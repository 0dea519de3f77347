"""Arrays that stay on their devices, and rules that run wherever their arrays lie.

On a CPU the chains are NumPy arrays between programs, and none of this compiles or copies anything.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from makla_jax.base.pytrees import array_module, take
from makla_jax.base.types import Tree
from makla_jax.engine.meshes import on_mesh

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def is_on_device(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def own_settings(mesh: Mesh | None = None) -> Iterator[None]:
    """For this thread only. The user's settings have applied already, as their model was traced."""
    with (
        on_mesh(mesh),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def portable(*static_positions: int) -> Callable[[F], F]:
    """Compile a pure function if its first argument is on a device, and else run it in NumPy.

    Its results lie where that argument does. The arguments at `static_positions` are no arrays.
    """

    def decorate(rule: F) -> F:
        compiled = jax.jit(rule, static_argnums=static_positions)

        @functools.wraps(rule)
        def run(*arguments: Any) -> Any:
            if not is_on_device(arguments[0]):
                with np.errstate(all="ignore"):
                    return rule(*arguments)
            with own_settings():
                return compiled(*arguments)

        return cast(F, run)

    return decorate


def to_host(tree: T) -> T:
    """The tree with NumPy arrays, in one round trip. Every process must call it at once."""
    if not is_on_device(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    fetched = jax.device_get([_within_reach(leaves[place]) for place in places])
    for place, array in zip(places, fetched, strict=True):
        # JAX's own copy is read-only.
        leaves[place] = np.array(array)
    return jax.tree.unflatten(structure, leaves)


def take_rows(tree: T, index: np.ndarray | slice, sharding: Sharding | None = None) -> T:
    """`take`, which leaves each array where it lies. `sharding` is for those on devices.

    By default they are split over their devices, if the rows divide evenly.
    """
    leaves, structure = jax.tree.flatten(tree)
    resident = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if not resident:
        return take(tree, index)
    rows, source = np.arange(len(resident[0]))[index], resident[0].sharding
    if sharding is None and isinstance(source, NamedSharding) and len(rows) % source.mesh.size == 0:
        sharding = NamedSharding(source.mesh, PartitionSpec(source.mesh.axis_names))
    with own_settings():
        taken = iter(_compiled(take, sharding)(resident, rows))
    leaves = [next(taken) if isinstance(leaf, jax.Array) else leaf[index] for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def resharded(array: jax.Array, sharding: Sharding) -> jax.Array:
    """By a compiled copy, since `jax.device_put` may go through the host."""
    if array.sharding.is_equivalent_to(sharding, array.ndim):
        return array
    with own_settings():
        return _compiled(_same, sharding)(array)


@portable(1)
def concatenate(trees: list[T], axis: int) -> T:
    """Like trees, joined leaf by leaf."""
    return jax.tree.map(lambda *parts: array_module(*parts).concatenate(parts, axis), *trees)


def _within_reach(array: jax.Array) -> jax.Array:
    """The array, with a copy of the other processes' rows."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return array
    assert isinstance(array.sharding, NamedSharding)
    return resharded(array, NamedSharding(array.sharding.mesh, PartitionSpec()))


def _same(array: jax.Array) -> jax.Array:
    return array


@functools.cache
def _compiled(function: Callable[..., Any], sharding: Sharding | None) -> Any:
    return jax.jit(function, out_shardings=sharding)
