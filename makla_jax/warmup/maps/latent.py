"""The sparse triangular map of a latent Gaussian model, fitted to Laplace's design."""

import dataclasses

import numpy as np

from makla_jax.base.pytrees import take
from makla_jax.engine.density import BatchedDensity
from makla_jax.kernels.base import State
from makla_jax.kernels.transforms import Map
from makla_jax.warmup.geometry import MAX_DENSE_DIMENSION
from makla_jax.warmup.maps.design import Design, find_design
from makla_jax.warmup.maps.elimination import eliminate
from makla_jax.warmup.maps.finish import finish
from makla_jax.warmup.maps.fit import Fit
from makla_jax.warmup.maps.laplace import Newton
from makla_jax.warmup.maps.least_squares import fit_sparse_map
from makla_jax.warmup.maps.points import Points, spread
from makla_jax.warmup.maps.scales import Scales, latent_scales
from makla_jax.warmup.maps.sparsity import find_sparsity

# With more colours, the design could not afford the Hessians that it needs.
_MOST_COLORS = 256
# The draws on which the first map is finished: typical ones, and ones with the scales far out.
_NUM_DRAWS, _NUM_OUTLYING = 384, 128
# The latter lie about this far below the top of the log marginal.
_OUTLYING_DEPTH = 4.0


@dataclasses.dataclass(frozen=True, eq=False)
class Latent:
    """A map, and draws from the approximation that it makes, which can serve as chains."""

    fit: Fit
    draws: State


def fit_latent(
    density: BatchedDensity, generator: np.random.Generator, points: Points
) -> Latent | None:
    """From the chains' points. It is `None` if the target does not prove to be latent Gaussian."""
    scales = latent_scales(density, generator, points)
    # With no scales the map is linear, and in few dimensions a dense whitening does as well.
    if scales is None or not (scales.coordinates or density.layout.dimension > MAX_DENSE_DIMENSION):
        return None
    try:
        found = _approximate(density, generator, points, scales)
    except np.linalg.LinAlgError:
        return None
    if found is None:
        return None
    map, (laplace, weights) = found
    depths = laplace.log_marginals.max() - laplace.log_marginals
    outlying = (depths + 1e-9) * np.exp(-depths / _OUTLYING_DEPTH)
    rows = np.append(
        generator.choice(len(weights), _NUM_DRAWS, p=weights),
        generator.choice(len(weights), _NUM_OUTLYING, p=outlying / outlying.sum()),
    )
    inner = generator.normal(size=(len(rows), len(map.origin)))
    inner[:, scales.coordinates] = (laplace.modes - map.origin)[:, scales.coordinates][rows]
    positions = map.forward(inner).astype(density.layout.dtype)
    draws = State(positions, None, *density.evaluate(positions))
    is_finite = np.isfinite(draws.logdensity + draws.logdensity_grad.sum(axis=1))
    is_typical = np.arange(len(rows)) < _NUM_DRAWS
    if is_finite[is_typical].mean() < 0.5:
        return None
    drawn = Points.of(draws.position, draws.logdensity_grad)
    fit = finish(map, drawn.rows(is_finite & is_typical), drawn.rows(is_finite & ~is_typical))
    return fit and Latent(fit, take(draws, is_finite & is_typical))


def _approximate(
    density: BatchedDensity, generator: np.random.Generator, points: Points, found: Scales
) -> tuple[Map, Design] | None:
    """`None` if the Hessian is too dense, or Laplace's approximation cannot be found."""
    dimension, scales = density.layout.dimension, found.coordinates
    latents, widths = np.setdiff1d(np.arange(dimension), scales), 1 / spread(points.gradients)
    if not len(latents):
        return None
    # At the chain with the gentlest gradient, rounding hides the least.
    typical = points.positions[np.argmin(np.sum((points.gradients * widths) ** 2, axis=1))]
    # Chains that have not arrived have steep gradients, which alone would give too short a move.
    widths = np.minimum(np.sqrt(widths * spread(points.positions)), spread(points.positions))
    sparsity = find_sparsity(density, generator, typical, widths, latents)
    elimination = sparsity and eliminate(sparsity.neighbours)
    if sparsity is None or elimination is None:
        return None
    newton = Newton(density, generator, found, sparsity, elimination)
    design = find_design(newton, generator, points) if newton.num_colors <= _MOST_COLORS else None
    if design is None:
        return None
    return fit_sparse_map(newton, generator, design), design
