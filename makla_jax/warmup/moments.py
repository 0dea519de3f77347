"""The sums over a window's samples, which are all that the preconditioner needs of them.

They are taken where the samples lie: in float64 on the host, or on an accelerator.
"""

from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.pytrees import array_module
from makla_jax.base.types import Array
from makla_jax.engine.residence import portable
from makla_jax.kernels.preconditioners import Dense, Preconditioner

# The directions of a low-rank preconditioner.
RANK = 32
# The most by which one update may scale a variance, before damping.
_MAX_CHANGE = 1e3
# Keeps an improper density from driving positions to overflow.
MAX_SCALE = 1e15


class Scatter(NamedTuple):
    """The covariance of rows that were divided by their largest entry, `size`.

    In float32 `matrix` is a square root of it, since the square would lose the narrow directions.
    """

    matrix: Array
    size: Any

    def covariance(self) -> np.ndarray:
        matrix = np.asarray(self.matrix, np.float64)
        return matrix.T @ matrix if self.matrix.dtype == np.float32 else matrix


class Moments(NamedTuple):
    """Of whitened positions and gradients. The last three are for a low-rank preconditioner.

    Attributes:
        positions: Their scatter, along the `basis` if there is one.
        gradients: Likewise.
        scales: The new diagonal.
        changes: The factors by which the samples would scale its variances, undamped.
        basis: The directions that seem widest and stiffest.
    """

    positions: Scatter
    gradients: Scatter
    scales: Any = None
    changes: Any = None
    basis: Any = None


@portable()
def take_moments(
    samples: tuple[Array, Array], is_used: Any, current: Any, weight: float
) -> Moments:
    """From positions and gradients of (chain, step, coordinate). `is_used` may mask the chains."""
    positions, gradients = (_centered(each, is_used) for each in samples)
    if isinstance(current, Dense):
        whitened = current.whiten(positions), current.whiten_gradient(gradients)
        return Moments(_scatter(whitened[0]), _scatter(whitened[1]))
    xp, spreads = array_module(positions), _spread(positions)
    changes = restrain(spreads / _spread(gradients) / current.scales**2, spreads / current.scales)
    scales = xp.minimum(current.scales * changes ** (weight / 2), MAX_SCALE)
    positions, gradients = positions / scales, gradients * scales
    half = len(positions) // 2
    # Wide directions show in the positions and stiff ones in the gradients. Half the chains choose
    # them and the other half measure them, so that a direction that is noise is left alone.
    directions = [_leading_directions(rows[:half], RANK // 2) for rows in (positions, gradients)]
    basis = xp.linalg.qr(xp.concatenate(directions, axis=1))[0]
    along = positions[half:] @ basis, gradients[half:] @ basis
    return Moments(_scatter(along[0]), _scatter(along[1]), scales, changes, basis)


@portable()
def misfits(samples: tuple[Array, Array], is_used: Any, preconditioner: Preconditioner) -> Any:
    """Each whitened coordinate's term of the Fisher divergence from a unit normal.

    Their sum is the mean of |z + ∇log p(z)|², about the samples' own means. It is 0 for a normal
    target that is exactly whitened.
    """
    positions, gradients = (_centered(each, is_used) for each in samples)
    residuals = preconditioner.whiten(positions) + preconditioner.whiten_gradient(gradients)
    xp, terms = array_module(residuals), (residuals**2).mean(axis=0)
    return xp.where(xp.isnan(terms), np.inf, terms)


def restrain(variances: Array, spreads: Array) -> Any:
    """Limit the change of whitened variances, given the positions' spreads along the same axes."""
    xp = array_module(variances)
    # Between walls the gradient may be constant, and then only the positions show the scale.
    variances = xp.minimum(xp.nan_to_num(variances, nan=1.0), xp.maximum(4 * spreads**2, 0.1))
    return xp.clip(variances, 1 / _MAX_CHANGE, _MAX_CHANGE)


def _scatter(rows: Any) -> Scatter:
    xp = array_module(rows)
    size = xp.abs(rows).max()
    scaled = xp.where((size > 0) & (size < np.inf), rows / size, 0)
    if rows.dtype == np.float32:
        return Scatter(xp.linalg.qr(scaled, mode="r") / len(rows) ** 0.5, size)
    return Scatter(scaled.T @ scaled / len(rows), size)


def _leading_directions(rows: Any, count: int) -> Any:
    """About the first principal axes, by subspace iteration from some of the rows."""
    xp = array_module(rows)
    # Rough directions will do, and single precision halves the time.
    rows = (rows / xp.maximum(xp.abs(rows).max(), np.finfo(rows.dtype).tiny)).astype(np.float32)
    basis = rows[:: max(len(rows) // count, 1)][:count].T
    for _ in range(6):
        basis = xp.linalg.qr(rows.T @ (rows @ basis))[0]
    return basis.astype(float)


def _centered(samples: Any, is_used: Any) -> Any:
    """The used chains' samples, as rows about their mean."""
    xp = array_module(samples)
    if is_used is None or xp is np:
        samples = samples if is_used is None else samples[is_used]
        rows = samples.reshape(-1, samples.shape[-1]).astype(float)
        return rows - rows.mean(axis=0)
    # A device needs fixed shapes. So unused rows are 0, and the rest make up for them in squares.
    mask = xp.repeat(is_used, samples.shape[1])[:, None]
    rows = samples.reshape(-1, samples.shape[-1]).astype(float)
    return xp.where(mask, rows - rows.mean(axis=0, where=mask), 0) / xp.sqrt(mask.mean())


def _spread(centered: Any) -> Any:
    return (centered**2).mean(axis=0) ** 0.5
