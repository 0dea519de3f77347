"""Which entries of the Hessian are not 0, from differences of the gradient alone.

An entry of the gradient changes only if it depends on a coordinate that moved. So coordinates move
together in classes, under several partitions, and a row's neighbours are those whose classes all
changed it. That takes about 8√d gradients, and works for any density.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from makla_jax.engine.density import BatchedDensity

_NUM_PARTITIONS = 4
# Up to `_NUM_PARTITIONS` times this many coordinates, it is as cheap to move each alone.
_FEWEST_CLASSES = 64
# A row that changes with more than this share of the classes is too dense to decode.
_DENSE_SHARE = 0.25
# Dense rows are probed one by one, if there are no more than this.
_MOST_DENSE_ROWS = 512
# With more dense rows than this, a few tightly held sums may be the cause.
_FEW_DENSE_ROWS, _MOST_SUMS = 32, 4
# The median of this many columns has none of the sparse entries of any one of them.
_NUM_WITNESSES = 7
# The log weights of one sum lie within this of their median.
_WEIGHT_RANGE = 1.0
# A change counts if it is this many times the rounding error of what it was computed from.
_ROUNDINGS = 64
# Bounds the memory of one batch of probes.
_MOST_NUMBERS = 2**22


class Sparsity(NamedTuple):
    """The Hessian is a matrix with the pattern of `neighbours`, less `sums`ᵀ `sums`.

    Attributes:
        neighbours: Symmetric, with nothing on the diagonal.
        sums: As (sum, coordinate). Most targets have none.
    """

    neighbours: scipy.sparse.csr_array
    sums: np.ndarray


def find_sparsity(
    density: BatchedDensity,
    generator: np.random.Generator,
    position: np.ndarray,
    widths: np.ndarray,
    latents: np.ndarray,
) -> Sparsity | None:
    """The pattern among the `latents`, or `None` if it is too dense or cannot be measured.

    `widths` are about the sds of the coordinates, each with the others held fixed.
    """
    probe = _Probe(density, generator, position, widths, latents)
    count = len(latents)
    size = max(2 * math.isqrt(count), _FEWEST_CLASSES)
    sums, dense = np.zeros((0, count)), np.arange(count)
    found = scipy.sparse.coo_array((count, count), dtype=bool)
    if count > _NUM_PARTITIONS * size:
        classes = _partitions(generator, count, size)
        members = scipy.sparse.vstack([_members(each, size) for each in classes], format="csr")
        changes = probe.changes(members)
        while True:
            is_changed = probe.is_changed(changes, members, sums).reshape(-1, size, count)
            is_dense = is_changed.mean(axis=(0, 1)) > _DENSE_SHARE
            dense = np.flatnonzero(is_dense)
            if len(dense) <= _FEW_DENSE_ROWS or len(sums) == _MOST_SUMS:
                break
            if (new := _find_sum(probe, generator, dense, sums)) is None:
                break
            sums = np.vstack([sums, new])
        if len(dense) > _MOST_DENSE_ROWS:
            return None
        found = _decode(is_changed & ~is_dense, classes)
    rows, columns = found.coords
    if len(dense):
        alone = _alone(dense, count)
        moved, changed = np.nonzero(probe.is_changed(probe.changes(alone), alone, sums))
        rows, columns = np.append(rows, dense[moved]), np.append(columns, changed)
    if not probe.is_finite:
        return None
    is_off = rows != columns
    rows, columns, dimension = latents[rows[is_off]], latents[columns[is_off]], len(position)
    half = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (dimension,) * 2)
    whole = np.zeros((len(sums), dimension))
    whole[:, latents] = sums / widths[latents]
    return Sparsity(half + half.T, whole)


class _Probe:
    """Moves sets of latent coordinates, each by about its width. Results are in those units."""

    def __init__(
        self,
        density: BatchedDensity,
        generator: np.random.Generator,
        position: np.ndarray,
        widths: np.ndarray,
        latents: np.ndarray,
    ) -> None:
        self._density, self._latents, self.widths = density, latents, widths[latents]
        self._position = position.astype(density.layout.dtype)
        # Lengths at random keep the effects of two neighbours from cancelling.
        lengths = generator.uniform(0.5, 1, len(latents)) * generator.choice([-1, 1], len(latents))
        self._moved = (position[latents] + lengths * self.widths).astype(density.layout.dtype)
        self.lengths = (self._moved - self._position[latents]) / self.widths
        self.rounding = _ROUNDINGS * float(np.finfo(density.layout.dtype).eps)
        self.sizes, self.is_finite = np.ones(len(latents)), True

    def changes(self, members: scipy.sparse.csr_array) -> np.ndarray:
        """The Hessian of the potential times each move, as (set, latent)."""
        batch, parts = max(_MOST_NUMBERS // len(self._position), 1), []
        for start in range(0, members.shape[0], batch):
            some = members[start : start + batch].tocoo()
            positions = np.tile(self._position, (some.shape[0] + 1, 1))
            positions[some.row, self._latents[some.col]] = self._moved[some.col]
            gradients = self._density.evaluate(positions)[1][:, self._latents]
            parts.append((gradients[-1] - gradients[:-1]) * self.widths.astype(gradients.dtype))
            self.sizes = 1 + np.abs(gradients[-1]) * self.widths
            self.is_finite &= bool(np.isfinite(gradients).all())
        return np.concatenate(parts)

    def is_changed(
        self, changes: np.ndarray, members: scipy.sparse.csr_array, sums: np.ndarray
    ) -> np.ndarray:
        """Which of the `changes` are more than the `sums` and rounding explain."""
        if not len(sums):
            return np.abs(changes) > self.rounding * self.sizes
        along = members @ (sums * self.lengths).T
        # A sum is known only as well as the long sum that the model computes for it.
        doubt = self.rounding * np.abs(sums).sum(axis=1) @ np.abs(sums)
        return np.abs(changes - along @ sums) > self.rounding * self.sizes + doubt


def _partitions(generator: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Each coordinate's class, as (partition, coordinate). The first two classes identify it."""
    first = np.divmod(generator.permutation(size * size)[:count], size)
    others = [generator.permutation(count) % size for _ in range(_NUM_PARTITIONS - 2)]
    return np.array([*first, *others])


def _members(classes: np.ndarray, size: int) -> scipy.sparse.csr_array:
    count = len(classes)
    return scipy.sparse.csr_array((np.ones(count), (classes, np.arange(count))), (size, count))


def _alone(coordinates: np.ndarray, count: int) -> scipy.sparse.csr_array:
    return scipy.sparse.eye_array(count, format="csr")[coordinates]


def _decode(is_changed: np.ndarray, classes: np.ndarray) -> scipy.sparse.coo_array:
    """The pairs in which each coordinate changed with every class of the other."""
    _, size, count = is_changed.shape
    named = np.full((size, size), -1)
    named[classes[0], classes[1]] = np.arange(count)
    rows, first = np.nonzero(is_changed[0].T)
    second = scipy.sparse.csr_array(is_changed[1].T)[rows].tocoo()
    rows, columns = rows[second.row], named[first[second.row], second.col]
    rows, columns = rows[columns >= 0], columns[columns >= 0]
    for changed, own in zip(is_changed, classes, strict=True):
        is_kept = changed[own[columns], rows] & changed[own[rows], columns]
        rows, columns = rows[is_kept], columns[is_kept]
    return scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (count, count))


def _find_sum(
    probe: _Probe, generator: np.random.Generator, dense: np.ndarray, known: np.ndarray
) -> np.ndarray | None:
    """A v such that many `dense` columns are those of vvᵀ, but for a few entries each."""
    chosen = generator.choice(dense, _FEW_DENSE_ROWS, replace=False)
    columns = probe.changes(_alone(chosen, len(probe.lengths))) / probe.lengths[chosen, None]
    columns -= known[:, chosen].T @ known
    is_large = np.abs(columns) > probe.rounding * probe.sizes + 1e-2 * (known**2).sum(axis=0)
    among = is_large[:, chosen]
    # The column with the median number of partners is neither a hub nor outside every sum.
    first = np.argsort(among.sum(axis=1))[len(chosen) // 2]
    witnesses = np.flatnonzero(among[first])[:_NUM_WITNESSES]
    if len(witnesses) < _NUM_WITNESSES:
        return None
    ratios = np.median(columns[witnesses][:, is_large[first]] / columns[first, is_large[first]], 1)
    alike = columns[witnesses] / ratios[:, None]
    column = np.median(alike, axis=0)
    is_agreed = np.median(np.abs(alike - column), axis=0) < 1e-2 * np.abs(column)
    column = np.where(is_agreed & is_large[first], column, 0)
    if not column.any():
        return None
    # A mean to which all are tied alike shows in every column too, but with another weight.
    weights = np.abs(column) / probe.widths
    column[np.abs(np.log(weights / np.median(weights[column != 0]) + 1e-300)) > _WEIGHT_RANGE] = 0
    square = column[chosen[first]]
    return column / np.sqrt(square) if square > 0 and (column != 0).sum() > len(chosen) else None
