"""Where scouts start, and for how long more of them are sent."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from makla_jax.base.pytrees import take
from makla_jax.warmup.modes.basins import Basins, add_ends
from makla_jax.warmup.modes.climb import Climb, Ends, Evaluate

# From a count to that many flat positions, which need not be usable.
Draw = Callable[[int], np.ndarray]

# Scouts lie within these distances of the initial position. The first is the chains' own scatter.
_RADII = (2.0, 8.0, 32.0)
# Others lie around a known top, within these multiples of its scales, whatever the units are.
_LOCAL_RADII = (8.0, 32.0)
_FIRST_WAVE, _FIRST_LOCAL_WAVE = 28, 6
# After a warm start, only this many new scouts are sent, and not for long.
_RETURNING_WAVE, _RETURNING_CLIMB = 6, 40
# The waves that follow while there are signs of more basins: with the first, about 1,000 scouts.
_LATER_WAVES = (64, 128, 256, 512)
# Few scouts that have not arrived by then ever will. Several basins are worth more patience.
_FIRST_CLIMB, _LATER_CLIMB = 100, 150
# A scout that ends at a new height climbs once more. Heights this close count as the same.
_SECOND_CLIMB, _SAME_HEIGHT = 40, 0.01
# In many dimensions a wave is cut to this many coordinates in all, which the host can afford.
_MOST_COORDINATES, _FEWEST_SCOUTS = 2**18, 16
# So few basins that were each reached once show nothing: far scouts find one in many models.
FEW_RARE_BASINS = 2
# The search goes on until a new scout has less than this chance of finding a new basin,
_SETTLED_SHARE = 0.01
# and each basin that may have weight has been reached this often. Another as easy to reach would
# then have been missed with probability e⁻⁸.
_FEWEST_VISITS = 8


class Sources(NamedTuple):
    """Where scouts can start.

    Attributes:
        centres: The initial position, or many draws of the user's random one.
        draw_prior: `None` if the model has no prior to draw from.
        known: Points in the modes of an earlier result. If there are any, few scouts are sent
            unless they find something new.
    """

    centres: np.ndarray
    draw_prior: Draw | None = None
    known: np.ndarray | None = None


class Scouting(NamedTuple):
    """The basins that were found, the scouts that reached no top, and how many were sent."""

    basins: Basins
    lost: Ends
    num_scouts: int


def send_scouts(
    evaluate: Evaluate, climb: Climb, generator: np.random.Generator, sources: Sources
) -> Scouting:
    """Climb from the user's starts, the prior and wide scatters, until few new basins turn up."""
    dtype, dimension = sources.centres.dtype, sources.centres.shape[1]
    basins = Basins.none(dimension)
    everyone: list[Ends] = []

    def send(starts: np.ndarray, max_evaluations: int) -> Basins:
        found, size = basins, _affordable(len(starts), dimension)
        for first in range(0, len(starts), size):
            with np.errstate(over="ignore"):
                wave = starts[first : first + size].astype(dtype)
            ends = climb(wave, max_evaluations)
            everyone.append(_confirmed(climb, ends, found, dtype))
            found = add_ends(evaluate, found, everyone[-1], dtype)
        return found

    if sources.known is None:
        far = _far_starts(generator, sources, _affordable(_FIRST_WAVE, dimension))
        basins = send(np.vstack([sources.centres, far]), _FIRST_CLIMB)
        if len(basins.tops):
            basins = send(_local_starts(generator, basins, _FIRST_LOCAL_WAVE), _FIRST_CLIMB)
    else:
        far = _far_starts(generator, sources, _RETURNING_WAVE)
        basins = send(np.vstack([sources.known, far]), _RETURNING_CLIMB)
    is_news = sources.known is None or len(basins.tops) > len(sources.known)
    for index, size in enumerate(_LATER_WAVES if is_news else ()):
        if _is_settled(basins, index):
            break
        size = _affordable(size, dimension)
        far = _far_starts(generator, sources, size - size // 4)
        basins = send(np.vstack([far, _local_starts(generator, basins, size // 4)]), _LATER_CLIMB)

    ends = Ends(*map(np.concatenate, zip(*everyone, strict=True)))
    lost = take(ends, ~ends.has_arrived & np.isfinite(ends.logdensities))
    return Scouting(basins, lost, len(ends.positions))


def _confirmed(climb: Climb, ends: Ends, known: Basins, dtype: np.dtype) -> Ends:
    """Send on afresh the scouts that claim a new top, since some only stalled on a ridge."""
    gaps = np.abs(ends.logdensities[:, None] - known.logdensities)
    rows = np.flatnonzero(ends.has_arrived & ~(gaps < _SAME_HEIGHT).any(axis=1))
    if not len(known.tops) or not len(rows):
        return ends
    again = climb(ends.positions[rows].astype(dtype), _SECOND_CLIMB)
    has_risen = again.logdensities > ends.logdensities[rows] + _SAME_HEIGHT
    for old, new in zip(ends, again, strict=True):
        old[rows[has_risen]] = new[has_risen]
    return ends


def _is_settled(basins: Basins, num_later_waves: int) -> bool:
    if not len(basins.tops):
        return True
    num_rare = np.sum(basins.counts == 1)
    # Good and Turing: the share of scouts that were alone estimates the chance of a new basin.
    if num_rare > max(FEW_RARE_BASINS, _SETTLED_SHARE * basins.counts.sum()):
        return False
    visits = basins.counts[may_have_weight(basins)]
    # Where there are several basins there are often more, so one quiet wave is not enough.
    is_alone = len(visits) == 1 and len(basins.tops) <= 1 + FEW_RARE_BASINS
    return is_alone or (num_later_waves >= 2 and visits.min() >= _FEWEST_VISITS)


def may_have_weight(basins: Basins) -> np.ndarray:
    """A generous guess, since a scout's scales can be wrong by a factor in every coordinate."""
    margin = 12 + basins.tops.shape[1]
    by_mass, by_height = basins.log_masses, basins.logdensities
    return (by_mass > by_mass.max() - margin) | (by_height > by_height.max() - math.log(100))


def _far_starts(generator: np.random.Generator, sources: Sources, count: int) -> np.ndarray:
    """A third from the prior, if there is one, and the rest from scatters of each radius."""
    starts = [sources.draw_prior(count // 3)] if sources.draw_prior else []
    num_scattered = count - sum(map(len, starts))
    for index, radius in enumerate(_RADII):
        centres = generator.choice(sources.centres, len(range(index, num_scattered, len(_RADII))))
        starts.append(centres + radius * _scatter(generator, centres.shape))
    return np.vstack(starts)


def _local_starts(generator: np.random.Generator, basins: Basins, count: int) -> np.ndarray:
    rows = generator.choice(np.flatnonzero(may_have_weight(basins)), count)
    radii = np.resize(_LOCAL_RADII, (count, 1)) * basins.scales[rows]
    return basins.tops[rows] + radii * _scatter(generator, radii.shape)


def _scatter(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """A Latin hypercube in (-1, 1), so that even a few scouts cover each coordinate's range."""
    cells = generator.permuted(np.broadcast_to(np.arange(shape[0])[:, None], shape), axis=0)
    return 2 * (cells + generator.random(shape)) / shape[0] - 1


def _affordable(count: int, dimension: int) -> int:
    return min(count, max(_MOST_COORDINATES // max(dimension, 1), _FEWEST_SCOUTS))
