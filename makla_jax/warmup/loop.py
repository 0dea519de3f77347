"""The warm-up's one loop: run a window, then update the whitening and the step size from it.

Settling, tuning, each mode's chains and the probe of a neck all take these windows. They differ
only in the windows that they ask for, and in when they stop.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import array_module
from makla_jax.engine.chains import ChainRun, ChainRunner, Trace, recording_runner
from makla_jax.engine.residence import portable, to_host
from makla_jax.engine.starts import refresh_velocities
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup import step_size as rules
from makla_jax.warmup.ensemble import Ensemble, typical_range
from makla_jax.warmup.geometry import move_preconditioner
from makla_jax.warmup.moments import misfits, take_moments

# A preconditioner has found its scale once no variance would change by more than this factor.
_LARGEST_CHANGE = 3
# A chain that accepts less than this is stuck. If more than a few are, the step size is to blame.
_LEAST_ACCEPTANCE, _MOST_STUCK_SHARE = 0.05, 0.1
# How far the preconditioner moves to each window's estimate. The falling weights average out noise.
_WEIGHTS = (1.0, 0.7, 0.5, 0.4, 0.3, 0.3)
# Likewise for the step size, once the preconditioner is fixed.
_RATES = (1.0, 0.8, 0.6, 0.5, 0.4)
# A window covers this much time in whitened units, so that its draws are nearly independent.
_WINDOW_TIME, SHORT_WINDOW, _LONGEST_WINDOW = 12.0, 16, 48
DRAWS_PER_WINDOW = 8
# Another window is worth its gradients while the last one cut the misfit by this share.
_LEAST_GAIN = 0.15
# Below this misfit in all the dimensions together, the rotation rejects next to nothing.
NEGLIGIBLE_MISFIT = 0.1
# The step size is done when a window changes its log by less than this.
_STEP_SIZE_TOLERANCE = 0.1


class Window(NamedTuple):
    """What to run, and how much to learn from it.

    Attributes:
        length: Its steps, a multiple of `num_draws`.
        weight: How far the preconditioner moves to the window's estimate. With a map it must be 0.
        rate: Likewise for the log of the shared step size.
        is_cold: Whether the chains are still far from equilibrium, so that each needs a step size
            of its own.
        longest_step: The limit of the step sizes.
        largest_error: Larger energy errors count as this much.
        num_draws: The steps that are kept.
    """

    length: int
    weight: float = 0.0
    rate: float = 1.0
    is_cold: bool = False
    longest_step: float = rules.LONGEST_STEP
    largest_error: float = math.inf
    num_draws: int = DRAWS_PER_WINDOW


class Seen(NamedTuple):
    """What a window showed.

    Attributes:
        run: Its draws and totals, which may be on an accelerator.
        is_used: The chains from which it learned.
        potentials: Each chain's mean.
        is_still: Whether the preconditioner hardly moved.
        misfit: How far the target looked from a normal, as whitened before this window.
        excess: How far the log step size was above what suits the window.
    """

    run: ChainRun
    is_used: np.ndarray
    potentials: np.ndarray
    is_still: bool
    misfit: float
    excess: float

    @property
    def points(self) -> tuple[Any, Any]:
        """The positions and the gradients, as (chain, draw, coordinate)."""
        return self.run.trace.position, self.run.trace.logdensity_grad


def take_window(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble, window: Window
) -> tuple[Ensemble, Seen]:
    """`launch` and then `update`, which on an accelerator is one round trip."""
    ensemble, seen = update(ensemble, launch(chains, stream, kernel, ensemble, window), window)
    phase = "warm-up: settling" if window.is_cold else "warm-up: tuning"
    chains.monitor.progress.report(
        phase, ensemble.num_steps, None, step=f"{ensemble.step_size:.2g}"
    )
    return ensemble, seen


def launch(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble, window: Window
) -> ChainRun:
    """Run the window. Nothing waits for an accelerator to finish it."""
    shared = math.inf if window.is_cold else ensemble.step_size
    steps = np.minimum(ensemble.own_steps, shared)
    frictions = np.where(steps < shared, rules.DAMPING / steps, rules.friction_for(steps))
    kernel = ensemble.configure(kernel).replace(step_size=steps, friction=frictions)
    state = kernel.make_state(*refresh_velocities(stream, ensemble.state))
    runner = recording_runner(chains.density, chains.monitor, kernel)
    keep = tuple(name for name in runner.fields if name not in ("acceptance_rate", "num_divergent"))
    thin = window.length // window.num_draws
    return runner.run(stream, kernel, state, window.length, thin=thin, keep=keep, stays=True)


def update(
    ensemble: Ensemble, run: ChainRun, window: Window, is_own: Any = True
) -> tuple[Ensemble, Seen]:
    """The ensemble after its window. Only the chains that `is_own` marks teach it anything."""
    acceptance, preconditioner = run.counts.acceptance_rate, ensemble.preconditioner
    looked = _look(run.trace, acceptance, is_own, preconditioner, window)
    acceptance, errors, (potentials, is_stuck, is_used, misfit, moments) = to_host(
        (acceptance, run.trace.energy_error, looked)
    )
    changes = np.ones(1)
    if window.weight:
        preconditioner, changes = move_preconditioner(preconditioner, moments, window.weight)
    is_still = bool(np.abs(np.log(changes)).max() < math.log(_LARGEST_CHANGE))
    # While the whitening moves far, the step along the stiffest direction stays as long as it was.
    stretch = 1.0 if is_still and not window.is_cold else changes.min() ** (-window.weight / 2)

    shared, excess = math.inf if window.is_cold else ensemble.step_size, 0.0
    is_careful = np.broadcast_to(ensemble.own_steps < shared, is_stuck.shape)
    own_steps = np.minimum(ensemble.own_steps, shared) * stretch
    own_steps = rules.next_own_steps(own_steps, acceptance / window.length, window.longest_step)
    if window.is_cold:
        step_size = rules.shared_step(own_steps)
    else:
        # A stuck chain repeats one piece of evidence at every step, so it counts once.
        errors = np.asarray(errors).clip(
            max=np.where(errors < np.inf, window.largest_error, np.inf)
        )
        counted = np.append(errors[is_used & ~is_careful], errors[is_stuck & ~is_careful, 0])
        excess = rules.log_excess(shared, counted) if len(counted) else 0.0
        step_size = min(shared * math.exp(-window.rate * excess) * stretch, window.longest_step)
        # A stuck chain walks out with short steps. It is not replaced, so no region is lost.
        own_steps = np.where(is_stuck | is_careful & (own_steps < shared), own_steps, np.inf)
    ensemble = ensemble._replace(
        state=run.state,
        step_size=float(step_size),
        preconditioner=preconditioner,
        num_steps=ensemble.num_steps + window.length,
        own_steps=own_steps,
    )
    return ensemble, Seen(run, is_used, potentials.astype(float), is_still, float(misfit), excess)


@portable(4)
def _look(trace: Trace, num_accepted: Any, is_own: Any, preconditioner: Any, window: Window) -> Any:
    potentials = -trace.logdensity.astype(float).mean(axis=1)
    is_stuck = num_accepted < _LEAST_ACCEPTANCE * window.length
    is_stuck &= is_stuck.mean() <= _MOST_STUCK_SHARE
    # The gradients of stuck chains, and of those that are still far out, would swamp the others'.
    is_used = ~is_stuck & is_own
    if window.is_cold:
        middle = array_module(potentials).median(potentials)
        is_used = potentials <= middle + typical_range(trace.position.shape[-1]) / 2
    if not window.weight:
        return potentials, is_stuck, is_used, np.inf, None
    points = trace.position, trace.logdensity_grad
    # These draws played no part in the preconditioner, so they judge it fairly.
    misfit = np.inf if window.is_cold else misfits(points, is_used, preconditioner).sum()
    moments = take_moments(points, is_used, preconditioner, window.weight)
    return potentials, is_stuck, is_used, misfit, moments


def tune_preconditioner(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble
) -> tuple[Ensemble, Seen]:
    """Update the preconditioner, and the step size with it, while that pays."""
    earlier = math.inf
    for index, weight in enumerate(_WEIGHTS):
        length = np.clip(_WINDOW_TIME / ensemble.step_size, SHORT_WINDOW, _LONGEST_WINDOW)
        window = Window(DRAWS_PER_WINDOW * round(length / DRAWS_PER_WINDOW), weight)
        ensemble, seen = take_window(chains, stream.child(index), kernel, ensemble, window)
        if not NEGLIGIBLE_MISFIT < seen.misfit < (1 - _LEAST_GAIN) * earlier:
            break
        earlier = seen.misfit
    return ensemble, seen


def tune_step_size(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble, longest: float
) -> Ensemble:
    """Update the step size alone, until it stays put and every chain can take it."""
    ensemble = ensemble._replace(step_size=min(ensemble.step_size, longest))
    for index, rate in enumerate(_RATES):
        window = Window(SHORT_WINDOW, rate=rate, longest_step=longest, num_draws=SHORT_WINDOW)
        earlier = ensemble.step_size
        ensemble, _ = take_window(chains, stream.child(index), kernel, ensemble, window)
        is_free = np.isinf(ensemble.own_steps).all()
        if is_free and abs(math.log(ensemble.step_size / earlier)) < _STEP_SIZE_TOLERANCE:
            break
    return ensemble


def draws_of(run: ChainRun) -> State:
    """A window's draws as states without velocities, of shape (chain, draw)."""
    return State(run.trace.position, None, run.trace.logdensity, run.trace.logdensity_grad)
