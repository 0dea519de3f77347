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
from makla_jax.warmup.moments import MAX_SCALE, RANK, Moments, misfits, restrain, take_moments

# Beyond this a dense matrix costs more a step than most models do, and is hard to estimate.
MAX_DENSE_DIMENSION = 400
# Directions cost more a step than a cheap model does. From this dimension on, dropping those that
# do nothing repays another compilation. Noise alone stretches one by up to the second figure.
_DROPPING_DIMENSION, _IDLE_STRETCH = 2000, 1.25
# Makes a covariance of rows no larger than 1 positive definite.
_RIDGE = 1e-12


def initial_preconditioner(dimension: int) -> Preconditioner:
    """The identity, in the form that it will keep, so that one program serves throughout."""
    if dimension <= MAX_DENSE_DIMENSION:
        return Dense(np.eye(dimension), np.eye(dimension))
    return LowRank(np.ones(dimension), np.eye(dimension, RANK), np.ones(RANK))


def update_preconditioner(
    current: Preconditioner, positions: np.ndarray, gradients: np.ndarray, weight: float
) -> tuple[Preconditioner, np.ndarray]:
    """`move_preconditioner`, from samples on the host, of shape (chain, step, coordinate)."""
    moments = take_moments((positions, gradients), None, current, weight)
    return move_preconditioner(current, moments, weight)


def move_preconditioner(
    current: Preconditioner, moments: Moments, weight: float, least_spread: float = 0.0
) -> tuple[Preconditioner, np.ndarray]:
    """Move by `weight` toward the estimate. The small factorisations need the host's float64.

    Also returns the factors by which the estimate would scale the variances, undamped. A variance
    grows only as far as the whitened positions spread, or are known to by `least_spread`.
    """
    with np.errstate(all="ignore"):
        variances, axes = _fit_axes(moments, least_spread)
        if isinstance(current, Dense):
            return _stretched(current, axes * variances ** (weight / 2)), variances
        scales, changes, basis = (np.asarray(each, np.float64) for each in moments[2:])
        moved = LowRank(scales, basis @ axes, np.sqrt(variances))
    # In float32, the squares of gradients far out in the tails may have overflowed.
    return moved if np.isfinite(moved.basis).all() else current, changes


def without_idle_directions(preconditioner: Preconditioner) -> Preconditioner:
    """Only the diagonal, if that is much cheaper and whitens about as well."""
    if not isinstance(preconditioner, LowRank) or preconditioner.dimension < _DROPPING_DIMENSION:
        return preconditioner
    if (np.abs(np.log(preconditioner.stretches)) > np.log(_IDLE_STRETCH)).any():
        return preconditioner
    return LowRank(preconditioner.scales, preconditioner.basis[:, :0], np.ones(0))


def misfit(preconditioner: Preconditioner, positions: np.ndarray, gradients: np.ndarray) -> float:
    """The Fisher divergence of whitened samples on the host from a unit normal."""
    return float(misfits((positions, gradients), None, preconditioner).sum())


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


def _stretched(current: Dense, stretch: np.ndarray) -> Dense:
    factor = current.factor @ stretch
    if not np.abs(factor).max() < MAX_SCALE:
        return current
    # The triangular factor of the same covariance, found without squaring its condition number.
    lower = scipy.linalg.qr(factor.T, mode="r")[0].T
    lower *= np.sign(np.diag(lower))
    return Dense(lower, scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True))


def _fit_axes(moments: Moments, least_spread: float) -> tuple[Any, Any]:
    """The restrained variances of the samples' geometric mean, and their axes."""
    spread, forces = moments.positions.covariance(), moments.gradients.covariance()
    size, identity = np.float64(moments.positions.size), np.eye(len(spread))
    if size == 0:
        return np.ones(len(spread)), identity
    variances, axes = geometric_mean(spread + _RIDGE * identity, forces + _RIDGE * identity)
    variances = np.asarray(variances) * (size / np.float64(moments.gradients.size))
    spreads = np.nan_to_num(
        size * np.sqrt(np.abs(np.sum(axes * (spread @ axes), axis=0))), nan=np.inf
    )
    return restrain(variances, np.maximum(spreads, least_spread)), axes
