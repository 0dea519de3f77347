"""Finding the scales: the few coordinates along which the curvature of the others changes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from makla_jax.base.pytrees import Layout
from makla_jax.engine.density import BatchedDensity
from makla_jax.warmup.maps.points import Points, spread

Gradients = Callable[[np.ndarray], np.ndarray]

MAX_PARENTS = 8
# A coordinate is a scale if one sd of it changes the sum of the others' log curvatures by this.
LEAST_CHANGE = 1.0
# Probes have this length in each coordinate, in conditional sds.
_NUM_PROBES, _PROBE_LENGTH = 128, 0.25
# Beside the strongest scale, one with less than this share of its change is left to Newton.
_MINOR_SHARE = 0.02
# A model is not latent Gaussian if so many coordinates have this share of the strongest change.
_TOO_MANY, _MAJOR_SHARE = 12, 0.1
# Up to this many scales, one more costs the design little, so a scalar site is taken on any sign.
_CHEAP_SCALES = 5
# A gradient is taken to be linear if probes this long bend it by no more than rounding would.
_NUM_LONG_PROBES, _LONG_PROBE = 4, 30.0


class Changes(NamedTuple):
    """By how much one sd of each coordinate changes the Hessian, in units of itself.

    Attributes:
        total: The change of its trace. That of a funnel's child has either sign, and counts as 0.
        size: About the norm of the change.
    """

    total: np.ndarray
    size: np.ndarray


class Scales(NamedTuple):
    """Coordinates, the strongest first, and whether the others are exactly normal given them."""

    coordinates: list[int]
    leave_normal: bool


def curvature_changes(
    gradients: Gradients, generator: np.random.Generator, points: Points
) -> Changes:
    """A second difference of the gradient along random probes shows every coordinate's at once."""
    shape = (_NUM_PROBES, points.positions.shape[1])
    probes = _PROBE_LENGTH * generator.normal(size=shape) / spread(points.gradients)
    bends = _differences(gradients, generator, points, probes)[1]
    changes = np.nan_to_num(bends) * spread(points.positions) / _PROBE_LENGTH**2
    is_consistent = np.abs(np.sign(changes).mean(axis=0)) > 5 / np.sqrt(_NUM_PROBES)
    total = np.abs(np.median(changes, axis=0)) * is_consistent
    return Changes(total, np.median(np.abs(changes), axis=0))


def latent_scales(
    density: BatchedDensity, generator: np.random.Generator, points: Points
) -> Scales | None:
    """The coordinates given which the rest may be nearly normal. `None` if there are too many."""

    def gradients(positions: np.ndarray) -> np.ndarray:
        return density.evaluate(positions)[1]

    changes = curvature_changes(gradients, generator, points)
    is_scalar, strongest = scalar_sites(density.layout), changes.total.max()
    if np.sum(changes.total > max(LEAST_CHANGE, _MAJOR_SHARE * strongest)) >= _TOO_MANY:
        return None
    least = np.where(is_scalar, LEAST_CHANGE, max(LEAST_CHANGE, _MINOR_SHARE * strongest))
    # Where small sites hold scales, the elements of large ones are states, which Newton can find.
    is_small = _site_sizes(density.layout) <= MAX_PARENTS
    if (changes.total > least)[is_small].any():
        least = np.where(is_small, least, np.inf)
    sure = _best(changes.total * (changes.total > least), MAX_PARENTS)
    suspects = _best(changes.size * (is_scalar | (changes.size > least)), MAX_PARENTS)
    ranked = list(dict.fromkeys(sure + suspects))[:MAX_PARENTS]
    trials = [
        [],
        *([each] for each in suspects),
        *(ranked[:end] for end in range(2, len(ranked) + 1)),
    ]
    trials = [sure[:1], *trials, sure]

    widths, dimension = 1 / spread(points.gradients), len(is_scalar)
    probes = generator.normal(size=(len(trials) + 1, _NUM_LONG_PROBES, dimension)) * widths
    is_free = np.array([~np.isin(np.arange(dimension), held) for held in [*trials, sure]])[:, None]
    lengths = np.array([_LONG_PROBE] * len(trials) + [1.0])[:, None, None]
    found = _differences(
        gradients, generator, points, (probes * lengths * is_free).reshape(-1, dimension)
    )
    slopes, bends = (np.abs(each.reshape(probes.shape)) * widths * is_free for each in found)
    rounding = np.finfo(density.layout.dtype).eps ** 0.5 * slopes.mean(axis=2, keepdims=True)
    is_straight = (bends <= rounding) & np.isfinite(rounding)
    is_normal = is_straight.all(axis=(1, 2))
    if normal := [each for each, is_so in zip(trials, is_normal[:-1], strict=True) if is_so]:
        return Scales(min(normal, key=len), True)

    # With the sure scales held, whatever else changes the curvature shows on its own.
    sizes = np.median(np.nan_to_num(bends[-1]), axis=0) * spread(points.positions) / widths
    is_bent = ~is_straight[-2].all(axis=0)
    is_clear = sizes > np.where(is_small, LEAST_CHANGE, 4 * least)
    clear = _best(sizes * is_bent * is_clear, MAX_PARENTS - len(sure))
    room = max(_CHEAP_SCALES - len(sure + clear), 0)
    return Scales(sure + clear + _best(sizes * (is_bent & is_scalar & ~is_clear), room), False)


def scalar_sites(layout: Layout) -> np.ndarray:
    """Which flat coordinates are sites of their own."""
    return _site_sizes(layout) == 1


def _site_sizes(layout: Layout) -> np.ndarray:
    sizes = np.array([math.prod(shape) for shape in layout.shapes])
    return np.repeat(sizes, sizes)


def _best(scores: np.ndarray, most: int) -> list[int]:
    order = np.argsort(-scores)[:most]
    return order[scores[order] > 0].tolist()


def _differences(
    gradients: Gradients, generator: np.random.Generator, points: Points, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and second differences of the gradient, along each probe from one of the points."""
    positions, here = points.rows(generator.integers(len(points.positions), size=len(probes)))
    moved = np.concatenate([positions + probes, positions - probes])
    ahead, behind = np.split(gradients(moved).astype(float), 2)
    return ahead - behind, ahead + behind - 2 * here
