"""What the warm-up chose."""

import dataclasses
from typing import Protocol

import numpy as np

from makla_jax.base.types import LogDensity
from makla_jax.io.registry import saved_as
from makla_jax.kernels.charts import Chart
from makla_jax.kernels.kinetic import KineticLangevin, makla
from makla_jax.kernels.preconditioners import Preconditioner


class Transform(Protocol):
    """A learned change of variables or a set of modes, with its inner kernel's settings."""

    @property
    def charts(self) -> tuple[Chart, ...]: ...

    def kernel(self, logdensity_fn: LogDensity) -> KineticLangevin: ...


@saved_as("tuning")
@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The frozen kernel's settings, and what the warm-up did to find them.

    Attributes:
        step_size: In whitened coordinates.
        friction: In whitened coordinates.
        integrator: Its name.
        preconditioner: `makla` takes it as `inverse_mass_matrix`.
        num_steps: The steps that each chain of the warm-up took.
        num_chains: The chains of the warm-up.
        num_replaced: How many times one was stuck where there is negligible mass, and was
            replaced by a copy of another.
        has_settled: Whether the chains had stopped drifting when the warm-up ended.
        transform: `None`, or the change of variables or the modes that wrap the kernel. The
            settings above are always those of a plain kernel on the user's own density.
        num_scouts: The starts from which the search for modes climbed.
        num_basins: The local modes that it found, those of negligible mass included.
    """

    step_size: float
    friction: float
    integrator: str
    preconditioner: Preconditioner
    num_steps: int
    num_chains: int
    num_replaced: int
    has_settled: bool
    transform: Transform | None = None
    num_scouts: int = 0
    num_basins: int = 0

    @property
    def charts(self) -> tuple[Chart, ...]:
        """The sampler's coordinates in each mode. A single chart is centred at 0."""
        if self.transform is not None:
            return self.transform.charts
        return (Chart(np.zeros(()), self.preconditioner, self.preconditioner.log_volume(), 0.0),)

    def kernel(self, logdensity_fn: LogDensity) -> KineticLangevin:
        """The kernel that made the draws."""
        if self.transform is not None:
            return self.transform.kernel(logdensity_fn)
        return makla(
            logdensity_fn, self.step_size, self.friction, self.preconditioner, self.integrator
        )
