"""From chains that have settled to a frozen kernel, with a learned map if it needs one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.couplings.registry import couple
from makla_jax.engine.chains import ChainRunner, recording_runner
from makla_jax.engine.pairs import PairRunner
from makla_jax.engine.residence import to_host
from makla_jax.engine.starts import refresh_velocities
from makla_jax.estimators.bounds import Mixing
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.kernels.reparameterized import reparameterized
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.geometry import MAX_DENSE_DIMENSION, without_idle_directions
from makla_jax.warmup.loop import (
    NEGLIGIBLE_MISFIT,
    Seen,
    Window,
    take_window,
    tune_preconditioner,
    tune_step_size,
)
from makla_jax.warmup.maps import rounds
from makla_jax.warmup.maps.fit import Fit, fit_map, linear_divergence, refit_map
from makla_jax.warmup.maps.latent import fit_latent
from makla_jax.warmup.maps.learned import Reparameterization
from makla_jax.warmup.maps.points import Points
from makla_jax.warmup.maps.tails import Tails, mass_out_of_reach, reach_into_tails
from makla_jax.warmup.moments import misfits
from makla_jax.warmup.pilot import run_pilot
from makla_jax.warmup.request import Request
from makla_jax.warmup.step_size import friction_for, longest_step
from makla_jax.warmup.tuning import Tuning

# The window that shows whether the target is nearly normal.
_FIRST_LOOK = Window(16, weight=1.0)
# With a longer step and a smaller misfit, a target is too nearly normal to have a neck.
_EASY_STEP_SIZE, _EASY_MISFIT = 0.55, 1.0
# In many dimensions slight misfits add up and shorten the step, but a map would cost more than it
# saves. A scale with a neck has a misfit above this, and a logistic law has 0.1.
_EASY_COORDINATE = 0.5
# A map is needed if the plain kernel cannot reach this much mass, a good part of `epsilon`.
_MOST_MASS_OUT_OF_REACH = 0.003
# A first fit must leave no more than this share of the divergence that a linear map leaves.
_PROMISING_SHARE = 0.75
# A map that leaves less than this share needs no trial against the plain kernel.
_DECISIVE_SHARE = 0.5
# Further rounds seldom cut a sparse map's divergence by more than this factor.
_MENDABLE = 1.5
# In more dimensions, a fitted map takes long and will not succeed where a sparse one has failed.
_LARGEST_FITTED = 1500
# A step through a map costs about this many plain ones.
_MAPPED_STEP_COST = 1.5
# An earlier result's map is kept while its divergence is below this multiple of what it was.
_TOLERATED_GROWTH = 1.5


class Tuned(NamedTuple):
    """A frozen kernel's settings, chains in equilibrium under it, and pairs among them.

    The chains may be on an accelerator.
    """

    tuning: Tuning
    state: State
    pilot: Mixing


class _Tuner(NamedTuple):
    """What the stages share. `kernel` keeps gradients, whichever integrator was requested."""

    chains: ChainRunner
    stream: Stream
    kernel: KineticLangevin
    request: Request

    def pilot(self, name: str, tuning: Tuning, state: State, limit: float = np.inf) -> Tuned:
        limit = int(min(limit, self.request.max_steps))
        return try_out(self.chains, self.stream.child(name), tuning, state, limit)

    def step_size(
        self, name: str, kernel: KineticLangevin, ensemble: Ensemble, misfit: float
    ) -> Ensemble:
        kernel = kernel.replace(integrator=self.request.integrator)
        longest = longest_step(misfit, self.request.integrator)
        return tune_step_size(self.chains, self.stream.child(name), kernel, ensemble, longest)


def try_out(
    chains: ChainRunner, stream: Stream, tuning: Tuning, state: State, max_steps: int
) -> Tuned:
    """A frozen kernel with its pilot."""
    kernel = tuning.kernel(chains.density.traced)
    runner = recording_runner(chains.density, chains.monitor, kernel)
    state = kernel.make_state(*refresh_velocities(stream, state))
    PairRunner(chains.density, couple(kernel)).prepare(state)
    return Tuned(tuning, state, run_pilot(runner, stream, kernel, state, max_steps))


def tune(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    ensemble: Ensemble,
    request: Request,
) -> Tuned:
    """A sparse map if the target is latent Gaussian, and else a plain kernel or a fitted map."""
    tuner = _Tuner(chains, stream, kernel, request)
    may_map = request.reparameterize is not False
    earlier = request.warm_start.tuning.transform if request.warm_start else None
    ensemble, seen = take_window(chains, stream.child("first look"), kernel, ensemble, _FIRST_LOOK)
    if may_map and isinstance(earlier, Reparameterization):
        learned = _from_earlier(tuner, ensemble, earlier)
        return _with_map(tuner, ensemble.freeze(request.integrator), learned, is_needed=True)
    is_curved = may_map and (request.reparameterize or not _looks_normal(ensemble, seen))
    sparse = _from_laplace(tuner, ensemble, _points(seen)) if is_curved else None
    if sparse is None:
        return _without_laplace(tuner, ensemble, seen)
    first = _with_map(tuner, ensemble.freeze(request.integrator), sparse, is_needed=True)
    if not first.pilot.num_unmet or chains.density.layout.dimension > _LARGEST_FITTED:
        return first
    second = _without_laplace(tuner._replace(stream=stream.child("again")), ensemble, seen)
    return first if second.pilot.num_unmet else second


def _without_laplace(tuner: _Tuner, ensemble: Ensemble, seen: Seen) -> Tuned:
    """A plain kernel, or if that cannot reach a neck or is slow, a map fitted to its chains."""
    chains, stream, kernel, request = tuner
    density, may_map = chains.density, request.reparameterize is not False
    if seen.misfit > NEGLIGIBLE_MISFIT:
        source = stream.child("preconditioner")
        ensemble, seen = tune_preconditioner(chains, source, kernel, ensemble)
    cheaper = ensemble._replace(preconditioner=without_idle_directions(ensemble.preconditioner))
    plain = tuner.step_size("step size", kernel, cheaper, seen.misfit)
    ensemble, tuning = (
        ensemble._replace(num_steps=plain.num_steps),
        plain.freeze(request.integrator),
    )
    is_easy = _looks_normal(ensemble, seen) and (
        plain.step_size > _EASY_STEP_SIZE or density.layout.dimension > MAX_DENSE_DIMENSION
    )
    if not may_map or (is_easy and not request.reparameterize):
        return tuner.pilot("pilot", tuning, plain.state)

    points = _points(seen)
    generator = stream.child("fit").generator()
    with np.errstate(all="ignore"):
        fit = fit_map(density, generator, points)
        if fit is None:
            return tuner.pilot("pilot", tuning, plain.state)
        tails = reach_into_tails(density, generator, fit.map, fit.scales, points)
        is_promising = fit.divergence < _PROMISING_SHARE * linear_divergence(points)
    is_needed = request.reparameterize or _has_neck(tuner, plain, tails)
    if not (is_needed or is_promising):
        trial = tuner.pilot("pilot", tuning, plain.state)
        if not trial.pilot.num_unmet:
            return trial
    return _with_map(tuner, tuning, _from_fit(tuner, ensemble, fit, points, tails), is_needed)


def _points(seen: Seen) -> Points:
    return Points.of(*take(to_host(seen.points), seen.is_used))


def _looks_normal(ensemble: Ensemble, seen: Seen) -> bool:
    if seen.misfit < _EASY_MISFIT or ensemble.state.position.shape[1] <= MAX_DENSE_DIMENSION:
        return seen.misfit < _EASY_MISFIT
    return worst_coordinate(seen, ensemble.preconditioner) < _EASY_COORDINATE


def worst_coordinate(seen: Seen, preconditioner: Preconditioner) -> float:
    """The largest term of the misfit that both halves of the chains show.

    Among thousands of coordinates there is always one in which a single chain is far out.
    """
    is_early = np.cumsum(seen.is_used) <= seen.is_used.sum() / 2
    masks = seen.is_used & is_early, seen.is_used & ~is_early
    halves = to_host([misfits(seen.points, mask, preconditioner) for mask in masks])
    return float(np.minimum(*halves).max())


def _has_neck(tuner: _Tuner, plain: Ensemble, tails: Tails | None) -> bool:
    if tails is None:
        return False
    source, kernel = tuner.stream.child("neck"), plain.configure(tuner.kernel)
    return mass_out_of_reach(tuner.chains, source, kernel, tails) > _MOST_MASS_OUT_OF_REACH


def _from_laplace(tuner: _Tuner, ensemble: Ensemble, points: Points) -> rounds.Round | None:
    """A sparse map, unless it does little better than a linear one."""
    chains, stream, kernel, _ = tuner
    with np.errstate(all="ignore"):
        most = _DECISIVE_SHARE * linear_divergence(points)
        # Any map that brought the chains here was found from worse points, so it comes second.
        for name in ("laplace", "arrival"):
            source, latent = stream.child(name), ensemble.latent
            if name == "laplace":
                latent = fit_latent(chains.density, source.child("fit").generator(), points)
            if latent is None or not latent.fit.divergence < most:
                continue
            first = rounds.explore(chains, source.child("first"), kernel, latent.fit, ensemble)
            if first.divergence < _MENDABLE * most:
                learned = rounds.improve(chains, source.child("rounds"), kernel, first)
                if learned.divergence < most:
                    return learned
    return None


def _from_fit(
    tuner: _Tuner, ensemble: Ensemble, fit: Fit, points: Points, tails: Tails | None
) -> rounds.Round:
    chains, stream, kernel, _ = tuner
    with np.errstate(all="ignore"):
        if tails is not None:
            fit = refit_map(points, tails.points, fit)
        first = rounds.explore(chains, stream.child("first round"), kernel, fit, ensemble)
        return rounds.improve(chains, stream.child("rounds"), kernel, first)


def _from_earlier(tuner: _Tuner, ensemble: Ensemble, earlier: Reparameterization) -> rounds.Round:
    chains, stream, kernel, _ = tuner
    fit = Fit(earlier.map, list(earlier.scales), earlier.preconditioner, earlier.divergence)
    ensemble = ensemble._replace(step_size=earlier.step_size)
    with np.errstate(all="ignore"):
        first = rounds.explore(chains, stream.child("first round"), kernel, fit, ensemble)
        if first.divergence < _TOLERATED_GROWTH * earlier.divergence:
            return first
        renewed = _from_laplace(tuner, first.ensemble, first.points)
        return renewed or rounds.improve(chains, stream.child("rounds"), kernel, first)


def _with_map(tuner: _Tuner, tuning: Tuning, learned: rounds.Round, is_needed: bool) -> Tuned:
    """Freeze the map. Unless it `is_needed`, keep it only if pairs meet sooner for their cost."""
    fit, last, integrator = learned.fit, learned.ensemble, tuner.request.integrator
    if integrator != tuner.kernel.integrator:
        inner = reparameterized(tuner.kernel, fit.map, learned.divergence)
        last = tuner.step_size("mapped step size", inner, last, np.inf)
    step_size = min(last.step_size, longest_step(np.inf, integrator))
    transform = Reparameterization(
        fit.map,
        tuple(fit.scales),
        learned.divergence,
        step_size,
        friction_for(step_size),
        last.preconditioner,
        integrator,
    )
    tuning = dataclasses.replace(tuning, num_steps=last.num_steps)
    with_map = dataclasses.replace(tuning, transform=transform)
    mapped = tuner.pilot("mapped pilot", with_map, last.state)
    with np.errstate(all="ignore"):
        if is_needed or learned.divergence < _DECISIVE_SHARE * linear_divergence(learned.points):
            return mapped
    # The plain kernel starts where the map took the chains, so it too must cope with any neck.
    times = _MAPPED_STEP_COST * mapped.pilot.meeting_times
    rival = tuner.pilot("rival pilot", tuning, last.state, times.max())
    return rival if rival.pilot.meeting_times.mean() < times.mean() else mapped
