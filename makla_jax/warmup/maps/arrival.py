"""A short cut for chains that are slow to settle, as those of a long time series are."""

import math

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import to_host
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.geometry import MAX_DENSE_DIMENSION
from makla_jax.warmup.loop import Window, launch
from makla_jax.warmup.maps.fit import whitening
from makla_jax.warmup.maps.latent import fit_latent
from makla_jax.warmup.maps.points import Points
from makla_jax.warmup.settle import settle

# The windows that chains get before the short cut is tried. Only a dense whitening gains from more.
_WINDOWS, _DENSE_WINDOWS = 8, 16
_LOOK = Window(8, is_cold=True)
# The approximation is fitted to this share of the chains, the nearest to arriving.
_BEST_SHARE = 0.25
# Its draws stand in for chains only if it leaves less divergence than this for each coordinate.
_MOST_DIVERGENCE = 0.2
# A chain this far below the highest draw, in log density through the map, has not arrived.
_DEPTH = 12.0
# A sparse map needs no more chains than this, however many dimensions there are.
_NUM_CHAINS = 64


def settle_or_approximate(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    state: State,
    step_size: float | None,
    num_chains: int,
) -> Ensemble:
    """`settle`, unless that is slow and Laplace's approximation shows where chains would end."""
    is_dense = state.position.shape[1] <= MAX_DENSE_DIMENSION
    windows = _DENSE_WINDOWS if is_dense else _WINDOWS
    first = settle(chains, stream, kernel, state, step_size, num_chains, windows)
    if first.has_settled:
        return first
    with np.errstate(all="ignore"):
        arrived = _from_approximation(chains, stream.child("approximation"), kernel, first)
    if arrived is not None:
        return arrived
    source, kernel = stream.child("longer"), first.configure(kernel)
    later = settle(chains, source, kernel, first.state, first.step_size, num_chains)
    return later._replace(
        num_steps=first.num_steps + later.num_steps,
        num_replaced=first.num_replaced + later.num_replaced,
    )


def _from_approximation(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble
) -> Ensemble | None:
    density, state = chains.density, to_host(ensemble.state)
    best = np.argsort(-state.logdensity)[: math.ceil(_BEST_SHARE * len(state.position))]
    some = ensemble._replace(state=take(state, best), own_steps=ensemble.step_size)
    trace = to_host(launch(chains, stream, kernel, some, _LOOK).trace)
    points = Points.of(trace.position, trace.logdensity_grad)
    latent = fit_latent(density, stream.child("fit").generator(), points)
    dimension = density.layout.dimension
    if latent is None or latent.fit.divergence > _MOST_DIVERGENCE * dimension:
        return None

    def heights(state: State) -> np.ndarray:
        return state.logdensity + latent.fit.map.pull_back(state.position, state.position).log_det

    # A chain that is nearly as high as any draw may be in another mode, which the pilot must see.
    is_kept = heights(state) > heights(latent.draws).max() - _DEPTH
    # Far beyond its design the map may overstate a volume, so the plain density must agree.
    is_kept &= state.logdensity > latent.draws.logdensity.min() - _DEPTH
    count = len(is_kept) if density.executor.is_accelerator else min(len(is_kept), _NUM_CHAINS)
    draws = take(
        latent.draws, np.arange(max(count - is_kept.sum(), 0)) % len(latent.draws.position)
    )
    pairs = zip(take(state, is_kept), draws, strict=True)
    joined = State(*(None if new is None else np.concatenate([old, new]) for old, new in pairs))
    preconditioner = whitening(Points.of(latent.draws.position, latent.draws.logdensity_grad))
    return ensemble._replace(
        state=joined, preconditioner=preconditioner, has_settled=True, latent=latent
    )
