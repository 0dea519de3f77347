"""Chunks of steps in NumPy, around the one compiled gradient.

They take the same steps with the same noise as `chain_program` and `pair_program`, to rounding,
and return the same outputs. A step costs about twice as much, but nothing has to be compiled.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from makla_jax.base.pytrees import inner, take
from makla_jax.couplings.base import Pair
from makla_jax.couplings.landings import are_apart
from makla_jax.couplings.moves import shift_multiple
from makla_jax.engine.chain_program import ChainBatch, ChainChunk, Counts, GradientSum
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.noise import Clock, draw_noise_on_host
from makla_jax.engine.pair_program import LONGEST_CHUNK, PairBatch, PairChunk, PairCounts
from makla_jax.engine.residence import concatenate
from makla_jax.kernels.base import Kernel, Noise, State
from makla_jax.kernels.charted import ChartedLangevin
from makla_jax.kernels.kinetic import KineticLangevin

# From this dimension on, NumPy would spend longer on a call's noise than XLA takes to compile it.
_COMPILED_NOISE_DIMENSION = 32
# Noise is drawn for as many steps at once as take about this many numbers.
_NUMBERS_AHEAD = 2**16
# A thread steps this many coordinates at once, so that NumPy's temporaries stay in its cache.
_NUMBERS_IN_CACHE = 2**16
# In units of one coordinate's step: NumPy's overhead for a step, and one more compilation.
_STEP_OVERHEAD, _COMPILATION = 2e4, 3e8


def can_step(density: BatchedDensity, kernel: Kernel, accumulator: Any = None) -> bool:
    """Whether such chains can step on the host. A user's subclass may be written in JAX alone."""
    is_portable = type(kernel) in (KineticLangevin, ChartedLangevin) and kernel.has_exact_shift
    return density.steps_on_host and is_portable and isinstance(accumulator, GradientSum | None)


def repays_compiling(kernel: Kernel, state: State, num_steps: int) -> bool:
    """Whether a run is so long that a fused loop ends sooner. A chart's is no quicker on a CPU."""
    work = num_steps * (_STEP_OVERHEAD + state.position.size)
    return type(kernel) is KineticLangevin and work > _COMPILATION


def step_chains(density: BatchedDensity, chunk: ChainChunk, batch: ChainBatch) -> Any:
    return _in_shares(density, functools.partial(_step_chains, density, chunk), batch, 1)


def step_pairs(density: BatchedDensity, chunk: PairChunk, batch: PairBatch) -> Any:
    """Steered pairs. Each leaves the batch at the very step at which it meets."""
    return _in_shares(density, functools.partial(_step_pairs, density, chunk), batch, 2)


def _in_shares(density: BatchedDensity, step: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """`step` on parts of the batch, each of whose rows has `size` chains."""
    most = density.width * max(_NUMBERS_IN_CACHE // (density.width * density.layout.dimension), 1)
    shares = density.shares(size * len(batch.index))
    length = max(min(shares[0].stop, most) // size, 1)
    parts = [take(batch, slice(at, at + length)) for at in range(0, len(batch.index), length)]
    outputs = density.executor.in_threads(step, parts, is_shared=len(shares) > 1)
    return outputs[0] if len(outputs) == 1 else concatenate(outputs, 0)


def _noise_ahead(
    density: BatchedDensity, key_data: Any, chains: Any, clock: Clock, sizes: Any, most: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Normals and uniforms for some of the next `most` steps, as (step, chain, number)."""
    count = min(max(_NUMBERS_AHEAD // (len(chains) * sum(sizes)), 1), most)
    dimension, dtype = density.layout.dimension, density.layout.dtype
    clock, is_compiled = (
        clock.after(np.arange(count)[:, None]),
        dimension >= _COMPILED_NOISE_DIMENSION,
    )
    return draw_noise_on_host(key_data, chains, clock, sizes, dtype, is_compiled)


def _step_chains(density: BatchedDensity, chunk: ChainChunk, batch: ChainBatch) -> Any:
    kernel: Any = chunk.kernel.replace(**take(batch.settings, np.s_[:, None]))
    (width, dimension), dtype = batch.state.position.shape, batch.state.position.dtype
    state, total, streak = kernel.expand(batch.state), batch.total, batch.streak
    counts = np.zeros((width, len(Counts._fields)), dtype)
    num_kept = (chunk.phase + chunk.num_steps) // chunk.thin
    trace = {
        name: np.empty((width, num_kept, *row.shape[1:]), row.dtype)
        for name, row in chunk.record(state, *counts.T[:3]).items()
    }
    is_first_chunk, sizes, step = not any(chunk.clock), (dimension, kernel.num_uniforms), 0
    while step < chunk.num_steps:
        clock, left = chunk.clock.after(step), chunk.num_steps - step
        ahead = _noise_ahead(density, chunk.key_data, batch.index, clock, sizes, left)
        for normal, uniforms in zip(*ahead, strict=True):
            normal = kernel.run_noise(normal, is_first_chunk and not step)
            noise = Noise(normal, kernel.take_uniforms(uniforms).T)
            state, info = kernel.advance(density.evaluate_here, state, noise)
            events, streak = Counts.of_step(info, streak)
            counts += events
            if chunk.accumulator is not None:
                total = chunk.accumulator(total, state)
            step += 1
            if (chunk.phase + step) % chunk.thin == 0:
                rows = chunk.record(state, info.acceptance_rate, info.energy_error, counts[:, 1])
                for name, row in rows.items():
                    trace[name][:, (chunk.phase + step) // chunk.thin - 1] = row
    return kernel.contract(state), trace, counts, total, streak


def _step_pairs(density: BatchedDensity, chunk: PairChunk, batch: PairBatch) -> Any:
    kernel: Any = chunk.coupling.kernel
    (width, dimension), dtype = batch.pair.first.position.shape, batch.pair.first.position.dtype
    sizes, longest = chunk.coupling.all_noise_sizes(dimension), int(batch.budget.max())
    counts = np.zeros((width, len(PairCounts._fields)), dtype)
    distances = np.zeros((width, LONGEST_CHUNK), dtype)
    has_met, is_astray = np.zeros((2, width), bool)
    # All the first chains and then all the second, so that one batch evaluates them.
    last = concatenate([batch.pair.first, batch.pair.second], 0)
    states, running = kernel.expand(last), np.arange(width)
    last = jax.tree.map(np.copy, last)
    ahead: Any = [()]

    for step in range(longest):
        if not len(ahead[0]):
            clock, chains = take(batch.clock, running).after(step), batch.index[running]
            ahead = _noise_ahead(density, chunk.key_data, chains, clock, sizes, longest - step)
        (normal, uniforms), ahead = take(ahead, 0), take(ahead, slice(1, None))
        halves = slice(len(running)), slice(len(running), None)
        first, second = (take(states, half) for half in halves)
        normal = normal.reshape(len(running), 2, dimension).swapaxes(0, 1)
        second_normal, is_shifted = _steer(normal, kernel.shift(first, second), uniforms[:, 1])
        shared: Any = kernel.take_uniforms(np.concatenate([uniforms, uniforms])).T
        normals: Any = np.concatenate([normal, second_normal], axis=1)
        noise = Noise(normals, shared)
        states, info = kernel.advance(density.evaluate_here, states, noise)

        accepted, rates, divergent = (
            each.reshape(2, -1)
            for each in (info.is_accepted, info.acceptance_rate, info.is_divergent)
        )
        counts[running, :3] += np.stack([np.ones(len(running)), rates.mean(0), divergent.any(0)], 1)
        distances[running, step] = np.linalg.norm(first.position - second.position, axis=1)
        has_met[running] = meets = is_shifted & kernel.can_land(first, second) & accepted.all(0)
        if (is_done := meets | (step + 1 >= batch.budget[running])).any():
            done, ends = running[is_done], [take(take(states, half), is_done) for half in halves]
            is_astray[done] = meets[is_done] & are_apart(take((first, second), is_done), ends)
            for rows, end in zip((done, width + done), ends, strict=True):
                for kept, value in zip(last, kernel.contract(end), strict=True):
                    kept[rows] = value
            running, ahead = running[~is_done], take(ahead, np.s_[:, ~is_done])
            states = take(states, np.tile(~is_done, 2))
            if not len(running):
                break
    pairs = Pair(take(last, slice(width)), take(last, slice(width, None)), has_met)
    return pairs, counts, distances, None, is_astray


def _steer(normal: np.ndarray, shift: np.ndarray, uniform: np.ndarray) -> tuple[Any, Any]:
    """`shift_or_reflect` for a batch, whose arrays are (half step, pair, coordinate)."""
    energy = inner(shift, shift).sum(axis=0)
    multiple, is_shifted = shift_multiple(inner(normal, shift).sum(axis=0), energy, uniform)
    is_usable = np.isfinite(energy)
    steered = np.where(is_usable[:, None], normal + multiple[:, None] * shift, normal)
    return steered, is_usable & is_shifted
