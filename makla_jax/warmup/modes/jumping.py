"""From fitted modes to a frozen kernel with jumps, its starts and its pilot."""

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.couplings.registry import couple
from makla_jax.engine.chains import ChainRunner, recording_runner
from makla_jax.engine.pairs import PairRunner
from makla_jax.engine.starts import refresh_velocities
from makla_jax.kernels.base import State
from makla_jax.kernels.jumps import Jumps
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.modes.curved import learn_maps
from makla_jax.warmup.modes.fit import DRAWS_PER_WINDOW, Fit, join, make_charts, shares
from makla_jax.warmup.pilot import run_pilot
from makla_jax.warmup.request import Request
from makla_jax.warmup.step_size import friction_for, longest_step
from makla_jax.warmup.tune import Tuned
from makla_jax.warmup.tuning import Tuning

# However light a mode looks, this many starts lie in it. If jumps cannot leave it, pairs then fail
# to meet; and if they can, they also enter it as often as its mass requires.
_FEWEST_STARTS = 4
# A mode that is lighter than this does not shorten the step, since a jump can always leave it.
_LIGHT_SHARE = 1e-3
# A mode's few windows show little of its stiffest parts. In many dimensions the energy errors there
# add up and hold chains, so the step is shortened by a factor.
_DIMENSIONS, _CAUTIONS = (4, 32), (1.0, 0.7)
# Draws that fell in a region that does not suit them are tried as starts from this share on.
_MOST_MISPLACED = 1e-3


def tune_jumps(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, fit: Fit, request: Request
) -> Tuned:
    """Freeze the modes of `fit`, of which there are several, and try them on a pilot."""
    if curved := learn_maps(chains, stream.child("maps"), kernel, fit, request):
        tuned = _try(chains, stream.child("with maps"), kernel, *curved, request)
        if not tuned.pilot.num_unmet:
            return tuned
    step_sizes = np.array([group.ensemble.step_size for group in fit.groups])
    caution = np.interp(chains.density.layout.dimension, _DIMENSIONS, _CAUTIONS)
    step_size = float(caution * step_sizes[shares(fit.groups) >= _LIGHT_SHARE].min())
    step_size = min(step_size, longest_step(np.inf, kernel.integrator))
    jumps = Jumps(make_charts(fit.groups), step_size, friction_for(step_size), kernel.integrator)
    return _try(chains, stream, kernel, fit, jumps, request)


def _try(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    fit: Fit,
    jumps: Jumps,
    request: Request,
) -> Tuned:
    ensembles = [group.ensemble for group in fit.groups]
    heaviest = ensembles[0]
    tuning = Tuning(
        step_size=heaviest.step_size,
        friction=kernel.friction,
        integrator=kernel.integrator,
        preconditioner=heaviest.preconditioner,
        num_steps=max(each.num_steps for each in ensembles),
        num_chains=sum(len(each.state.position) for each in ensembles),
        num_replaced=max(each.num_replaced for each in ensembles),
        has_settled=all(each.has_settled for each in ensembles),
        transform=jumps,
    )
    state = spread_starts(stream.child("starts"), fit)
    jumping = jumps.kernel(chains.density.traced)
    runner = recording_runner(chains.density, chains.monitor, jumping)
    runner.prepare(jumping, state)
    PairRunner(chains.density, couple(jumping)).prepare(state)
    pilot = run_pilot(runner, stream.child("pilot"), jumping, state, request.max_steps)
    return Tuned(tuning, state, pilot)


def spread_starts(stream: Stream, fit: Fit) -> State:
    """Chains from every mode by its weight, and from wherever a mode may lose mass to another."""
    generator, parts = stream.generator(), []
    for group, misplaced, weight in zip(fit.groups, fit.misplaced, shares(fit.groups), strict=True):
        state = group.ensemble.state
        count, num_misplaced = len(state.position), len(misplaced.position)
        rows = generator.permutation(count)[: max(round(weight * count), _FEWEST_STARTS)]
        parts.append(take(state, rows))
        if weight * num_misplaced > _MOST_MISPLACED * DRAWS_PER_WINDOW * count:
            parts.append(take(misplaced, generator.choice(num_misplaced, _FEWEST_STARTS)))
    return refresh_velocities(stream, join(parts))
