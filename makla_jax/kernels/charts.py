"""A chart maps the sampler's coordinates z to the user's x.

A plain kernel has one linear chart, a mapped kernel one curved chart, and jumps have one for each
mode. Every method takes one vector under a trace, or a NumPy batch with coordinates last.
"""

import math
from collections.abc import Sequence

import numpy as np

from makla_jax.base.pytrees import array_module, inner, pytree_dataclass
from makla_jax.base.types import Array, Scalar
from makla_jax.io.registry import saved_as
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.kernels.transforms import Map

# Of the Student densities that draw the regions. With lighter tails a narrow mode would lose its
# own tails to a wide one, whose steps are too long to explore them.
DEGREES_OF_FREEDOM = 4.0


@saved_as("chart")
@pytree_dataclass
class Chart:
    """One mode's whitened coordinates, x = map(centre + Cz), and how often a jump proposes it.

    Attributes:
        centre: A flat position, before the map.
        preconditioner: The factor C.
        log_volume: log |det C|, plus the constant that the map's log determinant leaves out.
        log_weight: Up to a constant that all modes share. It affects speed and the regions, never
            the law of the draws.
        map: A learned change of variables. Either every mode has one, or none.
        force_limit: With a map, the most by which a kick's force may exceed a unit normal's.
            Where the map fits badly, the whole gradient would make every proposal overshoot, and
            a chain would stick. A kick is reversible and keeps volume whatever its force.
    """

    centre: Array
    preconditioner: Preconditioner
    log_volume: Scalar
    log_weight: Scalar
    map: Map | None = None
    force_limit: Scalar = math.inf

    def forward(self, whitened: Array) -> Array:
        position = self.centre + self.preconditioner.color(whitened)
        return position if self.map is None else self.map.forward(position)

    def pull_back(self, position: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """z, the log determinant of dx/dz, and the gradient in z of the log density of z."""
        log_det = array_module(position).zeros(position.shape[:-1], position.dtype)
        if self.map is not None:
            position, log_det, gradient = self.map.pull_back(position, gradient)
        whitened = self.preconditioner.whiten(position - self.centre)
        return whitened, self.log_volume + log_det, self.preconditioner.whiten_gradient(gradient)

    def claim(self, position: Array) -> Array:
        """The log of the weighted Student density. A point belongs to the highest claim."""
        xp = array_module(position)
        whitened, log_det, _ = self.pull_back(position, xp.zeros_like(position))
        power = (DEGREES_OF_FREEDOM + whitened.shape[-1]) / 2
        fall = power * xp.log1p(inner(whitened, whitened) / DEGREES_OF_FREEDOM)
        claim = self.log_weight - log_det - fall
        return xp.where(xp.isnan(claim), -xp.inf, claim)


def locate(charts: Sequence[Chart], positions: np.ndarray) -> np.ndarray:
    """The index of each flat position's chart, on the host."""
    if len(charts) == 1:
        return np.zeros(positions.shape[:-1], int)
    with np.errstate(all="ignore"):
        return np.argmax([chart.claim(positions) for chart in charts], axis=0)


def limit_force(whitened: Array, force: Array, limit: Scalar) -> Array:
    """The force, brought to within `limit` of one that lies between 0 and a unit normal's.

    A weaker force is left alone. Where the tails are longer than the map expects, a normal's pull
    would make every step fail.
    """
    xp, pull = array_module(whitened, force), -whitened
    mild = xp.minimum(xp.maximum(force, xp.minimum(0, pull)), xp.maximum(0, pull))
    excess = force - mild
    share = xp.minimum(1, xp.asarray(limit, excess.dtype) / xp.sqrt(inner(excess, excess)))
    return mild + share[..., None] * excess


def force_limit_for(divergence: float) -> float:
    """Ordinary points keep their whole force, and elsewhere a kick moves z by about one sd."""
    return 1 + 1.5 * math.sqrt(divergence)
