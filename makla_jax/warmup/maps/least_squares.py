"""Fitting the triangular layer to Laplace's design, which is linear least squares."""

import dataclasses

import numpy as np
import scipy.linalg
import scipy.special

from makla_jax.kernels.layers import KNOTS
from makla_jax.kernels.sparse import Pattern, Scatter
from makla_jax.kernels.transforms import Map
from makla_jax.kernels.triangle import Bends, Squeeze, Triangle
from makla_jax.warmup.maps.design import Design
from makla_jax.warmup.maps.laplace import Newton

# Each scale has one bend this gentle, which is nearly a parabola wherever the posterior has mass.
_GENTLE = 1 / 6
# Cones for what the scales do together: so many for each scale but the first, up to a limit.
_CONES_PER_SCALE, _MOST_CONES, _CONE_SHARPNESS = 12, 36, 0.35
# A value of the scales counts in the fit as its density to this power, so that the tails count too.
# Where they are beyond the family's reach they spoil the bulk, and a higher power serves better.
_POWERS = (0.2, 0.45, 1.0)
# Fits are judged with this power, and one whose error is below the second figure is good enough.
_JUDGING_POWER, _SLIGHT_ERROR = 0.6, 0.1
# The penalty on the features' terms, which keeps them small enough for float32.
_RIDGE = 1e-6
# Entries are fitted in batches of this many, to bound the memory.
_BATCH = 4096


def fit_sparse_map(newton: Newton, generator: np.random.Generator, design: Design) -> Map:
    """A map under which all but the scales are nearly unit normals, whatever the scales are."""
    laplace, pattern, scales = design.laplace, newton.elimination.pattern, newton.scales
    origin, squeeze = design.weights @ laplace.modes, _fit_squeeze(newton, design)
    modes = laplace.modes - origin
    if squeeze is not None:
        modes = squeeze.pull_back(modes, modes).position
    # A fit is judged by how well it recovers the normals behind one draw at each value.
    normals = generator.normal(size=modes.shape)
    normals[:, scales] = 0
    draws = modes + pattern.solve(laplace.coefficients.T.copy(), (laplace.scales * normals).T).T
    shares, fits = scipy.special.softmax(_JUDGING_POWER * laplace.log_marginals), {}
    for power in _POWERS:
        triangle = _fit_triangle(pattern, scales, modes, design, power)
        layers = dataclasses.replace(Map.identity(len(origin)), triangle=triangle)
        errors = np.delete(layers.inverse(draws) - normals, scales, axis=1)
        error = np.nan_to_num(shares @ np.log1p(np.sum(errors**2, axis=1)), nan=np.inf)
        fits[error] = layers
        if error < _SLIGHT_ERROR or error > min(fits):
            break
    return dataclasses.replace(fits[min(fits)], origin=origin, squeeze=squeeze)


def _fit_triangle(
    pattern: Pattern, scales: list[int], modes: np.ndarray, design: Design, power: float
) -> Triangle:
    """By weighted least squares. The `modes` are measured from the origin of the map."""
    laplace, dimension = design.laplace, modes.shape[1]
    weights = np.exp(power * (laplace.log_marginals - laplace.log_marginals.max()))[:, None]
    bends = _place_bends(scales, modes[:, scales], design.weights, weights[:, 0])
    features = bends.features(modes[:, scales])
    regressors = weights * features
    penalty = _RIDGE * np.diag(np.arange(features.shape[1]) > 0)
    solver = np.linalg.solve(regressors.T @ regressors + penalty, regressors.T)
    log_scale = solver @ (weights * np.log(laplace.scales))
    fitted = np.exp(features @ log_scale)
    # The anchor's regressor is 1 / s, and this is the part of it that the features do not explain.
    inverse = weights / fitted
    unexplained = inverse - regressors @ (solver @ inverse)
    sizes = np.sum(unexplained**2 + _RIDGE * inverse**2, axis=0)

    def regress(values: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constant and the terms of values = constant + s · (terms · φ), in units of s."""
        typical = design.weights @ values
        targets = (values - typical) * inverse[:, owners]
        targets -= regressors @ (solver @ targets)
        constant = typical + np.sum(unexplained[:, owners] * targets, axis=0) / sizes[owners]
        return constant, (solver @ ((values - constant) * inverse[:, owners])).T

    coupling, varying = np.zeros(len(pattern.rows)), np.zeros((len(pattern.rows), len(solver)))
    rest = modes.T.copy()
    rest[scales] = 0
    for start in range(0, len(coupling), _BATCH):
        some = slice(start, start + _BATCH)
        rows, columns = pattern.rows[some], pattern.columns[some]
        coupling[some], varying[some] = regress(laplace.coefficients[:, some], rows)
        coefficients = coupling[some] + fitted[:, rows] * (features @ varying[some].T)
        Scatter(rows).add(rest, -(coefficients * modes[:, columns]).T)
    anchor = np.zeros((dimension, 1 + len(scales)))
    lines = features[:, : 1 + len(scales)]
    for start in range(0, dimension, _BATCH // 8):
        some = slice(start, start + _BATCH // 8)
        anchor[some] = _fit_anchor(rest[some], inverse[:, some].T, lines, regressors, solver)
    offset = ((rest - anchor @ lines.T) * inverse.T) @ solver.T
    return Triangle(bends, pattern, anchor, log_scale.T.copy(), offset, coupling, varying)


def _fit_anchor(
    values: np.ndarray,
    inverse: np.ndarray,
    lines: np.ndarray,
    regressors: np.ndarray,
    solver: np.ndarray,
) -> np.ndarray:
    """The part of each row of `values` that is linear in the scales, and has no factor s."""
    own = inverse[:, None] * lines.T
    unexplained = own - own @ solver.T @ regressors.T
    whole = own @ own.transpose(0, 2, 1)
    # Where s hardly varies either part would serve, and the penalty chooses this one.
    normal = unexplained @ own.transpose(0, 2, 1) + _RIDGE * whole
    return np.linalg.solve(normal, (unexplained + _RIDGE * own) @ (values * inverse)[..., None])[
        ..., 0
    ]


def _place_bends(
    scales: list[int], values: np.ndarray, masses: np.ndarray, weights: np.ndarray
) -> Bends:
    """Bends along each scale, and cones around values that lie far from each other."""
    count, centers = len(scales), masses @ values
    widths = np.sqrt(masses @ (values - centers) ** 2)
    standard, axes = (values - centers) / widths, np.eye(count)
    tips = np.zeros((0, count))
    gaps = np.ones(len(values))
    for index in range(min(_CONES_PER_SCALE * (count - 1), _MOST_CONES)):
        tips = np.vstack([tips, standard[np.argmax(gaps * weights)]])
        distances = np.linalg.norm(standard - tips[-1], axis=1)
        gaps = np.minimum(gaps, distances) if index else distances
    knots = np.vstack([*(knot * axes for knot in (*KNOTS, 0)), tips])
    sharpness = np.vstack([*[axes] * len(KNOTS), _GENTLE * axes, _CONE_SHARPNESS + 0 * tips])
    return Bends(np.array(scales, np.int32), centers, widths, knots, sharpness)


def _fit_squeeze(newton: Newton, design: Design) -> Squeeze | None:
    """What takes the sparse normal law to the whole one, at the likeliest scales."""
    if not len(newton.sums):
        return None
    best = [np.argmax(design.laplace.log_marginals)]
    scales, coefficients = design.laplace.scales[best].T, design.laplace.coefficients[best].T
    whitened = newton.whitened_sums(scales, coefficients)[..., 0]
    variances, axes = scipy.linalg.eigh(whitened @ whitened.T)
    # Turned so, the sums are independent. Each path changes one by 1, in the likeliest way.
    paths = newton.elimination.pattern.solve(coefficients, scales * (whitened.T @ axes)) / variances
    ratios = (1 + variances) ** -0.5
    shifts, unshifts = (paths * (ratios - 1)).T, (paths * (1 / ratios - 1)).T
    return Squeeze(axes.T @ newton.sums, shifts, unshifts, np.log(ratios).sum())
