"""Where scouts start, and for how long more of them are sent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.pytrees import take
from makla_jax.warmup.modes.basins import Basins, add_ends
from makla_jax.warmup.modes.climb import BLOCK, Climb, Ends, Evaluate, Orders
from makla_jax.warmup.modes.prior import LIKELIHOOD_WIDTH

# The first scouts lie within these distances of the initial position; 2 is the chains' own scatter.
# Later ones are normal about it with these widths, and so cover every distance in between.
_RADII, _WIDTHS = (2.0, 8.0, 32.0), (8.0, 2.0, 8.0, 20.0)
# Others lie around a known top, within these multiples of its scales, whatever the units are.
_LOCAL_RADII, _NUM_LOCAL = (8.0, 32.0), 6
# The first wave is one block. It pauses once, to take on scouts around the tops that it has found.
_FIRST_CLIMBS = (40, 50)
# If they arrived sooner, the gradients that are left go to screen points for more scouts.
_LEAST_EFFORT = 1300
# The last wave has so many more scouts, which are screened from so many points.
_NUM_SCREENED, _NUM_POINTS = 64, 8192
# In many dimensions random points find nothing. So they have at most this many coordinates in all,
# and there are none beyond the second figure.
_MOST_SCREENED, _LARGEST_SCREENED_DIMENSION = 2**15, 64
# After a warm start fewer new scouts are sent, and not for long.
_RETURNING_WAVE, _RETURNING_CLIMBS = 8, (20, 20)
# The waves that follow while there are signs of more basins: with the first, about 1,000 scouts.
_LATER_WAVES, _LATER_CLIMB = (64, 128, 256, 512), 150
# A top at a new height is climbed from once more. Heights this close count as the same.
_SECOND_CLIMB, _SAME_HEIGHT = 60, 0.01
_FEWEST_WITNESSES = 3
# In many dimensions a wave is cut to this many coordinates in all, which the host can afford.
_MOST_COORDINATES, _FEWEST_SCOUTS = 2**18, 16
# So few basins that were each reached once show nothing: far scouts find one in many models.
FEW_RARE_BASINS = 2
# The search goes on until a new scout has less than this chance of finding a new basin.
_SETTLED_SHARE = 0.01


class Sources(NamedTuple):
    """Where scouts can start.

    Attributes:
        centres: The initial position, or many draws of the user's random one.
        draw_prior: From a count to at most that many flat positions, which need not be usable.
        screen: Evaluates points that may become starts.
        has_likelihood: Whether scouts can climb the likelihood alone.
        known: Points in the modes of an earlier result. If there are any, few scouts are sent
            unless they find something new.
    """

    centres: np.ndarray
    draw_prior: Callable[[int], np.ndarray]
    screen: Evaluate
    has_likelihood: bool
    known: np.ndarray | None


def send_scouts(
    evaluate: Evaluate, climb: Climb, generator: np.random.Generator, sources: Sources
) -> tuple[Basins, Ends, int]:
    """The basins that scouts find, the scouts that reach no top, and how many were sent."""
    dtype, dimension = sources.centres.dtype, sources.centres.shape[1]
    basins, everyone, confirmed = Basins.none(dimension), list[Ends](), np.zeros(0)

    def send(starts: np.ndarray, max_evaluations: int, ignores_prior: Any = False) -> Ends:
        nonlocal basins, confirmed
        # A scout on the likelihood must come close enough to a top to fall into a narrow peak.
        orders = Orders.of(starts.astype(dtype), ignores_prior, is_patient=ignores_prior)
        size, parts = _affordable(len(starts), dimension), []
        for first in range(0, len(starts), size):
            wave = take(orders, slice(first, first + size))
            ends = climb(wave, max_evaluations)
            parts.append(ends._replace(has_arrived=ends.has_arrived & ~wave.ignores_prior))
            basins = add_ends(evaluate, basins, parts[-1], dtype)
        # One top needs no confirming if several scouts agree on it, or if more are still to come.
        if len(basins.tops) > 1 or (everyone and np.any(basins.counts < _FEWEST_WITNESSES)):
            basins = _without_stalls(evaluate, climb, basins, confirmed, dtype)
            confirmed = basins.logdensities
        return _join(parts)

    def screened(num_points: int, count: int) -> np.ndarray:
        num_points = min(num_points, _MOST_SCREENED // dimension)
        if min(num_points, count, len(basins.tops)) <= 0 or dimension > _LARGEST_SCREENED_DIMENSION:
            return basins.tops[:0]
        points = _wide_starts(generator, sources, num_points)
        strangeness = _strangeness(sources.screen, basins, points)
        return points[np.argsort(-strangeness)[: min(count, np.isfinite(strangeness).sum())]]

    is_cold = sources.known is None
    first_climb, second_climb = _FIRST_CLIMBS if is_cold else _RETURNING_CLIMBS
    starts, ignores_prior = _first_starts(generator, sources)
    ends = send(starts, first_climb, ignores_prior)
    # Those that climbed the likelihood now climb the whole density, beside those still on the way.
    local = _local_starts(generator, basins, _NUM_LOCAL * is_cold)
    rows = np.lexsort((-ends.logdensities, ~ignores_prior))
    rows = rows[(~ends.has_arrived & np.isfinite(ends.logdensities))[rows]]
    rows = rows[: len(starts) - len(local)]
    everyone.append(take(ends, np.setdiff1d(np.arange(len(starts)), rows)))
    starts = np.vstack([ends.positions[rows], local])
    num_points = is_cold * (_LEAST_EFFORT - BLOCK * ends.num_evaluations[~ignores_prior].max())
    if len(starts := np.vstack([starts, screened(num_points, BLOCK - len(starts))])):
        everyone.append(send(starts, second_climb))

    is_news = sources.known is None or len(basins.tops) > len(sources.known)
    for index, size in enumerate(_LATER_WAVES if is_news else ()):
        if _is_settled(basins, is_first=index == 0):
            break
        size = _affordable(size, dimension)
        parts = [place(generator, basins, size // 8) for place in (_local_starts, _crossed_starts)]
        parts.append(sources.draw_prior(size // 4))
        parts.append(_wide_starts(generator, sources, size - sum(map(len, parts))))
        if index == len(_LATER_WAVES) - 1:
            parts.append(screened(_NUM_POINTS, _NUM_SCREENED))
        everyone.append(send(np.vstack(parts), _LATER_CLIMB))

    ends = _join(everyone)
    return basins, take(ends, ~ends.has_arrived & np.isfinite(ends.logdensities)), len(ends[0])


def _without_stalls(
    evaluate: Evaluate, climb: Climb, basins: Basins, confirmed: np.ndarray, dtype: np.dtype
) -> Basins:
    """Climb afresh from each top whose height is not yet confirmed. Some are stalls on a ridge."""
    is_new = ~(np.abs(basins.logdensities[:, None] - confirmed) < _SAME_HEIGHT).any(axis=1)
    if not len(rows := np.flatnonzero(is_new)):
        return basins
    again = climb(Orders.of(basins.tops[rows].astype(dtype), is_patient=True), _SECOND_CLIMB)
    has_risen = again.logdensities > basins.logdensities[rows] + _SAME_HEIGHT
    moved = take(again, np.repeat(np.arange(len(rows)), basins.counts[rows] * has_risen))
    others = take(basins, np.setdiff1d(np.arange(len(basins.tops)), rows[has_risen]))
    return add_ends(evaluate, others, moved, dtype)


def _is_settled(basins: Basins, is_first: bool) -> bool:
    """Where several basins have weight there are often more, so then every wave is sent.

    How often the known basins were reached says nothing of one that is harder to reach.
    """
    if len(basins.tops) < 2:
        return True
    num_rare = np.sum(basins.counts == 1)
    # Good and Turing: the share of scouts that were alone estimates the chance of a new basin.
    if num_rare > max(FEW_RARE_BASINS, _SETTLED_SHARE * basins.counts.sum()):
        return False
    # Light basins that are easy to reach are worth one more wave.
    has_few = (
        num_rare >= len(basins.tops) - 1 if is_first else len(basins.tops) <= 1 + FEW_RARE_BASINS
    )
    return has_few and _may_have_weight(basins).sum() == 1


def _may_have_weight(basins: Basins) -> np.ndarray:
    """A generous guess, since a scout's scales can be wrong by a factor in every coordinate."""
    margin = 12 + basins.tops.shape[1]
    by_mass, by_height = basins.log_masses, basins.logdensities
    return (by_mass > by_mass.max() - margin) | (by_height > by_height.max() - np.log(100))


def _first_starts(
    generator: np.random.Generator, sources: Sources
) -> tuple[np.ndarray, np.ndarray]:
    """The starts, and which of them climb the likelihood alone."""
    own, size = sources.centres, _affordable(BLOCK, sources.centres.shape[1]) - 1
    if sources.known is not None:
        own, size = sources.known, _RETURNING_WAVE
    count = min(LIKELIHOOD_WIDTH, size // 4) * sources.has_likelihood
    parts = [sources.draw_prior(count // 2)]
    parts += [_around(generator, own, count - len(parts[0]), _RADII[:1]), own]
    parts.append(sources.draw_prior((size - count) // 3))
    parts.append(_around(generator, sources.centres, size - count - len(parts[-1]), _RADII))
    return np.vstack(parts), np.arange(len(own) + size) < count


def _wide_starts(generator: np.random.Generator, sources: Sources, count: int) -> np.ndarray:
    centres = generator.choice(sources.centres, count)
    return centres + np.resize(_WIDTHS, (count, 1)) * generator.standard_normal(centres.shape)


def _strangeness(evaluate: Evaluate, basins: Basins, points: np.ndarray) -> np.ndarray:
    """How ill each point fits every known basin. It is NaN where the density is unusable.

    In a normal basin of any shape, the slope on the way to the top promises twice the rise. So one
    gradient tells what a scout would take ten or more to find out.
    """
    values, gradients = evaluate(points)
    promises = gradients @ basins.tops.T - np.sum(gradients * points, axis=1, keepdims=True)
    rises = basins.logdensities - values[:, None]
    return np.min(np.abs(promises - 2 * rises) / (np.abs(promises) + 2 * np.abs(rises)), axis=1)


def _around(
    generator: np.random.Generator, centres: np.ndarray, count: int, radii: tuple[float, ...]
) -> np.ndarray:
    parts = np.array_split(generator.choice(centres, count), len(radii))
    pairs = zip(parts, radii, strict=True)
    return np.vstack([part + radius * _scatter(generator, part.shape) for part, radius in pairs])


def _local_starts(generator: np.random.Generator, basins: Basins, count: int) -> np.ndarray:
    if not len(basins.tops):
        return basins.tops
    rows = generator.choice(np.flatnonzero(_may_have_weight(basins)), count)
    radii = np.resize(_LOCAL_RADII, (count, 1)) * basins.scales[rows]
    return basins.tops[rows] + radii * _scatter(generator, radii.shape)


def _crossed_starts(generator: np.random.Generator, basins: Basins, count: int) -> np.ndarray:
    """Each coordinate from one of two tops, since the parts of a model may choose modes apart."""
    first = generator.choice(basins.tops[_may_have_weight(basins)], count)
    return np.where(
        generator.random(first.shape) < 0.5, first, generator.choice(basins.tops, count)
    )


def _scatter(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """A Latin hypercube in (-1, 1), so that even a few scouts cover each coordinate's range."""
    cells = generator.permuted(np.broadcast_to(np.arange(shape[0])[:, None], shape), axis=0)
    return 2 * (cells + generator.random(shape)) / shape[0] - 1


def _affordable(count: int, dimension: int) -> int:
    return min(count, max(_MOST_COORDINATES // max(dimension, 1), _FEWEST_SCOUTS))


def _join(parts: list[Ends]) -> Ends:
    return Ends(*map(np.concatenate, zip(*parts, strict=True)))
