"""Several modes, each with its chart, and the kernel that jumps between them."""

import dataclasses

import jax
import numpy as np

from makla_jax.base.types import LogDensity
from makla_jax.io.registry import saved_as
from makla_jax.kernels.charted import ChartedLangevin, in_charts
from makla_jax.kernels.charts import Chart, locate
from makla_jax.kernels.kinetic import makla


@saved_as("jumps")
@dataclasses.dataclass(frozen=True, eq=False)
class Jumps:
    """The modes that the warm-up found, and the settings of the kernel within them.

    Attributes:
        charts: One for each mode, the heaviest first.
        step_size: In each mode's whitened coordinates.
        friction: In the same coordinates.
        integrator: `"rotation"` or `"velocity_verlet"`.
    """

    charts: tuple[Chart, ...]
    step_size: float
    friction: float
    integrator: str

    def kernel(self, logdensity_fn: LogDensity) -> ChartedLangevin:
        """The kernel with these settings."""
        # Modes of no weight fill up to a power of two, so that few programs serve all counts.
        num_unused = (1 << (len(self.charts) - 1).bit_length()) - len(self.charts)
        unused = dataclasses.replace(self.charts[0], log_weight=-np.inf)
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *self.charts, *[unused] * num_unused)
        plain = makla(logdensity_fn, self.step_size, self.friction, None, self.integrator)
        return in_charts(plain, stacked)

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """The index of the mode of each flat position."""
        return locate(self.charts, positions)

    def describe(self) -> str:
        maps = "" if self.charts[0].map is None else ", each with a learned map"
        return f"jumps between {len(self.charts)} modes{maps}"
