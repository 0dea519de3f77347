"""What the checks look at."""

from typing import NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.draws import Draws, Totals
from makla_jax.estimators.bounds import Mixing
from makla_jax.kernels.base import Kernel, State
from makla_jax.warmup.tuning import Tuning


class Evidence(NamedTuple):
    """A finished run, and the means to probe its model.

    Attributes:
        chains: Runs more steps, and holds the density.
        stream: The checks' own random numbers.
        kernel: The kernel that made the draws.
        tuning: Its settings.
        ensemble: Flat states spread over the target: the warmed chains, or the latest ones.
        mixing: The meeting times.
        draws: At least one for each chain.
        thin: The steps between them.
        totals: Sums over the chains' steps in equilibrium.
        epsilon: The distance that the bound claims. A fault matters if it holds a part of that.
    """

    chains: ChainRunner
    stream: Stream
    kernel: Kernel
    tuning: Tuning
    ensemble: State
    mixing: Mixing
    draws: Draws
    thin: int
    totals: Totals
    epsilon: float = 0.01

    @property
    def density(self) -> BatchedDensity:
        return self.chains.density

    @property
    def num_steps(self) -> int:
        """The steps behind `totals`, summed over the chains."""
        return self.totals.num_steps * len(self.draws.position)

    def spaced_positions(self, most: int) -> tuple[np.ndarray, int]:
        """At most that many evenly spaced draws of each chain, and the steps between them."""
        stride = -(-self.draws.position.shape[1] // most)
        return self.draws.position[:, ::stride], stride * self.thin
