"""The kernel with one curved chart."""

import numpy as np

from makla_jax.kernels.charted import ChartedLangevin, in_charts
from makla_jax.kernels.charts import Chart, force_limit_for
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.kernels.transforms import Map


def reparameterized(kernel: KineticLangevin, map: Map, divergence: float) -> ChartedLangevin:
    """`kernel`, with its step size and preconditioner now taken to apply to the map's w.

    `divergence` is the usual squared difference between the gradient in z and a unit normal's.
    """
    chart = Chart(np.zeros(()), Preconditioner(), 0.0, 0.0, map, force_limit_for(divergence))
    return in_charts(kernel, chart)
