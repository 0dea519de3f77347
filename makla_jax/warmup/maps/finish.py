"""Removing the bias of Laplace's approximation from a triangular map, by the Fisher rule."""

import dataclasses

import numpy as np

from makla_jax.kernels.layers import Conditionals, Marginals
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.kernels.transforms import Map
from makla_jax.kernels.triangle import Triangle
from makla_jax.warmup.maps.conditionals import fit_conditionals
from makla_jax.warmup.maps.fit import Fit, divergence, whitening, with_tails
from makla_jax.warmup.maps.marginals import fit_marginals
from makla_jax.warmup.maps.points import Points, tamed

# One window's points may shift a coordinate by this many sds, and rescale it by this factor.
_LARGEST_SHIFT, _LARGEST_RATIO = 4.0, 3.0
# Beyond this dimension, a whitening is kept only if it leaves this share of the divergence or less.
_CHEAP_DIMENSION, _WHITENED_SHARE = 100, 0.85


def finish(map: Map, points: Points, tails: Points | None) -> Fit | None:
    """The map with its triangle recentred, and with inner layers that make the scales normal.

    It is `None` if the points are so wild that the fit fails.
    """
    assert map.triangle is not None
    few, num_typical = with_tails(points, tails)
    try:
        map = _refitted(map, few, num_typical)
        inner = few.rows(slice(num_typical)).pulled_back(map)
        preconditioner = _inner_whitening(inner)
    except (np.linalg.LinAlgError, ValueError):
        return None
    assert map.triangle is not None
    fit = Fit(
        map, map.triangle.bends.parents.tolist(), preconditioner, divergence(inner, preconditioner)
    )
    return fit if np.isfinite(fit.divergence) else None


def _inner_whitening(inner: Points) -> Preconditioner:
    """In many dimensions a whitening is dear, so it must prove itself on held-out points."""
    if inner.positions.shape[1] <= _CHEAP_DIMENSION:
        return whitening(inner)
    half = len(inner.positions) // 2
    first, second = inner.rows(slice(half)), inner.rows(slice(half, None))
    without = divergence(second, Preconditioner())
    if without > 1 and divergence(second, whitening(first)) < _WHITENED_SHARE * without:
        return whitening(inner)
    return Preconditioner()


def _refitted(map: Map, points: Points, num_typical: int) -> Map:
    assert map.triangle is not None
    dimension, scales = len(map.origin), map.triangle.bends.parents
    identity = Map.identity(dimension)
    outer = dataclasses.replace(
        map, marginals=identity.marginals, conditionals=identity.conditionals
    )
    typical = points.rows(slice(num_typical)).pulled_back(outer)
    outer = dataclasses.replace(outer, triangle=_recentered(map.triangle, typical))
    if not len(scales):
        return outer
    own = points.pulled_back(outer).columns(scales)
    among = fit_conditionals(own, list(range(len(scales))), len(scales), num_typical)
    shapes = fit_marginals(own.pulled_back(among), num_typical)
    marginals, conditionals = identity.marginals, Conditionals.identity(dimension, len(scales))
    for field in dataclasses.fields(Marginals):
        getattr(marginals, field.name)[scales] = getattr(shapes, field.name)
    for name in ("anchor", "log_scale", "offset"):
        getattr(conditionals, name)[:, scales] = getattr(among, name)
    conditionals = dataclasses.replace(
        conditionals, parents=scales, centers=among.centers, widths=among.widths
    )
    return dataclasses.replace(outer, marginals=marginals, conditionals=conditionals)


def _recentered(triangle: Triangle, inner: Points) -> Triangle:
    """Each u gets a new scale, and a shift that is linear in the parents."""
    parents = triangle.bends.parents
    lines = triangle.bends.features(inner.positions[:, parents])[:, : 1 + len(parents)]
    solver = np.linalg.pinv(lines)
    rests = tamed(Points(*(each - lines @ (solver @ each) for each in inner)))
    ratios = (np.sum(rests.positions**2, axis=0) / np.sum(rests.gradients**2, axis=0)) ** 0.25
    ratios = np.clip(np.nan_to_num(ratios, nan=1), 1 / _LARGEST_RATIO, _LARGEST_RATIO)
    aims = np.clip(inner.positions + ratios**2 * inner.gradients, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    ratios[parents], aims[:, parents] = 1, 0
    log_scale, offset = triangle.log_scale.copy(), triangle.offset.copy()
    log_scale[:, 0] += np.log(ratios)
    offset[:, : len(solver)] += (solver @ aims).T
    varying = triangle.varying / ratios[triangle.pattern.rows, None]
    return dataclasses.replace(
        triangle, log_scale=log_scale, offset=offset / ratios[:, None], varying=varying
    )
