"""The warm-up's chains: how many there are, and the settings of their kernel."""

import math
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.engine.density import LANES, BatchedDensity
from makla_jax.engine.residence import take_rows
from makla_jax.engine.starts import StartLaw, refresh_velocities
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.warmup.step_size import friction_for
from makla_jax.warmup.tuning import Tuning

# This many starts are always tried, so that a basin to which 1% of them lead is likely to be seen.
MOST_CHAINS = 256
# Fewer would leave the pilot too few pairs to foresee the slowest meetings.
_USUAL_CHAINS, _FEWEST_CHAINS = 64, 32
# From this many operations a gradient, the warm-up takes longer than its compilation.
_COSTLY_GRADIENT = 2e5
# From here on the preconditioner is nearly all diagonal, which few chains estimate well.
_MOSTLY_DIAGONAL = 2000


class Ensemble(NamedTuple):
    """Chains, the settings of their kernel, and what it took to bring them here.

    Attributes:
        state: The chains, flat and in the user's coordinates. They may be on an accelerator.
        step_size: In whitened coordinates.
        preconditioner: The linear whitening.
        num_steps: The steps that each chain has taken.
        num_replaced: How many times a stuck chain was replaced.
        has_settled: Whether the chains had stopped drifting.
        own_steps: Each chain's shorter step size, while it is cold or stuck. Otherwise infinite.
        latent: The `maps.latent.Latent` from which the chains were drawn, if they were.
    """

    state: State
    step_size: float
    preconditioner: Preconditioner
    num_steps: int = 0
    num_replaced: int = 0
    has_settled: bool = False
    own_steps: Any = math.inf
    latent: Any = None

    def rows(self, index: np.ndarray) -> "Ensemble":
        own_steps = np.broadcast_to(self.own_steps, len(self.state.position))[index]
        return self._replace(state=take_rows(self.state, index), own_steps=own_steps)

    def freeze(self, integrator: str) -> Tuning:
        """The settings of the plain kernel."""
        return Tuning(
            self.step_size,
            friction_for(self.step_size),
            integrator,
            self.preconditioner,
            self.num_steps,
            len(self.state.position),
            self.num_replaced,
            self.has_settled,
        )

    def configure(self, kernel: KineticLangevin) -> KineticLangevin:
        return kernel.replace(
            step_size=self.step_size,
            friction=friction_for(self.step_size),
            preconditioner=self.preconditioner,
        )


def typical_range(dimension: int) -> float:
    """How far potentials spread within one basin: a normal's has standard deviation √(d/2)."""
    return 8 + 6 * math.sqrt(dimension / 2)


def count_chains(density: BatchedDensity) -> int:
    """As many chains as are worth their cost. On an accelerator they cost no more than one."""
    dimension = density.layout.dimension
    if density.executor.is_accelerator:
        return LANES
    if dimension > _MOSTLY_DIAGONAL:
        return _USUAL_CHAINS
    fewest = _FEWEST_CHAINS if density.cost.operations > _COSTLY_GRADIENT else _USUAL_CHAINS
    # With about a chain for each dimension, one window has enough samples to estimate a matrix.
    return int(np.clip(2 ** round(np.log2(dimension * 0.8)), fewest, MOST_CHAINS))


def some_of(state: State, most: int) -> State:
    """Evenly spaced chains, since they may be in the order of their modes."""
    return take_rows(state, slice(None, None, -(-len(state.position) // most)))


def picks(state: State) -> StartLaw:
    """Independent picks from the chains, with fresh velocities."""

    def pick(stream: Stream, count: int) -> State:
        rows = stream.child("picks").generator().integers(len(state.position), size=count)
        return refresh_velocities(stream, take_rows(state, rows))

    return pick
