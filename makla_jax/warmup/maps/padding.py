"""Giving several maps the same layers and shapes, so that one program can step in any of them."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from makla_jax.kernels.layers import Partners
from makla_jax.kernels.sparse import Pattern
from makla_jax.kernels.transforms import Map
from makla_jax.kernels.triangle import Bends, Squeeze, Triangle

T = TypeVar("T")


def with_like_shapes(maps: Sequence[Map]) -> list[Map]:
    """The same changes of variables, padded with layers and terms that do nothing."""
    dimension = len(maps[0].origin)
    most = max(len(map.conditionals.parents) for map in maps)
    layers: dict[str, list] = {"conditionals": [map.conditionals.padded(most) for map in maps]}
    if most := max(len(map.partners.parents) if map.partners else 0 for map in maps):
        layers["partners"] = [(map.partners or Partners.identity(0)).padded(most) for map in maps]
    if any(map.squeeze for map in maps):
        no_sums = np.zeros((0, dimension))
        idle = Squeeze(no_sums, no_sums, no_sums, np.zeros(()))
        layers["squeeze"] = _filled([map.squeeze or idle for map in maps])
    if any(map.triangle for map in maps):
        layers["triangle"] = _like_triangles([map.triangle or _idle(dimension) for map in maps])
    return [
        dataclasses.replace(map, **{name: each[index] for name, each in layers.items()})
        for index, map in enumerate(maps)
    ]


def _idle(dimension: int) -> Triangle:
    nothing, terms = np.zeros(0, np.int32), np.zeros((dimension, 1))
    bends = Bends(nothing, np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    pattern = Pattern.of(nothing, nothing, nothing)
    return Triangle(bends, pattern, terms, terms, terms, np.zeros(0), terms[:0])


def _like_triangles(triangles: list[Triangle]) -> list[Triangle]:
    num_parents = max(len(each.bends.parents) for each in triangles)
    num_entries = max(len(each.coupling) for each in triangles)
    length = max(each.pattern.pieces.shape[1] for each in triangles)
    widened = []
    for triangle in triangles:
        bends, pattern = triangle.bends, triangle.pattern
        extra = num_parents - len(bends.parents)
        idle = np.setdiff1d(np.arange(len(triangle.anchor), dtype=np.int32), bends.parents)[:extra]
        bends = dataclasses.replace(
            bends,
            parents=np.append(bends.parents, idle),
            widths=np.append(bends.widths, np.full(extra, np.inf)),
        )
        # The lines of the idle parents go before the cones.
        places = [1 + len(triangle.bends.parents)] * extra
        terms = {
            name: np.insert(getattr(triangle, name), places, 0, axis=1)
            for name in ("log_scale", "offset", "varying")
        }
        pattern = Pattern.of(pattern.rows, pattern.columns, pattern.ends, length)
        widened.append(dataclasses.replace(triangle, bends=bends, pattern=pattern, **terms))
    filled = _filled(widened)
    for before, after in zip(widened, filled, strict=True):
        after.pattern.pieces[len(before.pattern.pieces) :] = num_entries
    return filled


def _filled(trees: list[T]) -> list[T]:
    """Each leaf with zeros after it, up to the largest shape of its kind."""

    def fill(leaf: np.ndarray, *others: np.ndarray) -> np.ndarray:
        whole = np.zeros(
            np.max([np.shape(each) for each in others], axis=0).astype(int), leaf.dtype
        )
        whole[tuple(map(slice, leaf.shape))] = leaf
        return whole

    return [jax.tree.map(fill, tree, *trees) for tree in trees]
