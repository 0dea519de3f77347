"""A group of chains in one mode, and what their draws show of it."""

import math
from typing import NamedTuple

import numpy as np

from makla_jax.kernels.base import State
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.warmup.ensemble import Ensemble

# A basin is dropped if even a generous estimate of its share is below this.
NEGLIGIBLE_SHARE = 1e-5
# In whitened units, chains can reach this much farther out than their few draws did,
_EXTRA_RADIUS = 1.5
# and move where the gradient is this many times as long as at nine in ten of their draws.
_STEEPER = 4.0
# A top lies about d/2 above the draws in log density. Anything this much higher still is a spike.
_EXTRA_HEIGHT = 2.0


class Outline(NamedTuple):
    """Where a group's draws lie, and how much mass they stand for.

    Attributes:
        centre: A flat position.
        preconditioner: Whitens the draws.
        radius: The whitened distance from the centre that chains reach.
        steepness: The length of whitened gradient at which they still move.
        height: The highest log density that belongs to the mode.
        log_mass: The mean log density plus the entropy of a normal, less its constant (2π)^(d/2).
            Its width is the least of those that the whitening, the draws and their gradients show.
        log_mass_at_most: The same with the greatest of the three.
    """

    centre: np.ndarray
    preconditioner: Preconditioner
    radius: float
    steepness: float
    height: float
    log_mass: float
    log_mass_at_most: float

    def holds(self, points: State) -> np.ndarray:
        """Which points are like the group's own draws, so that its chains would visit them."""
        radii, slopes = _lengths(self.centre, self.preconditioner, points)
        is_low = points.logdensity <= self.height
        return (radii <= self.radius) & (slopes <= self.steepness) & is_low


class Group(NamedTuple):
    """Chains that run in one mode with a plain kernel of their own."""

    ensemble: Ensemble
    outline: Outline


def outline(
    points: State, preconditioner: Preconditioner, centre: np.ndarray | None = None
) -> Outline:
    """The outline of some draws, about their own middle unless `centre` is given."""
    dimension = points.position.shape[1]
    if centre is None:
        centre = _middle(points, preconditioner)
    radii, slopes = _lengths(centre, preconditioner, points)
    with np.errstate(all="ignore"):
        # All three variances are 1 for a whitened normal.
        variances = np.log([1, np.mean(radii**2) / dimension, dimension / np.mean(slopes**2)])
    log_mass = np.mean(points.logdensity, dtype=float) + dimension / 2 + preconditioner.log_volume()
    return Outline(
        centre,
        preconditioner,
        radius=radii.max() + _EXTRA_RADIUS,
        steepness=_STEEPER * max(np.quantile(slopes, 0.9), math.sqrt(dimension)),
        height=points.logdensity.max() + dimension / 2 + _EXTRA_HEIGHT,
        log_mass=log_mass + dimension / 2 * variances.min(),
        log_mass_at_most=log_mass + dimension / 2 * variances.max(),
    )


def _middle(points: State, preconditioner: Preconditioner) -> np.ndarray:
    """The mean, less the noise that the mean gradient reveals. For a normal that is all of it."""
    positions, gradients = (
        each.astype(float) for each in (points.position, points.logdensity_grad)
    )
    mean = positions.mean(axis=0)
    pull = preconditioner.whiten_gradient(gradients.mean(axis=0))
    # At a wall the mean gradient is not noise, so no more is taken off than noise could explain.
    most = 3 / math.sqrt(len(positions))
    return mean + preconditioner.color(np.clip(pull, -most, most))


def _lengths(
    centre: np.ndarray, preconditioner: Preconditioner, points: State
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        whitened = preconditioner.whiten(points.position.astype(float) - centre)
        forces = preconditioner.whiten_gradient(points.logdensity_grad.astype(float))
        return np.linalg.norm(whitened, axis=-1), np.linalg.norm(forces, axis=-1)
