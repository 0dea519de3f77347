"""The preconditioner, from the ensemble's positions and gradients.

Its aim is the geometric mean of the positions' covariance and the inverse of the gradients'
covariance, which for a normal target is the true covariance wherever the chains are.
"""

from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg

from makla_jax.base.types import Array
from makla_jax.kernels.preconditioners import Dense, LowRank, Preconditioner

# Beyond this a dense matrix costs more a step than most models do, and is hard to estimate.
MAX_DENSE_DIMENSION = 400
_RANK = 32
# Directions cost more a step than a cheap model does. From this dimension on, dropping those that
# do nothing repays another compilation. Noise alone stretches one by up to the second figure.
_DROPPING_DIMENSION, _IDLE_STRETCH = 2000, 1.25
# The most by which one update may scale a variance, before damping.
_MAX_CHANGE = 1e3
# Keeps an improper density from driving positions to overflow.
_MAX_SCALE = 1e15


def initial_preconditioner(dimension: int) -> Preconditioner:
    """The identity, in the form that it will keep, so that one program serves throughout."""
    if dimension <= MAX_DENSE_DIMENSION:
        return Dense(np.eye(dimension), np.eye(dimension))
    return LowRank(np.ones(dimension), np.eye(dimension, _RANK), np.ones(_RANK))


def update_preconditioner(
    current: Any, positions: np.ndarray, gradients: np.ndarray, weight: float
) -> tuple[Preconditioner, np.ndarray]:
    """Move by `weight` toward the estimate from samples of shape (chain, step, coordinate).

    Also returns the factors by which the estimate would scale the variances, undamped.
    """
    positions, gradients = _centered(positions), _centered(gradients)
    update = _update_dense if isinstance(current, Dense) else _update_low_rank
    with np.errstate(all="ignore"):
        return update(current, positions, gradients, weight)


def without_idle_directions(preconditioner: Preconditioner) -> Preconditioner:
    """Only the diagonal, if that is much cheaper and whitens about as well."""
    if not isinstance(preconditioner, LowRank) or preconditioner.dimension < _DROPPING_DIMENSION:
        return preconditioner
    if (np.abs(np.log(preconditioner.stretches)) > np.log(_IDLE_STRETCH)).any():
        return preconditioner
    return LowRank(preconditioner.scales, preconditioner.basis[:, :0], np.ones(0))


def misfit(preconditioner: Preconditioner, positions: np.ndarray, gradients: np.ndarray) -> float:
    """The Fisher divergence of whitened samples from a unit normal, about their own means.

    It is the mean of |z + ∇log p(z)|², and so is 0 for a normal target that is exactly whitened.
    """
    return float(misfits(preconditioner, positions, gradients).sum())


def misfits(
    preconditioner: Preconditioner, positions: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """Each whitened coordinate's term of `misfit`."""
    with np.errstate(all="ignore"):
        whitened = preconditioner.whiten(_centered(positions))
        residuals = whitened + preconditioner.whiten_gradient(_centered(gradients))
        terms = np.mean(residuals**2, axis=0)
    return np.where(np.isnan(terms), np.inf, terms)


def geometric_mean(spread: Array, forces: Array, xp: ModuleType = np) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the S that solves S `forces` S = `spread`.

    Args:
        spread: The covariance of the positions.
        forces: The covariance of the gradients, which must be positive definite.
        xp: NumPy, or `jax.numpy` under a trace.
    """
    values, vectors = xp.linalg.eigh(forces)
    root = vectors * xp.sqrt(values)
    middle, rotation = xp.linalg.eigh(root.T @ spread @ root)
    half = (vectors / xp.sqrt(values)) @ (rotation * xp.maximum(middle, 1e-24) ** 0.25)
    return xp.linalg.eigh(half @ half.T)


def _update_dense(current: Dense, positions: Any, gradients: Any, weight: float) -> Any:
    changes, axes = _fit_axes(current.whiten(positions), current.whiten_gradient(gradients))
    factor = current.factor @ (axes * changes ** (weight / 2))
    if not np.abs(factor).max() < _MAX_SCALE:
        return current, changes
    # The triangular factor of the same covariance, found without squaring its condition number.
    lower = scipy.linalg.qr(factor.T, mode="r")[0].T
    lower *= np.sign(np.diag(lower))
    return Dense(
        lower, scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
    ), changes


def _update_low_rank(current: LowRank, positions: Any, gradients: Any, weight: float) -> Any:
    ratios = _spread(positions) / _spread(gradients) / current.scales**2
    changes = _restrain(ratios, _spread(positions) / current.scales)
    scales = np.minimum(current.scales * changes ** (weight / 2), _MAX_SCALE)
    positions, gradients = positions / scales, gradients * scales
    half = len(positions) // 2
    # Wide directions show in the positions and stiff ones in the gradients. Half the chains choose
    # them and the other half measure them, so that a direction that is noise is left alone.
    directions = [_leading_directions(rows[:half], _RANK // 2) for rows in (positions, gradients)]
    basis = np.linalg.qr(np.concatenate(directions, axis=1))[0]
    variances, axes = _fit_axes(positions[half:] @ basis, gradients[half:] @ basis)
    return LowRank(scales, basis @ axes, np.sqrt(variances)), changes


def _fit_axes(positions: np.ndarray, gradients: np.ndarray) -> tuple[Any, Any]:
    """The restrained variances of the samples' geometric mean, and their axes."""
    (spread, position_size), (forces, gradient_size) = map(_covariance, (positions, gradients))
    if position_size == 0:
        return np.ones(len(spread)), np.eye(len(spread))
    variances, axes = geometric_mean(spread, forces)
    variances = np.asarray(variances) * (position_size / np.float64(gradient_size))
    return _restrain(variances, _spread(positions @ axes)), axes


def _restrain(variances: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Limit the change of whitened variances, given the positions' spreads along the same axes."""
    # Between walls the gradient may be constant, and then only the positions show the scale.
    variances = np.minimum(np.nan_to_num(variances, nan=1.0), np.maximum(4 * spreads**2, 0.1))
    return np.clip(variances, 1 / _MAX_CHANGE, _MAX_CHANGE)


def _covariance(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """A positive definite covariance of rows that were divided by their size, and that size."""
    size = float(np.abs(rows).max())
    scaled = rows / size if 0 < size < np.inf else np.zeros_like(rows)
    return scaled.T @ scaled / len(rows) + 1e-12 * np.eye(rows.shape[1]), size


def _leading_directions(rows: np.ndarray, count: int) -> np.ndarray:
    """About the first principal axes, by subspace iteration from some of the rows."""
    # Rough directions will do, and single precision halves the time.
    rows = (rows / max(np.abs(rows).max(), np.finfo(float).tiny)).astype(np.float32)
    basis = rows[:: max(len(rows) // count, 1)][:count].T
    for _ in range(6):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    return basis.astype(np.float64)


def _centered(samples: np.ndarray) -> np.ndarray:
    rows = samples.reshape(-1, samples.shape[-1]).astype(np.float64)
    return rows - rows.mean(axis=0)


def _spread(centered: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(centered**2, axis=0))
