"""Events that tell two sets of draws apart, and a lower limit on the gap in their probabilities.

Any event gives a true lower bound on total variation, so nothing in its choice has to be right.
It only has to be chosen without the draws on which it is then measured.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from makla_jax.estimators.diagnostics import effective_size

# From rows of draws to one number for each.
Score = Callable[[np.ndarray], np.ndarray]

_NUM_THRESHOLDS = 100
# An interval keeps both its ends only if the lesser gives this share of the gap.
_WORTH_AN_END = 0.1
# A chain that is shorter than its own memory still appears to hold up to this many draws.
_SPURIOUS_SIZE = 8.0
# An estimate of the effective size has about one degree of freedom for this many effective draws.
_DRAWS_PER_DEGREE = 4.0
# A cell of a table holds about this many draws, and a full covariance needs this many a column.
_DRAWS_PER_CELL, _DRAWS_PER_COLUMN = 12, 10
_MOST_BINS, _MOST_COLUMNS, _MOST_ROWS = 12, 500, 4000
# Standardised values are cut off here, so that one far draw cannot rule a fit.
_FARTHEST = 8.0
_RIDGE = 1e-3


class Event(NamedTuple):
    """That a score is above `low` and at most `high`.

    `gap` is by how much it was more common in their draws than in ours, where it was chosen.
    """

    low: float
    high: float
    gap: float

    def holds(self, scores: np.ndarray) -> np.ndarray:
        return (self.low < scores) & (scores <= self.high)


class Share(NamedTuple):
    """How often an event held, one-sided limits on its probability, and the draws behind them."""

    value: float
    lower: float
    upper: float
    effective_size: float


def choose_event(theirs: np.ndarray, ours: np.ndarray) -> Event:
    """The interval whose share differs most between two vectors of finite scores."""
    theirs, ours = np.sort(theirs), np.sort(ours)
    picks = [
        each[np.linspace(0, len(each) - 1, _NUM_THRESHOLDS).astype(int)] for each in (theirs, ours)
    ]
    below_all = np.nextafter(theirs[:1], -np.inf)
    edges = np.unique(np.concatenate([[-np.inf], below_all, *picks, [np.inf]]))
    excess = np.searchsorted(theirs, edges, "right") / len(theirs)
    excess -= np.searchsorted(ours, edges, "right") / len(ours)
    low, high = sorted([int(excess.argmin()), int(excess.argmax())])
    least = _WORTH_AN_END * np.ptp(excess)
    low, high = (
        (0 if abs(excess[low]) < least else low),
        (-1 if abs(excess[high]) < least else high),
    )
    return Event(float(edges[low]), float(edges[high]), float(excess[high] - excess[low]))


def measure_share(event: Event, scores: np.ndarray, risk: float, if_constant: float) -> Share:
    """Clopper and Pearson's limits, for the independent draws that (chain, draw) scores are worth.

    Args:
        event: It must have been chosen without these draws.
        scores: Of independent chains.
        risk: The chance that each limit may fail.
        if_constant: The effective size to assume if the scores show none.
    """
    holds = event.holds(scores)
    # The event alone would not show how slow a chain is that never leaves it.
    sizes = np.array([effective_size(holds), rank_size(scores)])
    size = min(if_constant if np.isnan(sizes).all() else np.nanmin(sizes), scores.size)
    # The size is itself an estimate, so the limits widen as Student's do beside a normal's.
    degrees = max(size / _DRAWS_PER_DEGREE, 1)
    widening = scipy.special.stdtrit(degrees, risk) / scipy.special.ndtri(risk)
    # However slow the chains are, each is worth one draw.
    trusted = max((size - _SPURIOUS_SIZE) / widening**2, len(scores))
    share = float(holds.mean())

    def lower_limit(share: float) -> float:
        count = share * trusted
        return float(scipy.special.betaincinv(count, trusted - count + 1, risk)) if count else 0.0

    return Share(share, lower_limit(share), 1 - lower_limit(1 - share), float(size))


def rank_size(scores: np.ndarray) -> float:
    """The effective size of the ranks of (chain, draw) scores. NaN if they are all equal."""
    return float(effective_size(np.searchsorted(np.sort(scores, axis=None), scores)))


def least_gap(more: Share, less: Share) -> float:
    """A lower limit on the difference of two independent shares (Newcombe 1998)."""
    return more.value - less.value - math.hypot(more.value - more.lower, less.upper - less.value)


def fit_normals(theirs: np.ndarray, ours: np.ndarray) -> Score:
    """The log ratio of two normal laws, which adds up small differences in many columns."""
    centre, width = ours.mean(axis=0), ours.std(axis=0)
    width[width == 0] = 1
    num_columns = ours.shape[1]
    is_full = num_columns <= min(_MOST_COLUMNS, min(len(theirs), len(ours)) / _DRAWS_PER_COLUMN)

    def standardize(rows: np.ndarray) -> np.ndarray:
        return np.nan_to_num((rows - centre) / width).clip(-_FARTHEST, _FARTHEST)

    def fit(rows: np.ndarray) -> Score:
        mean = rows.mean(axis=0)
        if not is_full:
            variances = rows.var(axis=0) + _RIDGE
            return lambda new: np.sum((new - mean) ** 2 / variances, axis=1)
        covariance = (rows - mean).T @ (rows - mean) / len(rows) + _RIDGE * np.eye(num_columns)
        precision = np.linalg.inv(covariance)
        return lambda new: np.sum((new - mean) @ precision * (new - mean), axis=1)

    from_theirs, from_ours = fit(standardize(theirs)), fit(standardize(ours))
    return lambda rows: (from_ours(standardize(rows)) - from_theirs(standardize(rows))) / 2


def fit_pair(
    theirs: np.ndarray, ours: np.ndarray, generator: np.random.Generator
) -> tuple[list[int], Score]:
    """The two columns whose dependence differs most, and the log ratio of their two tables."""
    columns = generator.permutation(ours.shape[1])[:_MOST_COLUMNS]

    def dependence(rows: np.ndarray) -> np.ndarray:
        rows = rows[:: -(-len(rows) // _MOST_ROWS), columns]
        ranks = np.column_stack([np.searchsorted(np.sort(each), each) for each in rows.T])
        centred = ranks / len(rows) - 0.5
        # A rank's distance from the middle shows where one column sets another's spread.
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.corrcoef(np.hstack([centred, np.abs(centred)]).T))

    count = len(columns)
    changes = np.abs(dependence(theirs) - dependence(ours)).reshape(2, count, 2, count).max((0, 2))
    np.fill_diagonal(changes, -1)
    pair = sorted(int(columns[each]) for each in divmod(int(changes.argmax()), count))
    num_bins = int(np.clip(math.sqrt(min(len(theirs), len(ours)) / _DRAWS_PER_CELL), 2, _MOST_BINS))
    edges = np.quantile(ours[:, pair], np.arange(1, num_bins) / num_bins, axis=0).T

    def cells(rows: np.ndarray) -> np.ndarray:
        across, up = (np.searchsorted(edges[axis], rows[:, pair[axis]]) for axis in range(2))
        return across * num_bins + up

    def log_shares(rows: np.ndarray) -> np.ndarray:
        return np.log((np.bincount(cells(rows), minlength=num_bins**2) + 1) / len(rows))

    log_ratios = log_shares(theirs) - log_shares(ours)
    return pair, lambda rows: log_ratios[cells(rows)]
