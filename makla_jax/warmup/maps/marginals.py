"""Fitting each coordinate's skew and tails, by the same Fisher divergence as the conditionals."""

import numpy as np

from makla_jax.kernels.layers import Marginals
from makla_jax.warmup.maps.points import Points, standardized

_NUM_ITERATIONS = 8
# A coordinate keeps its shape unless a cubic explains this much of its gradient, in both halves.
_LEAST_GAIN = 0.01
# The limits of the location, log scale, skew and log power. Tails much lighter than a normal's
# would become walls wherever the target's are not.
_LOWER = np.array([-30.0, -5.0, -2.5, np.log(0.15)])
_UPPER = np.array([30.0, 5.0, 2.5, np.log(1.5)])
_DIFFERENCE = 1e-5


def fit_marginals(points: Points, num_typical: int) -> Marginals:
    """The identity, but for the coordinates that are clearly not normal."""
    marginals = Marginals.identity(points.positions.shape[1])
    columns = np.flatnonzero(shape_gains(points.rows(slice(num_typical))) > _LEAST_GAIN)
    if len(columns):
        own, centers, scales = standardized(points.columns(columns))
        found = _as_marginals(_fit(own))
        marginals.location[columns] = centers + scales * found.location
        marginals.scale[columns] = scales * found.scale
        marginals.skew[columns], marginals.power[columns] = found.skew, found.power
    return marginals


def shape_gains(points: Points) -> np.ndarray:
    """About how much of each coordinate's Fisher divergence its own skew and tails explain."""
    positions, gradients = standardized(points)[0]
    residuals = np.clip(positions + gradients, -4, 4)
    bounded = np.clip(positions / positions.std(axis=0).clip(1e-30), -3, 3)
    gains, earlier = np.zeros(positions.shape[1]), [np.ones_like(bounded)]
    for degree in (1, 2, 3):
        term = bounded * earlier[-1]
        for other in earlier:
            term = term - other * np.mean(term * other, axis=0)
        earlier.append(term / np.sqrt(np.mean(term**2, axis=0)).clip(1e-30))
        if degree > 1:
            first, second = (
                half.mean(axis=0) for half in np.array_split(earlier[-1] * residuals, 2)
            )
            gains += first * second - (first - second) ** 2 / 2
    return gains


def _as_marginals(parameters: np.ndarray) -> Marginals:
    location, log_scale, skew, log_power = parameters.T
    return Marginals(location, np.exp(log_scale), skew, np.exp(log_power))


def _fit(points: Points) -> np.ndarray:
    """Levenberg-Marquardt on a robust loss, for all the coordinates at once."""

    def residuals(parameters: np.ndarray) -> np.ndarray:
        pulled = _as_marginals(parameters).pull_back(*points)
        return pulled.position + pulled.gradient

    parameters = np.zeros((points.positions.shape[1], 4))
    damping = np.full(len(parameters), 1e-2)
    residual = residuals(parameters)
    for _ in range(_NUM_ITERATIONS):
        root = np.sqrt(1 + residual**2)
        moved = [residuals(parameters + _DIFFERENCE * unit) for unit in np.eye(4)]
        jacobian = ((np.array(moved) - residual) / _DIFFERENCE).transpose(2, 0, 1)
        weighted = jacobian / root.T[:, None] / len(residual)
        normal = weighted @ jacobian.transpose(0, 2, 1) + damping[:, None, None] * np.eye(4)
        normal[:, 1, 1] += np.mean(residual**2 / root, axis=0)
        step = np.linalg.solve(normal, weighted @ residual.T[..., None])[..., 0]
        trial = np.clip(parameters - np.clip(step, -1, 1), _LOWER, _UPPER)
        found = residuals(trial)
        is_better = np.sqrt(1 + found**2).sum(axis=0) < root.sum(axis=0)
        parameters[is_better], residual[:, is_better] = trial[is_better], found[:, is_better]
        damping *= np.where(is_better, 0.3, 20)
    return parameters
