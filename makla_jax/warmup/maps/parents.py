"""Choosing the parents: the few coordinates on which the others' scales and locations depend."""

import numpy as np

from makla_jax.warmup.maps.points import Points, spread
from makla_jax.warmup.maps.scales import LEAST_CHANGE, MAX_PARENTS

# Only so many coordinates are considered, so that the work grows linearly with the dimension.
_MAX_CANDIDATES = 256
# Less Fisher divergence than this, summed over the children, does not slow a chain.
_LEAST_GAIN = 0.02
# A model's scalar sites are its likeliest parents, and win close contests.
_SCALAR_PREFERENCE = 3.0


def signs_of_dependence(
    parents: np.ndarray, children: Points
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Regressors and targets that correlate where a parent changes a scale, or bends a location.

    The `children` are standardised.
    """
    positions, gradients = children
    # Where a coordinate's scale is too large, its gradient outgrows its position.
    imbalance = 2 * (gradients**2 - positions**2) / (gradients**2 + positions**2 + 1)
    residuals = np.clip(positions + gradients, -3, 3)
    lines = _normalized(_normalized(parents).clip(-3, 3))
    bends = _normalized(lines**2)
    bends = _normalized(bends - lines * np.mean(lines * bends, axis=0))
    return [
        (lines, imbalance - imbalance.mean(axis=0)),
        (bends, residuals - residuals.mean(axis=0)),
    ]


def choose_scales(
    points: Points, whitened: Points, changes: np.ndarray, is_scalar: np.ndarray
) -> list[int]:
    """The coordinates along which the others' scales change or their locations bend, best first.

    `whitened` holds the same points after a linear whitening. Each gain is a product of estimates
    from two independent halves, so noise adds nothing to it however many children there are.
    """
    candidates = _candidates(points, is_scalar | (changes > LEAST_CHANGE))
    signs = signs_of_dependence(points.positions[:, candidates], whitened)
    preference = np.where(is_scalar[candidates], _SCALAR_PREFERENCE, 1)
    chosen: list[int] = []
    total = np.sum(signs[1][1].var(axis=0))
    while len(chosen) < min(MAX_PARENTS, len(candidates)):
        scaling, bending = (_gain(*pair) for pair in signs)
        is_eligible = (
            (changes[candidates] > LEAST_CHANGE)
            | (is_scalar[candidates] & (scaling + bending > 0.1 * total))
            | (bending > 0.2 * total)
        )
        gain = (scaling.clip(0) + bending.clip(0)) * preference * is_eligible
        gain[chosen] = -np.inf
        best = int(np.argmax(gain))
        if not gain[best] > max(_LEAST_GAIN, 0):
            break
        chosen.append(best)
        for regressors, target in signs:
            unit = regressors[:, best] / max(np.linalg.norm(regressors[:, best]), 1e-30)
            target -= np.outer(unit, unit @ target)
            regressors -= np.outer(unit, unit @ regressors)
    found = candidates[chosen].tolist()
    order = np.argsort(-changes).tolist()
    sure = [each for each in order if is_scalar[each] and changes[each] > LEAST_CHANGE]
    return list(dict.fromkeys(found + sure))[:MAX_PARENTS]


def choose_locations(points: Points, scales: list[int], is_scalar: np.ndarray) -> list[int]:
    """The coordinates, such as a population's mean, to which many others are tied."""
    candidates = np.setdiff1d(_candidates(points, is_scalar), scales)
    others = np.setdiff1d(np.arange(len(is_scalar)), scales)
    if not scales or not len(candidates):
        return []
    gradients = _normalized(np.tanh(points.gradients / spread(points.gradients) / 2))
    first, second = (
        half[:, candidates].T @ half[:, others] / len(half) for half in np.array_split(gradients, 2)
    )
    ties = np.sum(first * second, axis=1, where=candidates[:, None] != others)
    scores = ties * _inflation(points.columns(candidates)) * np.where(is_scalar[candidates], 4, 1)
    order = np.argsort(-scores)[: MAX_PARENTS - len(scales)]
    return candidates[order[scores[order] > max(1, scores.max() / 30)]].tolist()


def _candidates(points: Points, is_scalar: np.ndarray) -> np.ndarray:
    return np.lexsort((-_inflation(points), ~is_scalar))[:_MAX_CANDIDATES]


def _inflation(points: Points) -> np.ndarray:
    """How many times wider each coordinate is than it would be with the others held fixed."""
    return spread(points.positions) * spread(points.gradients)


def _normalized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0).clip(1e-30)


def _gain(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The variance that each regressor explains, summed over the targets; and its noise."""
    halves = zip(np.array_split(regressors, 2), np.array_split(targets, 2), strict=True)
    first, second = (left.T @ right / len(left) for left, right in halves)
    noise = (first - second) ** 2 / 2
    return np.sum(first * second, axis=1) - 2 * np.sqrt(np.sum(noise**2, axis=1) / 3)
