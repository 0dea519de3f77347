"""From fitted modes to a frozen kernel with jumps, its starts and its pilot."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import concatenate
from makla_jax.kernels.base import State
from makla_jax.kernels.jumps import Jumps
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.loop import DRAWS_PER_WINDOW
from makla_jax.warmup.modes.curved import learn_maps
from makla_jax.warmup.modes.fit import Fit, are_heavy, make_charts, shares
from makla_jax.warmup.request import Request
from makla_jax.warmup.step_size import friction_for, longest_step
from makla_jax.warmup.tune import Tuned, try_out

# However light a mode looks, this many starts lie in it. If jumps cannot leave it, pairs then fail
# to meet; and if they can, they also enter it as often as its mass requires.
_FEWEST_STARTS = 4
# A mode's few windows show little of its stiffest parts. In many dimensions the energy errors there
# add up and hold chains, so the step is shortened by a factor.
_DIMENSIONS, _CAUTIONS = (4, 32), (1.0, 0.7)
# Draws that fell in a region that does not suit them are tried as starts from this share on.
_MOST_MISPLACED = 1e-3


def with_jumps(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, fit: Fit, request: Request
) -> Iterator[Tuned]:
    """Kernels that jump between the modes of `fit`: with maps if they need them, and without."""
    if curved := learn_maps(chains, stream.child("maps"), kernel, fit, request):
        yield _try(chains, stream.child("with maps"), *curved, request)
    step_sizes = np.array([group.ensemble.step_size for group in fit.groups])
    caution = np.interp(chains.density.layout.dimension, _DIMENSIONS, _CAUTIONS)
    step_size = float(caution * step_sizes[are_heavy(fit.groups)].min())
    step_size = min(step_size, longest_step(np.inf, kernel.integrator))
    jumps = Jumps(make_charts(fit.groups), step_size, friction_for(step_size), kernel.integrator)
    yield _try(chains, stream, fit, jumps, request)


def _try(chains: ChainRunner, stream: Stream, fit: Fit, jumps: Jumps, request: Request) -> Tuned:
    ensembles = [group.ensemble for group in fit.groups]
    tuning = dataclasses.replace(
        ensembles[0].freeze(jumps.integrator),
        num_chains=sum(len(each.state.position) for each in ensembles),
        has_settled=all(each.has_settled for each in ensembles),
        transform=jumps,
    )
    state = spread_starts(stream.child("starts"), fit)
    return try_out(chains, stream.child("pilot"), tuning, state, request.max_steps)


def spread_starts(stream: Stream, fit: Fit) -> State:
    """Chains from every mode by its weight, and from wherever a mode may lose mass to another.

    Their number is a multiple of a group's, so that it needs no new program.
    """
    generator, weights, parts = stream.generator(), shares(fit.groups), []
    states = [group.ensemble.state._replace(velocity=None) for group in fit.groups]
    count = len(states[0].position)
    for state, misplaced, weight in zip(states, fit.misplaced, weights, strict=True):
        parts.append(take(state, generator.choice(count, _FEWEST_STARTS, replace=False)))
        if weight * len(misplaced.position) > _MOST_MISPLACED * DRAWS_PER_WINDOW * count:
            parts.append(take(misplaced, generator.choice(len(misplaced.position), _FEWEST_STARTS)))
    num_sure = _FEWEST_STARTS * len(parts)
    total = count * -(-2 * num_sure // count)
    for state, share in zip(states, generator.multinomial(total - num_sure, weights), strict=True):
        parts.append(take(state, np.resize(generator.permutation(count), share)))
    return concatenate(parts, 0)
