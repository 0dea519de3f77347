"""Which scouts ended in the same basin."""

from typing import NamedTuple

import numpy as np

from makla_jax.base.pytrees import take
from makla_jax.warmup.modes.climb import Ends, Evaluate, rounding

# Two ends at one top differ by less than this in log density, and a valley is deeper than this.
_LEVEL = 0.03
# Where a valley is looked for: at these multiples of the lower end's own scale, and these shares
# of the way to the higher.
_NEAR = np.array([1.0, 4.0])
_SHARES = np.array([0.25, 0.5, 0.8])
# A new top is tested by moving one coordinate at a time, by as much as should gain this much.
_TRIAL_RISE = 0.3
_MOST_TRIALS = 32


class Basins(NamedTuple):
    """The distinct tops that scouts have reached, the highest first.

    Attributes:
        tops: Flat positions, in float64.
        logdensities: At the tops.
        scales: A rough standard deviation of each coordinate there.
        gradients: Nearly 0, unless a scout only stalled there.
        counts: How many scouts arrived at each.
    """

    tops: np.ndarray
    logdensities: np.ndarray
    scales: np.ndarray
    gradients: np.ndarray
    counts: np.ndarray

    @classmethod
    def none(cls, dimension: int) -> "Basins":
        rows = np.zeros((0, dimension))
        return cls(rows, np.zeros(0), rows, rows, np.zeros(0, int))

    @property
    def log_masses(self) -> np.ndarray:
        """Laplace's estimates, up to a constant, as if no coordinates were correlated."""
        return self.logdensities + np.log(self.scales).sum(axis=1)


def add_ends(evaluate: Evaluate, known: Basins, ends: Ends, dtype: np.dtype) -> Basins:
    """The basins, with those scouts that arrived."""
    ends = take(ends, ends.has_arrived)
    new = Basins(*ends[:4], np.ones(len(ends.positions), int))
    pool = Basins(*map(np.concatenate, zip(known, new, strict=True)))
    order = np.argsort(-pool.logdensities, kind="stable")
    pool, is_new = take(pool, order), order >= len(known.tops)
    slack = _LEVEL + rounding(pool.logdensities, dtype)

    kept: list[int] = []
    for row in range(len(order)):
        nearest, distance = _nearest(pool, row, kept)
        if distance <= 1 and pool.logdensities[nearest] - pool.logdensities[row] <= slack[row]:
            pool.counts[nearest] += pool.counts[row]
            is_new[nearest] &= is_new[row]
        else:
            kept.append(row)
    if untested := [row for row in kept if is_new[row]]:
        slopes = np.compress(~_are_tops(evaluate, take(pool, np.array(untested)), dtype), untested)
        kept = [row for row in kept if row not in slopes]

    # Along a long ridge, or at a kink, scouts stop apart although nothing parts them.
    links = [(row, _nearest(pool, row, kept[:rank])[0]) for rank, row in enumerate(kept) if rank]
    if doubts := [link for link in links if is_new[list(link)].any()]:
        lower, higher = np.transpose(doubts)
        is_parted = _has_valley(evaluate, take(pool, lower), pool.tops[higher], slack[lower], dtype)
        for row, nearest in zip(lower[~is_parted][::-1], higher[~is_parted][::-1], strict=True):
            pool.counts[nearest] += pool.counts[row]
            kept.remove(row)
    return take(pool, np.array(kept, int))


def _nearest(pool: Basins, row: int, others: list[int]) -> tuple[int, float]:
    """Which of `others` is nearest to `row`, and its squared distance by the narrower scales."""
    if not others:
        return row, np.inf
    scales = np.minimum(pool.scales[others], pool.scales[row])
    distances = np.sum(((pool.tops[others] - pool.tops[row]) / scales) ** 2, axis=1)
    return others[np.argmin(distances)], distances.min()


def _are_tops(evaluate: Evaluate, ends: Basins, dtype: np.dtype) -> np.ndarray:
    """Whether no coordinate leads on uphill, as one does where a scout's scales have collapsed.

    That happens on a steep slope far out, and in the neck of a funnel.
    """
    (count, dimension), gradients = ends.tops.shape, ends.gradients
    ranks = [np.argsort(np.argsort(-np.abs(gradients * each))) for each in (1, ends.scales)]
    columns = np.argsort(np.minimum(*ranks))[:, :_MOST_TRIALS]
    rows, trials = np.ogrid[:count, : columns.shape[1]]
    slopes = gradients[rows, columns]
    points = np.repeat(ends.tops[:, None], columns.shape[1], axis=1).astype(dtype)
    # At a true top the slope is nearly 0. The cap keeps the trial within a model's usual range.
    reach = np.maximum(ends.scales[rows, columns], 1)
    points[rows, trials, columns] += np.clip(_TRIAL_RISE / slopes, -reach, reach)
    values, onward = evaluate(points.reshape(-1, dimension))
    is_slope = np.abs(
        np.log(onward.reshape(points.shape)[rows, trials, columns] / slopes)
    ) < np.log(4)
    # A trial that leaves a narrow peak may find a like slope, but far lower down.
    lowest = ends.logdensities - rounding(ends.logdensities, dtype)
    is_slope &= values.reshape(slopes.shape) >= lowest[:, None]
    return ~(is_slope & (np.abs(slopes) * reach > _TRIAL_RISE)).any(axis=1)


def _has_valley(
    evaluate: Evaluate, lower: Basins, higher: np.ndarray, slack: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """Whether the density falls below each lower top on the straight way to a higher one."""
    ways = higher - lower.tops
    near = np.minimum(_NEAR / np.linalg.norm(ways / lower.scales, axis=1)[:, None], 0.5)
    shares = np.hstack([near, np.broadcast_to(_SHARES, (len(ways), len(_SHARES)))])
    points = lower.tops[:, None] + shares[..., None] * ways[:, None]
    values = evaluate(points.reshape(-1, ways.shape[1]).astype(dtype))[0].reshape(shares.shape)
    return ~(values >= (lower.logdensities - slack)[:, None]).all(axis=1)
