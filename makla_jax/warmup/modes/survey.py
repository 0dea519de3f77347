"""The shape and mass of a basin, from points around its top. No chain is run."""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from makla_jax.kernels.base import State
from makla_jax.kernels.preconditioners import Dense, LowRank, Preconditioner
from makla_jax.warmup.geometry import initial_preconditioner, misfit, move_preconditioner
from makla_jax.warmup.modes.basins import Basins
from makla_jax.warmup.modes.climb import Evaluate
from makla_jax.warmup.modes.groups import Outline, outline
from makla_jax.warmup.moments import take_moments

# After the second number of rounds, a fit ends if it has stopped improving and widening.
_MAX_ROUNDS, _PATIENCE = 10, 3
# The fit is done once no variance would change by more than this factor.
_LARGEST_CHANGE = 2.0
# From this dimension on, noise alone changes some variance by more, unless the basin is normal. So
# the fit also ends if its misfit is this large for each dimension, and this share of the last.
_NOISY_DIMENSION, _NOISY_MISFIT, _STALLED_SHARE = 60, 0.02, 0.7
# Points come in mirrored pairs. A dense fit needs a few more pairs than there are dimensions.
_FEWEST_PAIRS, _LOW_RANK_PAIRS = 12, 64
# A top stands for its basin if the Fisher divergence from a normal is below this, per dimension.
_LARGEST_MISFIT = 0.5
# If draws from the fit fall this far short of the top's promise, it is no basin but the far end of
# a neck, at which the arithmetic gave out.
_LARGEST_GAP = 1e8
# Rays from the top are sampled at these multiples of a typical draw's distance.
_REACHES = 4.0 ** np.arange(1.5, 9)
_NUM_RAYS = 8
# Beyond the normal core, a ray may hold this share of the mass that it holds within.
_MOST_OUTER_MASS = 1e-3


class Survey(NamedTuple):
    """A normal law fitted to one basin.

    Attributes:
        top: Its centre.
        preconditioner: Its covariance's factor.
        points: Usable draws from it, without velocities.
        outline: That of those draws, with the basin's mass.
        is_normal: Whether the fit is good.
    """

    top: np.ndarray
    preconditioner: Preconditioner
    points: State
    outline: Outline
    is_normal: bool


def survey(evaluate: Evaluate, generator: np.random.Generator, basins: Basins) -> list[Survey]:
    """The basins that a normal fits, the heaviest first. Each round evaluates all their points."""
    fits = [_fit(generator, *place) for place in zip(*basins[:3], strict=True)]
    waiting, found = {fit: next(fit) for fit in fits}, []
    while waiting:
        cuts = np.cumsum([len(points) for points in waiting.values()])[:-1]
        answers = (np.split(each, cuts) for each in evaluate(np.vstack(list(waiting.values()))))
        for fit, *answer in zip(list(waiting), *answers, strict=True):
            try:
                waiting[fit] = fit.send(answer)
            except StopIteration as end:
                found.append(end.value)
                del waiting[fit]
    return sorted(filter(None, found), key=lambda each: -each.outline.log_mass)


def _fit(
    generator: np.random.Generator, top: np.ndarray, height: float, scales: np.ndarray
) -> Generator[np.ndarray, Any, Survey | None]:
    """Draw from the fit and refit to the gradients there, in turn. `None` if nothing fits.

    It yields the positions that it needs evaluated, and is sent their values and gradients.
    """
    dimension, found, earlier = len(top), None, math.inf
    preconditioner = _diagonal(scales)
    is_dense = isinstance(preconditioner, Dense)
    num_pairs = max(dimension + 4, _FEWEST_PAIRS) if is_dense else _LOW_RANK_PAIRS
    for index in range(_MAX_ROUNDS):
        half = generator.standard_normal((num_pairs, dimension))
        positions = top + preconditioner.color(np.vstack([half, -half]))
        values, gradients = yield positions
        is_usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        if is_usable.sum() < 2:
            break
        points = State(positions[is_usable], None, values[is_usable], gradients[is_usable])
        error = misfit(preconditioner, points.position, points.logdensity_grad)
        is_normal = bool(is_usable.all() and error < _LARGEST_MISFIT * dimension)
        moments = take_moments((points.position, points.logdensity_grad), None, preconditioner, 1.0)
        # So few points look narrow along some axis by chance. Only a wall can make them truly so.
        least_spread = 1.0 if is_usable.all() else 0.0
        preconditioner, changes = move_preconditioner(preconditioner, moments, 1.0, least_spread)
        shape = outline(points, preconditioner, top)
        # Draws from a poor fit fall far below the basin's own, so the top has a say too.
        at_most = max(shape.log_mass_at_most, height + preconditioner.log_volume())
        found = Survey(
            top, preconditioner, points, shape._replace(log_mass_at_most=at_most), is_normal
        )
        is_noise = dimension > _NOISY_DIMENSION and max(_NOISY_MISFIT * dimension, earlier) < error
        is_stalled = index >= _PATIENCE and earlier < error and changes.prod() < _LARGEST_CHANGE
        if is_noise or is_stalled or np.abs(np.log(changes)).max() < math.log(_LARGEST_CHANGE):
            break
        earlier = _STALLED_SHARE * error
    return found if found and found.points.logdensity.max() > height - _LARGEST_GAP else None


def stands_alone(
    logdensities: Callable[[np.ndarray], np.ndarray], generator: np.random.Generator, basin: Survey
) -> bool:
    """Whether the mass ends where the normal's does, unlike that of a spike on a slab.

    A slab with its own top would have drawn scouts, but one that is centred on the spike has none.
    """
    dimension, preconditioner = len(basin.top), basin.preconditioner
    axes = generator.permutation(dimension)[: 2 * _NUM_RAYS, None] == np.arange(dimension)
    normals = generator.standard_normal((2, _NUM_RAYS, dimension))
    rays = np.vstack([normals[0], preconditioner.color(normals[1]), axes, -1.0 * axes])
    rays *= math.sqrt(dimension) / np.linalg.norm(preconditioner.whiten(rays), axis=1)[:, None]
    points = basin.top + _REACHES[:, None, None] * rays
    values = logdensities(points.reshape(-1, dimension)).reshape(points.shape[:2])
    # A ray in a random direction stands for a slab in all coordinates, and an axis for one alone.
    widened = np.where(np.arange(len(rays)) < 2 * _NUM_RAYS, dimension, 1)
    outer = values + widened * np.log(_REACHES)[:, None]
    return not np.any(outer > np.mean(basin.points.logdensity) + math.log(_MOST_OUTER_MASS))


def _diagonal(scales: np.ndarray) -> Preconditioner:
    """In the form that the warm-up's programs were compiled for."""
    form = initial_preconditioner(len(scales))
    if isinstance(form, LowRank):
        return LowRank(scales, form.basis, form.stretches)
    return Dense(np.diag(scales), np.diag(1 / scales))
