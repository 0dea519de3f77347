"""Fitting a map and exploring with it in turn, since each map lets the chains see more."""

import math
from typing import NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import to_host
from makla_jax.kernels.charts import force_limit_for
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.reparameterized import reparameterized
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.geometry import update_preconditioner
from makla_jax.warmup.loop import Window, take_window
from makla_jax.warmup.maps.finish import finish
from makla_jax.warmup.maps.fit import Fit, divergence, fit_map
from makla_jax.warmup.maps.points import Points, tamed
from makla_jax.warmup.maps.tails import Tails, reach_into_tails
from makla_jax.warmup.step_size import CAUTIOUS_STEP

_FIRST_STEP_SIZE = 0.5
_MOST_ROUNDS = 5
_TRIAL_STEPS, _WINDOW_STEPS = 8, 24
# A window keeps every step if that makes no more than this many points, and numbers in all.
_MOST_POINTS, _MOST_NUMBERS = 1536, 2**19
# Another round is worthwhile while the last one cut the divergence by this share.
_LEAST_GAIN = 0.25
# No gain elsewhere makes up for this many times the divergence.
_MOST_GROWTH = 1.6
# Less divergence than this hardly slows a chain.
_SLIGHT_DIVERGENCE = 0.25
# One of a call's few hundred pairs will seldom start in a region with less mass than this.
_SLIGHT_MASS = 1e-4
# Chains stick where the force differs from a normal's by this many times the kernel's limit.
_UNFIT = 1.5
# A proposal beyond the map's reach has a vast energy error, which follows no power of the step.
_LARGEST_ERROR = 15.0


class Round(NamedTuple):
    """A map, the chains after they explored with it, and how it fared on points new to it.

    Attributes:
        fit: The map.
        ensemble: The chains.
        points: Those that the chains saw.
        divergence: On those points.
        tails: Points beyond them.
        unfit_mass: The share of the target that lies in tails where chains would stick.
    """

    fit: Fit
    ensemble: Ensemble
    points: Points
    divergence: float
    tails: Tails | None
    unfit_mass: float


def improve(chains: ChainRunner, stream: Stream, kernel: KineticLangevin, first: Round) -> Round:
    """Refit and explore while that pays. A map that does much worse than the last is dropped."""
    best = last = first
    for index in range(_MOST_ROUNDS):
        is_smooth = best.divergence < _SLIGHT_DIVERGENCE and best.unfit_mass < _SLIGHT_MASS
        is_sparse = best.fit.map.triangle is not None
        if is_smooth and (is_sparse or best.ensemble.step_size > 0.8 * CAUTIOUS_STEP):
            break
        source, tails = stream.child(index), last.tails and last.tails.points
        if is_sparse:
            fit = finish(best.fit.map, last.points, tails)
        else:
            generator = source.child("fit").generator()
            fit = fit_map(chains.density, generator, last.points, tails, best.fit)
        if fit is None:
            break
        last = explore(chains, source, kernel, fit, last.ensemble)
        in_bulk, in_tails = _gains(best, last)
        # A later map has seen more of the target, so it wins unless it is clearly worse.
        is_close = last.divergence < _MOST_GROWTH * (best.divergence + _SLIGHT_DIVERGENCE)
        best = last if is_close and in_bulk + in_tails > -_LEAST_GAIN else best
        # The first tails come from a rough map, so one round on them may show no gain yet.
        may_stop = index or is_sparse or (best is last and best.unfit_mass < _SLIGHT_MASS)
        if max(in_bulk, in_tails) < _LEAST_GAIN and may_stop:
            break
    return best


def _gains(earlier: Round, later: Round) -> tuple[float, float]:
    """The logs of the factors by which the bulk and the tails improved.

    The bulk improves if the divergence falls or the step size rises. The tails' figure is rougher,
    so it counts for half.
    """
    closer = (earlier.divergence + _SLIGHT_DIVERGENCE) / (later.divergence + _SLIGHT_DIVERGENCE)
    longer = later.ensemble.step_size / earlier.ensemble.step_size
    freer = (earlier.unfit_mass + _SLIGHT_MASS) / (later.unfit_mass + _SLIGHT_MASS)
    return math.log(max(closer, longer)), math.log(freer) / 2


def explore(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, fit: Fit, ensemble: Ensemble
) -> Round:
    """Find a step size for the map in one or two short trials, and then gather points with it."""
    mapped = reparameterized(kernel, fit.map, fit.divergence)
    step_size = float(np.clip(ensemble.step_size, _FIRST_STEP_SIZE, CAUTIOUS_STEP))
    ensemble = ensemble._replace(
        step_size=step_size, preconditioner=fit.preconditioner, own_steps=math.inf
    )
    count, dimension = ensemble.state.position.shape
    most = min(_MOST_POINTS, _MOST_NUMBERS / dimension)
    trials = [_TRIAL_STEPS] * (1 if fit.divergence < _SLIGHT_DIVERGENCE else 2)
    for index, length in enumerate([*trials, _WINDOW_STEPS]):
        num_draws = length if count * length <= most else 8 if count * 4 <= max(most, 256) else 4
        window = Window(
            length, longest_step=CAUTIOUS_STEP, largest_error=_LARGEST_ERROR, num_draws=num_draws
        )
        ensemble, seen = take_window(chains, stream.child(index), mapped, ensemble, window)
    points = Points.of(*to_host(seen.points))
    inner = points.pulled_back(fit.map)
    # These points played no part in the fit, so they judge it fairly.
    held_out, preconditioner = divergence(inner, fit.preconditioner), fit.preconditioner
    if preconditioner.dimension is not None:
        preconditioner, _ = update_preconditioner(preconditioner, *tamed(inner), 0.5)
    ensemble = ensemble._replace(preconditioner=preconditioner)
    source, unfit = stream.child("tails"), 0.0
    # A sparse map that fits the bulk has been fitted to the tails too, by its design.
    is_done = fit.map.triangle is not None and held_out < _SLIGHT_DIVERGENCE
    scales = [] if is_done else fit.scales
    tails = reach_into_tails(chains.density, source.generator(), fit.map, scales, points)
    if tails is not None:
        positions, gradients = tails.points.pulled_back(fit.map)
        excess = preconditioner.whiten(positions) + preconditioner.whiten_gradient(gradients)
        is_unfit = np.linalg.norm(excess, axis=1) > _UNFIT * force_limit_for(fit.divergence)
        unfit = float(tails.masses[is_unfit].sum())
    return Round(fit, ensemble, points, held_out, tails, unfit)
