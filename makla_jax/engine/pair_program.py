"""The compiled loop that advances a block of pairs by one chunk of steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from makla_jax.base.pytrees import pytree_dataclass, select, static, take
from makla_jax.base.types import Array, Tree
from makla_jax.couplings.base import Coupling, Pair, PairNoise
from makla_jax.couplings.landings import are_apart
from makla_jax.engine.loops import repeat_while
from makla_jax.engine.noise import Clock, draw_noise
from makla_jax.kernels.base import Noise, State

LONGEST_CHUNK = 128


class PairCounts(NamedTuple):
    """Each pair's sums over its coupled steps. `acceptance_rate` is the mean of its two chains'."""

    num_steps: Any
    acceptance_rate: Array
    num_divergent: Array
    num_failed_solves: Any
    num_extra_gradients: Any


class PairBatch(NamedTuple):
    """A block of pairs. Each has its own clock, and takes at most `budget` steps in a chunk."""

    pair: Pair
    index: Any
    clock: Clock
    budget: Array
    total: Tree


@pytree_dataclass
class PairChunk:
    """What the pairs of a chunk share. `accumulator` adds the stepped pair to a total."""

    coupling: Coupling
    accumulator: Any
    key_data: Array
    burst: int = static()


class _Loop(NamedTuple):
    """All the first chains and then all the second, so that the model is compiled once."""

    states: State
    has_met: Array
    memory: Tree
    total: Tree
    counts: Any
    distances: Any
    is_astray: Any


def pair_program(chunk: PairChunk, batch: PairBatch) -> tuple[Pair, Any, Any, Any, Any]:
    """Advance a block of pairs until each has met or spent its budget.

    Returns the pairs, their stacked `PairCounts`, their distances before each step, totals, and
    which pairs were said to meet although their states differed.
    """
    coupling, positions = chunk.coupling, batch.pair.first.position
    (width, dimension), dtype = positions.shape, positions.dtype
    sizes = coupling.all_noise_sizes(dimension)

    def join(first: Any, second: Any) -> Any:
        return jax.tree.map(lambda *halves: jnp.concatenate(halves), first, second)

    def split(both: Any) -> tuple[Any, Any]:
        return take(both, slice(width)), take(both, slice(width, None))

    def are_running(loop: _Loop) -> jax.Array:
        return ~loop.has_met & (loop.counts[:, 0] < batch.budget)

    def turn(loop: _Loop) -> _Loop:
        pair, taken = Pair(*split(loop.states), loop.has_met, loop.memory), loop.counts[:, 0]
        clock = batch.clock.after(taken)
        noise = PairNoise(*draw_noise(chunk.key_data, batch.index, clock, sizes, dtype))
        choice, is_moving = _choose(coupling, pair, coupling.own_noise(noise), are_running(loop))

        def step_both(first: Noise, second: Noise) -> Any:
            both = split(jax.vmap(coupling.kernel.transition)(loop.states, join(first, second)))
            ends.extend(state for state, _ in both)
            return both

        ends: list[State] = []
        stepped, info = coupling.advance(pair, choice, noise, step_both, jax.vmap)
        is_meeting = is_moving & stepped.has_met & ~pair.has_met
        # Meetings are rare, so most steps skip the comparison. There are no `ends` for an outside
        # kernel, whose coupling steps the chains itself and lands them by our own random walk.
        is_astray = jax.lax.cond(
            is_meeting.any(),
            lambda: loop.is_astray | is_meeting & (are_apart(pair[:2], ends) if ends else False),
            lambda: loop.is_astray,
        )

        distance = jnp.linalg.norm(pair.first.position - pair.second.position, axis=1)
        slot = (jnp.arange(width), jnp.where(is_moving, taken.astype(jnp.int32), LONGEST_CHUNK))
        events = PairCounts(
            is_moving,
            (info.first.acceptance_rate + info.second.acceptance_rate) / 2,
            info.first.is_divergent | info.second.is_divergent,
            info.has_failed_solve,
            info.num_extra_gradients,
        )
        moved = _Loop(
            join(stepped.first, stepped.second),
            stepped.has_met,
            stepped.memory,
            loop.total
            if chunk.accumulator is None
            else jax.vmap(chunk.accumulator)(loop.total, stepped),
            loop.counts + is_moving[:, None] * jnp.stack(events, axis=1).astype(dtype),
            loop.distances.at[slot].set(distance, mode="drop", unique_indices=True),
            is_astray,
        )
        if chunk.accumulator is None and not coupling.has_costly_steps and chunk.burst == 1:
            # Then the pairs that should stand still have met, and nobody looks at them again.
            return moved
        states = select(join(is_moving, is_moving), moved.states, loop.states)
        return _Loop(states, *select(is_moving, moved[1:], loop[1:]))

    start = _Loop(
        jax.vmap(coupling.kernel.expand)(join(batch.pair.first, batch.pair.second)),
        batch.pair.has_met,
        batch.pair.memory,
        batch.total,
        jnp.zeros((width, len(PairCounts._fields)), dtype),
        jnp.zeros((width, LONGEST_CHUNK), dtype),
        jnp.zeros(width, bool),
    )
    end = repeat_while(lambda loop: are_running(loop).any(), turn, start, chunk.burst)
    states = split(coupling.kernel.contract(end.states))
    pairs = Pair(*states, end.has_met, end.memory)
    return pairs, end.counts, end.distances, end.total, end.is_astray


def _choose(coupling: Coupling, pair: Pair, noise: PairNoise, is_running: Array) -> Any:
    """The block's noise, and which pairs move with it. Costly steps wait to be taken together."""
    if not coupling.has_costly_steps:
        return jax.vmap(coupling.choose)(pair, noise), is_running
    is_waiting = is_running & jax.vmap(coupling.is_costly)(pair)
    is_time = 2 * is_waiting.sum() >= is_running.sum()
    # The other pairs ride along with equal states, which end a solve at once.
    riding = pair._replace(second=select(is_waiting, pair.second, pair.first))
    choice = jax.lax.cond(
        is_time,
        lambda: jax.vmap(coupling.choose)(riding, noise),
        lambda: jax.vmap(coupling.choose_cheaply)(pair, noise),
    )
    return choice, is_running & (is_waiting == is_time)
