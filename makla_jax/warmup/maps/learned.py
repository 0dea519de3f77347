"""A learned change of variables with its kernel's settings, as a result keeps it."""

import dataclasses

import numpy as np

from makla_jax.base.types import LogDensity
from makla_jax.io.registry import saved_as
from makla_jax.kernels.charted import ChartedLangevin
from makla_jax.kernels.charts import Chart
from makla_jax.kernels.kinetic import makla
from makla_jax.kernels.preconditioners import Dense, Preconditioner
from makla_jax.kernels.reparameterized import reparameterized
from makla_jax.kernels.transforms import Map

# A summary leaves out a parent whose standard deviation changes a log scale by less than this.
_NOTABLE_CHANGE = 0.1


@saved_as("reparameterization")
@dataclasses.dataclass(frozen=True, eq=False)
class Reparameterization:
    """The change of variables that the warm-up learned, and the kernel that runs inside it.

    Attributes:
        map: `map.inverse(x)` takes flat positions to the sampler's coordinates, and
            `map.forward(w)` takes them back.
        scales: The flat coordinates on which others' scales depend, the most important first.
        divergence: The Fisher divergence from a normal that was left.
        step_size: In the sampler's coordinates, as are the next two.
        friction: The rate at which the velocity is forgotten.
        preconditioner: The linear whitening inside the map.
        integrator: Its name.
    """

    map: Map
    scales: tuple[int, ...]
    divergence: float
    step_size: float
    friction: float
    preconditioner: Preconditioner
    integrator: str

    @property
    def charts(self) -> tuple[Chart, ...]:
        volume = self.preconditioner.log_volume() + self.map.basis.log_volume()
        return (Chart(np.zeros(()), self.preconditioner, volume, 0.0, self.map),)

    def kernel(self, logdensity_fn: LogDensity) -> ChartedLangevin:
        """MAKLA in the sampler's coordinates. Its states are in the user's."""
        plain = makla(
            logdensity_fn, self.step_size, self.friction, self.preconditioner, self.integrator
        )
        return reparameterized(plain, self.map, self.divergence)

    def straighten(self, positions: np.ndarray) -> np.ndarray:
        """Flat positions in the sampler's coordinates, turned to lie nearest the model's axes."""
        basis, inner = self.map.basis, self.map.inverse(positions)
        if not isinstance(basis, Dense):
            return inner
        left, _, right = np.linalg.svd(basis.inverse_factor / np.abs(basis.inverse_factor).max(0))
        return inner @ left @ right

    def rescaling(self, parent: int) -> np.ndarray:
        """By how much a standard deviation of `parent` changes each coordinate's log scale.

        The scale is that with all the other coordinates held fixed.
        """
        layer, triangle = self.map.conditionals, self.map.triangle
        if triangle is not None:
            bends = triangle.bends
            moves = np.outer([-1.0, 1.0], np.where(bends.parents == parent, bends.widths, 0))
            precisions = triangle.precisions(bends.centers + moves)
        else:
            precisions = np.exp(
                -2 * layer.evaluate(np.outer([-1.0, 1], layer.parents == parent))[1]
            )
        if isinstance(self.map.basis, Dense):
            precisions = precisions @ self.map.basis.inverse_factor**2
        return np.log(precisions[0] / precisions[1]) / 4

    def children(self, parent: int) -> list[int]:
        """The coordinates that `parent` clearly rescales, the most affected first."""
        changes = np.abs(self.rescaling(parent))
        count = np.sum(changes > max(_NOTABLE_CHANGE, changes.max() / 3))
        return np.argsort(-changes)[:count].tolist()

    def reshaped(self) -> list[int]:
        """The coordinates whose skew or tails the map changes."""
        basis, shaped = self.map.basis, np.flatnonzero(self.map.marginals.skew)
        if isinstance(basis, Dense):
            # A direction that mixes coordinates is not one of the model's.
            shaped = shaped[np.count_nonzero(basis.inverse_factor[shaped], axis=1) == 1]
        return shaped.tolist()
