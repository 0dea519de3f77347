"""One step size and preconditioner for all the chains, tuned until the estimates stop improving."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRun, ChainRunner
from makla_jax.engine.residence import portable, to_host
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.geometry import move_preconditioner
from makla_jax.warmup.moments import misfits, take_moments
from makla_jax.warmup.step_size import LONGEST_STEP, log_excess

# How far the preconditioner moves to each window's estimate. The falling weights average out noise.
_WEIGHTS = (1.0, 0.7, 0.5, 0.4, 0.3, 0.3)
_SAMPLES_PER_WINDOW = 8
# A window covers this much time in whitened units, so that its samples are nearly independent.
_WINDOW_TIME, _SHORTEST_WINDOW, _LONGEST_WINDOW = 12.0, 16, 48
# Another window is worth its gradients while the last one cut the misfit by this share.
_LEAST_GAIN = 0.15
# Below this misfit in all the dimensions together, the rotation rejects next to nothing.
_NEGLIGIBLE_MISFIT = 0.1
# The step size is done when a window would change its log by less than this.
_STEP_SIZE_TOLERANCE = 0.1
_STEP_SIZE_RATES = (1.0, 0.8, 0.6, 0.5, 0.4)
# A chain that accepts less than this is stuck. If more than a few are, the step size is to blame.
_LEAST_ACCEPTANCE, _MOST_STUCK_SHARE = 0.05, 0.1
# A stuck chain takes a few steps at each of these shares of the step size.
_FREEING_STEP_SIZES = (1 / 256, 1 / 64, 1 / 16, 1 / 4)


class Samples(NamedTuple):
    """The last window's steps, as (chain, step, coordinate), wherever they lie.

    Attributes:
        points: The positions and the gradients.
        is_free: Which chains were not stuck.
        misfit: How far the target then looked from a whitened normal.
    """

    points: tuple[Any, Any]
    is_free: np.ndarray
    misfit: float

    def worst_coordinate(self, preconditioner: Preconditioner) -> float:
        """The largest term of the misfit that both halves of the chains show.

        Among thousands of coordinates there is always one in which a single chain is far out.
        """
        is_early = np.cumsum(self.is_free) <= self.is_free.sum() / 2
        masks = self.is_free & is_early, self.is_free & ~is_early
        halves = to_host([misfits(self.points, mask, preconditioner) for mask in masks])
        return float(np.minimum(*halves).max())


def tune_preconditioner(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    ensemble: Ensemble,
) -> tuple[Ensemble, Samples]:
    """Update the preconditioner, and the step size with it, while that pays."""
    earlier = math.inf
    for index, weight in enumerate(_WEIGHTS):
        length = np.clip(_WINDOW_TIME / ensemble.step_size, _SHORTEST_WINDOW, _LONGEST_WINDOW)
        source, thin = stream.child(index), round(length / _SAMPLES_PER_WINDOW)
        run = chains.run(
            source,
            ensemble.configure(kernel),
            ensemble.state,
            thin * _SAMPLES_PER_WINDOW,
            thin=thin,
            keep=("energy_error", "position", "logdensity_grad"),
            stays=True,
        )
        points = run.trace.position, run.trace.logdensity_grad
        is_free = _are_free(run.counts.acceptance_rate, run.num_steps)
        # These samples played no part in the preconditioner, so they judge it fairly.
        terms = misfits(points, is_free, ensemble.preconditioner)
        moments = take_moments(points, is_free, ensemble.preconditioner, weight)
        is_free, terms, moments = to_host((is_free, terms, moments))
        updated, _ = move_preconditioner(ensemble.preconditioner, moments, weight)
        ensemble = _after_window(chains, source, kernel, ensemble, run, 1.0)
        ensemble, latest = ensemble._replace(preconditioner=updated), float(terms.sum())
        if latest < _NEGLIGIBLE_MISFIT or latest > (1 - _LEAST_GAIN) * earlier:
            break
        earlier = latest
    return ensemble, Samples(points, is_free, latest)


def tune_step_size(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble
) -> Ensemble:
    """Update the step size alone, until it stays put."""
    for index, rate in enumerate(_STEP_SIZE_RATES):
        source, earlier = stream.child(index), ensemble.step_size
        run = chains.run(
            source,
            ensemble.configure(kernel),
            ensemble.state,
            _SHORTEST_WINDOW,
            thin=1,
            keep=("energy_error",),
            stays=True,
        )
        ensemble = _after_window(chains, source, kernel, ensemble, run, rate)
        if abs(math.log(ensemble.step_size / earlier)) < _STEP_SIZE_TOLERANCE:
            break
    return ensemble


def _after_window(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    ensemble: Ensemble,
    run: ChainRun,
    rate: float,
) -> Ensemble:
    """The chains at the end of `run`, with the step size moved toward what it suggests."""
    counts, errors = to_host((run.counts, run.trace.energy_error))
    num_steps = ensemble.num_steps + run.num_steps
    chains.monitor.progress.report(
        "warm-up: tuning",
        num_steps,
        None,
        acceptance=f"{counts.acceptance_rate.mean() / run.num_steps:.2f}",
        divergences=f"{counts.num_divergent.sum():.0f}",
    )
    is_stuck = ~_are_free(counts.acceptance_rate, run.num_steps)
    # A stuck chain repeats one piece of evidence at every step, so it counts once.
    excess = log_excess(ensemble.step_size, np.append(errors[~is_stuck], errors[is_stuck, 0]))
    state = _free(chains, stream, kernel, ensemble._replace(state=run.state), is_stuck)
    step_size = min(ensemble.step_size * math.exp(-rate * excess), LONGEST_STEP)
    return ensemble._replace(state=state, step_size=step_size, num_steps=num_steps)


@portable()
def _are_free(num_accepted: Any, num_steps: int) -> Any:
    """All but the few chains that sit in a stiff spot, whose gradients would swamp the others'."""
    is_stuck = num_accepted < _LEAST_ACCEPTANCE * num_steps
    return ~(is_stuck & (is_stuck.mean() <= _MOST_STUCK_SHARE))


def _free(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    ensemble: Ensemble,
    is_stuck: np.ndarray,
) -> State:
    """Let the stuck chains walk out with short steps. None is replaced, so no region is lost."""
    if not is_stuck.any():
        return ensemble.state
    state = to_host(ensemble.state)
    stuck = take(state, is_stuck)
    for share in _FREEING_STEP_SIZES:
        step_size = share * ensemble.step_size
        careful = ensemble.configure(kernel).replace(step_size=step_size, friction=0.3 / step_size)
        stuck = chains.run(stream.child(f"free {share}"), careful, stuck, _SHORTEST_WINDOW).state

    def merge(everyone: np.ndarray, freed: np.ndarray) -> np.ndarray:
        everyone = everyone.copy()
        everyone[is_stuck] = freed
        return everyone

    return jax.tree.map(merge, state, stuck)
