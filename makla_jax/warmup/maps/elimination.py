"""Factorising many sparse precision matrices with one pattern, as (I - C)ᵀ S⁻² (I - C).

Coordinates are eliminated in levels. Each level is a set with few neighbours and none in common
with itself, so a chain of n coordinates takes about log₂ n levels.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from makla_jax.kernels.sparse import Pattern, Scatter

# A level takes coordinates with up to this multiple of the fewest neighbours, plus two. A stricter
# rule makes more levels, and a looser one more entries.
_DEGREE_SLACK = 1.5
# One factorisation may take this many products. A square lattice of 10,000 sites needs about half.
_MOST_PRODUCTS = 3e7
# Products are taken in runs whose arrays fit in a cache.
_RUN = 2048
# A pivot below this share of its diagonal entry is negative or lost in rounding.
_LEAST_PIVOT = 1e-10


class Factors(NamedTuple):
    """With one column for each matrix.

    Attributes:
        scales: The diagonal of S.
        coefficients: The entries of C.
        is_definite: Whether the matrix was positive definite. If not, these are of one that is.
    """

    scales: np.ndarray
    coefficients: np.ndarray
    is_definite: np.ndarray


class _Level(NamedTuple):
    """Its coordinates and entries, and runs of the pairs of entries whose products fill in."""

    coordinates: np.ndarray
    entries: slice
    runs: list[tuple[np.ndarray, np.ndarray, Scatter]]


class Elimination(NamedTuple):
    """An order of elimination, and the pattern of C that it gives."""

    pattern: Pattern
    levels: list[_Level]

    def factorize(self, diagonal: np.ndarray, entries: np.ndarray) -> Factors:
        """From each matrix's diagonal, and its `entries` in the order of the pattern."""
        values = np.concatenate([entries, diagonal])
        pivots, is_definite = values[len(entries) :], np.ones(values.shape[1], bool)
        for coordinates, span, runs in self.levels:
            own, first = pivots[coordinates], np.abs(diagonal[coordinates])
            is_positive = own > _LEAST_PIVOT * first
            if not is_positive.all():
                pivots[coordinates] = np.where(is_positive, own, np.fmax(np.abs(own), first))
                is_definite &= is_positive.all(axis=0)
            couplings = values[span]
            ratios = -couplings / pivots[self.pattern.rows[span]]
            for left, right, scatter in runs:
                products = ratios.take(left, axis=0)
                products *= couplings.take(right, axis=0)
                scatter.add(values, products)
            values[span] = ratios
        return Factors(pivots**-0.5, values[: len(entries)], is_definite)


def eliminate(neighbours: scipy.sparse.csr_array) -> Elimination | None:
    """`None` if the factors would be too dense to be worth their cost."""
    found = _choose_levels(neighbours)
    if found is None:
        return None
    groups, later = found
    order = np.concatenate(groups)
    dimension, rank = len(order), np.argsort(order)
    counts = np.array([len(later[each]) for each in order])
    columns = np.fromiter(itertools.chain.from_iterable(later[each] for each in order), int)
    keys = np.sort(np.repeat(np.arange(dimension), counts) * dimension + rank[columns])
    row_ranks, column_ranks = np.divmod(keys, dimension)
    row_ends = np.cumsum(counts)
    ends = row_ends[np.cumsum([len(group) for group in groups]) - 1]

    levels = []
    for group, (start, end) in zip(groups, itertools.pairwise([0, *ends]), strict=True):
        # Each entry pairs with itself and with those after it in its row.
        partners = row_ends[row_ranks[start:end]] - np.arange(start, end)
        left = np.repeat(np.arange(end - start), partners)
        right = left + np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
        first, second = column_ranks[start + left], column_ranks[start + right]
        filled = np.searchsorted(keys, first * dimension + second)
        targets = np.where(left == right, len(keys) + order[first], filled).astype(np.int32)
        left, right = left.astype(np.int32), right.astype(np.int32)
        runs = [slice(at, at + _RUN) for at in range(0, len(left), _RUN)]
        pairs = [(left[run], right[run], Scatter(targets[run])) for run in runs]
        levels.append(_Level(group, slice(start, end), pairs))
    pattern = Pattern.of(order[row_ranks], order[column_ranks], np.unique(ends[ends > 0]))
    return Elimination(pattern, levels)


def _choose_levels(
    neighbours: scipy.sparse.csr_array,
) -> tuple[list[np.ndarray], list[set[int]]] | None:
    """The coordinates of each level, and each coordinate's neighbours when its turn came."""
    graph = [set(row.tolist()) for row in np.split(neighbours.indices, neighbours.indptr[1:-1])]
    left, groups, num_products = list(range(len(graph))), [], 0
    while left:
        left.sort(key=lambda each: (len(graph[each]), each))
        most, taken = _DEGREE_SLACK * len(graph[left[0]]) + 2, []
        blocked: set[int] = set()
        for each in itertools.takewhile(lambda each: len(graph[each]) <= most, left):  # noqa: B023
            if each not in blocked:
                taken.append(each)
                blocked |= graph[each]
        num_products += sum(len(graph[each]) ** 2 // 2 for each in taken)
        if num_products > _MOST_PRODUCTS:
            return None
        for each in taken:
            for other in graph[each]:
                graph[other] |= graph[each]
                graph[other] -= {each, other}
        left = list(set(left).difference(taken))
        groups.append(np.array(taken))
    return groups, graph


def color(neighbours: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Colours such that moving one colour at a time shows the whole Hessian, and the hubs.

    A hub has many neighbours and a colour of its own, and its row is read from its column. Other
    coordinates share a colour only if they have no neighbour in common but for the hubs.
    """
    degrees = np.diff(neighbours.indptr)

    def fewest_colors(limit: int) -> int:
        is_plain = degrees <= limit
        return np.sum(~is_plain) + (neighbours @ is_plain.astype(int))[is_plain].max()

    is_hub = degrees > min(np.unique(degrees), key=fewest_colors)
    plain = np.flatnonzero(~is_hub)
    near = neighbours[plain][:, plain] + scipy.sparse.eye_array(len(plain), dtype=bool)
    clashes, found = (near @ near).tocsr(), [-1] * len(plain)
    for each, row in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        used = {found[other] for other in row.tolist()}
        found[each] = next(free for free in itertools.count() if free not in used)
    colors = np.empty(len(degrees), int)
    colors[plain], colors[is_hub] = found, max(found) + 1 + np.arange(is_hub.sum())
    return colors, is_hub
