"""From cold starts to the bulk of the target.

Each chain has its own step size, so that none is left stuck for want of a small one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import array_module, take
from makla_jax.engine.chains import ChainRunner, Trace
from makla_jax.engine.residence import portable, to_host
from makla_jax.engine.starts import refresh_velocities
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.geometry import move_preconditioner
from makla_jax.warmup.moments import Moments, take_moments
from makla_jax.warmup.step_size import LONGEST_STEP
from makla_jax.warmup.stragglers import review, typical_range

_WINDOW = 8
MAX_WINDOWS = 200
# Stillness is judged over this many windows, and stuck chains over twice as many.
_WINDOWS_PER_LOOK = 2
# Friction times step size. Falling chains must shed their energy, not overshoot with it.
_DAMPING = 0.7
# A chain's acceptance rate in a window, and the factor by which that scales its step size.
_ACCEPTANCES, _FACTORS = (0, 0.15, 0.75, 0.95, 1), (0.1, 0.4, 1, 1.5, 3)
_SHORTEST_STEP = 1e-15
_PRECONDITIONER_WEIGHT = 0.5
# The preconditioner has found its scale once no variance would change by more than this factor.
_LARGEST_CHANGE = 3
# Of the chains that go on after the first look, this share are those farthest from the others.
_OUTLYING_SHARE = 0.25
# Nobody waits for a descending chain within this many typical ranges of the median potential. It
# will arrive during the tuning, and in a funnel some always seem to be descending.
_NEAR = 1.5
_FIELDS = ("position", "logdensity_grad", "logdensity")


class _Chains(NamedTuple):
    """Each chain's state, step size, and mean potential at the last look and the last review."""

    state: State
    step_size: np.ndarray
    at_look: np.ndarray
    at_review: np.ndarray


def settle(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    state: State,
    initial_step_size: float | None,
    num_chains: int,
    max_windows: int = MAX_WINDOWS,
) -> Ensemble:
    """Run windows until the potentials stop falling and the preconditioner stops moving.

    All the starts take the first few steps. Then only `num_chains` of them go on. On an
    accelerator they stay there.
    """
    if initial_step_size is None:
        # The first step then moves no coordinate by much more than 1.
        steepest = np.abs(to_host(state.logdensity_grad)).max(axis=1).astype(np.float64)
        step_sizes = np.maximum(steepest, 4) ** -0.5
    else:
        step_sizes = np.full(len(state.position), min(initial_step_size, LONGEST_STEP))
    potentials = -to_host(state.logdensity).astype(np.float64)
    each, preconditioner = _Chains(state, step_sizes, potentials, potentials), kernel.preconditioner
    dimension, num_replaced, has_settled = state.position.shape[1], 0, False

    for count in range(1, max_windows + 1):
        source = stream.child(count)
        trial = kernel.replace(
            step_size=each.step_size,
            friction=_DAMPING / each.step_size,
            preconditioner=preconditioner,
        )
        start = refresh_velocities(source, each.state)
        run = chains.run(source, trial, start, _WINDOW, thin=1, keep=_FIELDS, stays=True)
        counts, (potentials, moments) = to_host((run.counts, _look(run.trace, preconditioner)))
        acceptance, potentials = counts.acceptance_rate / _WINDOW, potentials.astype(np.float64)
        chains.monitor.progress.report(
            "warm-up: settling",
            count * _WINDOW,
            None,
            acceptance=f"{acceptance.mean():.2f}",
            divergences=f"{counts.num_divergent.sum():.0f}",
        )
        preconditioner, changes = move_preconditioner(
            preconditioner, moments, _PRECONDITIONER_WEIGHT
        )
        # The second factor keeps the step along the stiffest direction as long as it was.
        factors = np.interp(acceptance, _ACCEPTANCES, _FACTORS)
        factors *= changes.min() ** (-_PRECONDITIONER_WEIGHT / 2)
        step_sizes = np.clip(each.step_size * factors, _SHORTEST_STEP, LONGEST_STEP)
        each = each._replace(state=run.state, step_size=step_sizes)
        if count % _WINDOWS_PER_LOOK:
            continue

        is_still = _is_still(np.median(each.at_look - potentials), changes, dimension)
        each = each._replace(at_look=potentials)
        has_settled = is_still and np.ptp(potentials) <= typical_range(dimension)
        generator = source.child("review").generator()
        if len(potentials) > num_chains:
            each = to_host(each)
            each = take(each, _choose_survivors(generator, each, num_chains))
        elif not has_settled and count % (2 * _WINDOWS_PER_LOOK) == 0:
            # Nobody can be judged against chains that are still falling themselves.
            if np.median(each.at_review - potentials) <= typical_range(dimension):
                each = to_host(each)
                verdict = review(
                    chains.density,
                    generator,
                    each.state,
                    preconditioner,
                    potentials,
                    each.at_review,
                )
                donors = generator.choice(np.flatnonzero(verdict.is_typical), len(potentials))
                each = take(each, np.where(verdict.is_stuck, donors, np.arange(len(potentials))))
                num_replaced += int(verdict.is_stuck.sum())
                is_far = potentials - np.median(potentials) > _NEAR * typical_range(dimension)
                is_late = verdict.is_descending & is_far
                has_settled = is_still and not (is_late | verdict.is_stuck).any()
            each = each._replace(at_review=each.at_look)
        if has_settled:
            break

    # These step sizes aim at an acceptance rate of 0.75, and pairs need a higher one.
    step_size = 0.6 * float(np.median(each.step_size))
    return Ensemble(
        each.state, step_size, preconditioner, count * _WINDOW, num_replaced, bool(has_settled)
    )


@portable()
def _look(trace: Trace, preconditioner: Preconditioner) -> tuple[Any, Moments]:
    """Each chain's mean potential over the window, and the moments of the better chains."""
    potentials = -trace.logdensity.astype(float).mean(axis=1)
    middle, dimension = array_module(potentials).median(potentials), trace.position.shape[-1]
    # The worst chains would swamp the gradients' covariance.
    is_good = potentials <= middle + typical_range(dimension) / 2
    samples = trace.position, trace.logdensity_grad
    return potentials, take_moments(samples, is_good, preconditioner, _PRECONDITIONER_WEIGHT)


def _is_still(fall: float, changes: np.ndarray, dimension: int) -> bool:
    # In equilibrium a potential has standard deviation √(d/2), so a small part of that is no drift.
    is_level = abs(fall) < 0.5 + 0.3 * math.sqrt(dimension / 2)
    return bool(is_level and np.abs(np.log(changes)).max() < math.log(_LARGEST_CHANGE))


def _choose_survivors(generator: np.random.Generator, each: _Chains, count: int) -> np.ndarray:
    """Mostly random chains; then, in turn, whichever lies farthest from all that are chosen.

    So a few chains that have set off for another mode are not lost.
    """
    points = each.state.position.astype(np.float64)
    points -= np.median(points, axis=0)
    points = np.clip(points / (np.median(np.abs(points), axis=0) + 1e-100), -1e100, 1e100)
    squares = (points**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * points @ points.T
    chosen = list(generator.permutation(len(points))[: round(count * (1 - _OUTLYING_SHARE))])
    while len(chosen) < count:
        nearest = distances[chosen].min(axis=0)
        nearest[chosen] = -np.inf
        chosen.append(np.argmax(nearest))
    return np.array(chosen)
