"""The pattern of a sparse triangular matrix, and solves with it that are parallel in each level.

Arrays have one row for each coordinate or entry, and one column for each chain. Every chain has
coefficients of its own, so no library's sparse solver serves.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from makla_jax.base.pytrees import array_module, pytree_dataclass
from makla_jax.io.registry import saved_as

Array = Any


class Scatter:
    """Adds rows to given rows of an array, which may repeat. `np.add.at` is far slower."""

    def __init__(self, targets: np.ndarray) -> None:
        self._targets, places = np.unique(targets, return_inverse=True)
        self._sums = None
        if len(self._targets) == len(targets):
            self._targets = targets
        elif len(self._targets) > 1:
            ones = np.ones(len(targets), np.float32)
            self._sums = scipy.sparse.csr_array((ones, (places, np.arange(len(targets)))))

    def add(self, total: np.ndarray, rows: np.ndarray) -> None:
        if self._sums is not None:
            rows = self._sums @ rows
        elif len(self._targets) == 1:
            total[self._targets[0]] += rows.sum(axis=0)
            return
        total[self._targets] += rows


class _Level(NamedTuple):
    entries: slice
    sources: np.ndarray
    scatter: Scatter


@saved_as("pattern")
@pytree_dataclass
class Pattern:
    """The entries of a matrix C, in levels. An entry's column has its own row in a later level.

    Attributes:
        rows: The row of each entry.
        columns: Its column.
        ends: Where each level's entries end.
        pieces: The entries again, in order and in rows of one length, for a compiled loop. No
            piece spans two levels, and the number of entries marks padding.
    """

    rows: Array
    columns: Array
    ends: Array
    pieces: Array

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, ends: np.ndarray, length: int = 0
    ) -> "Pattern":
        """By default pieces are as long as the mean level, so padding at most doubles the work."""
        length = length or max(-(-len(rows) // max(len(ends), 1)), 1)
        pieces = [np.zeros((0, length), int)]
        for start, end in itertools.pairwise([0, *ends]):
            padded = np.pad(np.arange(start, end), (0, (start - end) % length), constant_values=-1)
            pieces.append(np.where(padded < 0, len(rows), padded).reshape(-1, length))
        parts = rows, columns, ends, np.concatenate(pieces)
        return cls(*(np.asarray(each, np.int32) for each in parts))

    def solve(self, coefficients: Array, right: Array) -> Array:
        """The y for which y = Cy + `right`."""
        if array_module(coefficients, right) is np:
            return _sweep(self._downward, coefficients, right)
        return self._scan(self.columns, self.rows, coefficients, right, reverse=True)

    def solve_transposed(self, coefficients: Array, right: Array) -> Array:
        """The y for which y = Cᵀy + `right`."""
        if array_module(coefficients, right) is np:
            return _sweep(self._upward, coefficients, right)
        return self._scan(self.rows, self.columns, coefficients, right, reverse=False)

    def sum_rows(self, terms: Array, dimension: int) -> Array:
        """For each coordinate, the sum of the terms of the entries in its row."""
        if array_module(terms) is not np:
            return jax.ops.segment_sum(terms, self.rows, dimension)
        if "_row_sums" not in vars(self):
            count = len(self.rows)
            entries = np.ones(count, np.float32), (self.rows, np.arange(count))
            vars(self)["_row_sums"] = scipy.sparse.csr_array(entries, shape=(dimension, count))
        return vars(self)["_row_sums"] @ terms

    @functools.cached_property
    def _downward(self) -> list[_Level]:
        return self._levels(self.columns, self.rows)[::-1]

    @functools.cached_property
    def _upward(self) -> list[_Level]:
        return self._levels(self.rows, self.columns)

    def _levels(self, sources: np.ndarray, targets: np.ndarray) -> list[_Level]:
        sources, targets = sources.astype(np.intp), targets.astype(np.intp)
        spans = itertools.starmap(slice, itertools.pairwise(np.unique([0, *self.ends])))
        return [_Level(span, sources[span], Scatter(targets[span])) for span in spans]

    def _scan(
        self, sources: Array, targets: Array, coefficients: Array, right: Array, reverse: bool
    ) -> jax.Array:
        if not self.pieces.size:
            return right

        def by_piece(values: Array) -> jax.Array:
            return jnp.take(values, self.pieces, axis=0, mode="fill", fill_value=0)

        def add_piece(total: jax.Array, piece: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            sources, targets, coefficients = piece
            return total.at[targets].add(coefficients * total[sources]), None

        pieces = by_piece(sources), by_piece(targets), by_piece(coefficients)
        return jax.lax.scan(add_piece, right, pieces, reverse=reverse)[0]


def _sweep(levels: list[_Level], coefficients: np.ndarray, right: np.ndarray) -> np.ndarray:
    total = np.array(right, order="C")
    for entries, sources, scatter in levels:
        terms = total.take(sources, axis=0)
        terms *= coefficients[entries]
        scatter.add(total, terms)
    return total
