"""The compiled loop that advances a block of chains by one chunk of steps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.pytrees import array_module, pytree_dataclass, select, static
from makla_jax.base.types import Array, Count, Tree
from makla_jax.engine.loops import repeat_while
from makla_jax.engine.noise import Clock, draw_noise
from makla_jax.kernels.base import Info, Kernel, Noise, State

# The fields of `Trace` that are one number a step.
STATISTICS = ("logdensity", "acceptance_rate", "energy_error", "num_divergent")
# A chain is stuck from this many rejections in a row.
STUCK_AFTER = 32


class Counts(NamedTuple):
    """Each chain's sums over all its steps, kept or not."""

    acceptance_rate: Any
    num_divergent: Any
    num_non_finite: Any
    num_stuck: Any

    @classmethod
    def of_step(cls, info: Info, streak: Any) -> tuple[Any, Any]:
        """One step's counts, stacked along a last axis, and the runs of rejections after it."""
        xp = array_module(info.is_accepted)
        streak = xp.where(info.is_accepted, 0, xp.minimum(streak + 1, STUCK_AFTER))
        is_non_finite = info.energy_error == np.inf
        events = cls(info.acceptance_rate, info.is_divergent, is_non_finite, streak == STUCK_AFTER)
        return xp.stack(events, axis=1), streak


class ChainBatch(NamedTuple):
    state: State
    index: Any
    settings: dict[str, Any]
    total: Tree
    streak: Any


@pytree_dataclass
class ChainChunk:
    """What the chains of a chunk share.

    Attributes:
        kernel: Its `settings` are replaced by each chain's own.
        accumulator: `None`, or a callable pytree from a chain's total and new state to a total.
        key_data: The random stream.
        clock: The steps taken before this chunk.
        num_steps: The steps in it.
        thin: The steps between kept ones.
        phase: The steps since the last kept one.
        fields: Those of `Trace` to record.
        capacity: The most steps that it can keep.
        burst: As for `repeat_while`.
    """

    kernel: Kernel
    accumulator: Any
    key_data: Array
    clock: Clock
    num_steps: Count
    thin: Count
    phase: Count
    fields: tuple[str, ...] = static()
    capacity: int = static()
    burst: int = static()

    def record(self, state: State, *numbers: Array) -> dict[str, Any]:
        """One step's `fields`, from its state and the rest of its `STATISTICS`."""
        kept = {name: getattr(state, name) for name in self.fields if name not in STATISTICS}
        if set(self.fields) & set(STATISTICS):
            kept["statistics"] = array_module(*numbers).stack([state.logdensity, *numbers], axis=1)
        return kept


@pytree_dataclass
class GradientSum:
    """Accumulates each chain's gradients, whose mean is 0 under a smooth target."""

    def zero(self, state: State) -> np.ndarray:
        return np.zeros(state.position.shape, state.position.dtype)

    def __call__(self, total: jax.Array, state: State) -> jax.Array:
        return total + state.logdensity_grad


def chain_program(chunk: ChainChunk, batch: ChainBatch) -> tuple[State, Any, Any, Any, Any]:
    """Advance a block of chains by one chunk.

    Returns their states, the kept steps, their `Counts`, totals and streaks. A step's numbers are
    stacked along a last axis, since every separate array lengthens the compilation.
    """
    (width, dimension), dtype = batch.state.position.shape, batch.state.position.dtype
    shape = chunk.kernel.run_noise_shape(dimension)
    sizes = (math.prod(shape), chunk.kernel.num_uniforms)
    is_first_chunk = (chunk.clock.low | chunk.clock.high) == 0

    def step(
        settings: Any, state: State, normal: jax.Array, uniform: jax.Array, is_first: jax.Array
    ) -> Any:
        kernel = chunk.kernel.replace(**settings)
        noise = Noise(
            kernel.run_noise(normal.reshape(shape), is_first), kernel.take_uniforms(uniform)
        )
        return kernel.transition(state, noise)

    def turn(carry: Tree) -> Any:
        index, trace, before = carry
        state, counts, total, streak = before
        clock = chunk.clock.after(index)
        noise = draw_noise(chunk.key_data, batch.index, clock, sizes, dtype)
        state, info = jax.vmap(step, in_axes=(0, 0, 0, 0, None))(
            batch.settings, state, *noise, is_first_chunk & (index == 0)
        )
        events, streak = Counts.of_step(info, streak)
        counts += events
        # Every step is written, over the last one unless that was to be kept.
        slot = jax.lax.div(chunk.phase + index, chunk.thin).astype(jnp.uint32)
        # A burst may run past the end. Those steps change nothing, and go to a spare slot.
        is_due = index < chunk.num_steps
        slot = slot if chunk.burst == 1 else jnp.where(is_due, slot, chunk.capacity)
        trace = jax.tree.map(
            lambda kept, row: jax.lax.dynamic_update_index_in_dim(kept, row, slot, axis=1),
            trace,
            chunk.record(state, info.acceptance_rate, info.energy_error, counts[:, 1]),
        )
        if chunk.accumulator is not None:
            total = jax.vmap(chunk.accumulator)(total, state)
        after = state, counts, total, streak
        return index + 1, trace, after if chunk.burst == 1 else select(is_due, after, before)

    num_slots = chunk.capacity + (chunk.burst > 1)
    counts = jnp.zeros((width, len(Counts._fields)), dtype)
    trace = jax.tree.map(
        lambda row: jnp.zeros((width, num_slots, *row.shape[1:]), row.dtype),
        chunk.record(batch.state, *counts.T[:3]),
    )
    start = (jax.vmap(chunk.kernel.expand)(batch.state), counts, batch.total, batch.streak)
    _, trace, (state, counts, total, streak) = repeat_while(
        lambda carry: carry[0] < chunk.num_steps, turn, (np.int32(0), trace, start), chunk.burst
    )
    return chunk.kernel.contract(state), trace, counts, total, streak
