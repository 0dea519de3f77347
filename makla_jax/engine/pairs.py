"""Many pairs, until they meet. Pairs that have met leave the batch between chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.base.types import Tree
from makla_jax.couplings.base import Coupling, Pair
from makla_jax.couplings.landings import describe_astray
from makla_jax.couplings.stepwise import Steered
from makla_jax.engine import host_steps
from makla_jax.engine.call import Monitor
from makla_jax.engine.density import LANES, BatchedDensity, kernel_settings
from makla_jax.engine.loops import in_whole_bursts
from makla_jax.engine.noise import Clock
from makla_jax.engine.pair_program import (
    LONGEST_CHUNK,
    PairBatch,
    PairChunk,
    PairCounts,
    pair_program,
)
from makla_jax.engine.residence import is_on_device, to_host
from makla_jax.kernels.base import State

# Distances are summed within this many groups of pairs, whose spread gives a standard error.
NUM_GROUPS = 32
# Short chunks let a CPU drop the pairs that meet early. An accelerator gains nothing by that.
_SHORTEST_CHUNK, _SHORTEST_ACCELERATOR_CHUNK = 8, 32
_MOST_WORKSPACE = 2**24
# A pair's two states and memory are this many arrays of a position's size.
_VECTORS_PER_PAIR = 8


class PairRun(NamedTuple):
    """How far a run has come.

    Attributes:
        counts: For every pair.
        has_met: For every pair.
        distances: (group, step) sums of the distance between the two positions.
        ends: With an accumulator, every pair's first state and total when it stopped; else `None`.
        running: The indices of the pairs that are still running.
        pairs: Those pairs; or all the pairs, while they stay on an accelerator.
        num_gradients: Those of padding and of waiting lanes included.
    """

    counts: PairCounts
    has_met: np.ndarray
    distances: np.ndarray
    ends: Any
    running: np.ndarray
    pairs: Pair
    num_gradients: int = 0


class PairRunner:
    """Runs pairs under one coupling. The density of its kernel is not used."""

    def __init__(
        self,
        density: BatchedDensity,
        coupling: Coupling,
        monitor: Monitor | None = None,
        accumulator: Any = None,
    ) -> None:
        self.density, self.monitor, self.accumulator = density, monitor or Monitor(), accumulator
        kernel, traced = kernel_settings(coupling.kernel, density.layout), density.traced
        if not kernel.has_exact_shift:
            traced = traced.for_second_derivatives()
        self.coupling = coupling.replace(kernel=kernel.replace(logdensity_fn=traced))
        workspace = max(coupling.workspace(density.layout.dimension), 1)
        self._widest = max(_MOST_WORKSPACE // workspace, 1)
        is_steered = type(coupling) is Steered and accumulator is None
        self._is_on_host = is_steered and host_steps.can_step(density, kernel)

    def width_for(self, num_pairs: int) -> int:
        """A CPU's block has room for half as many pairs as chains. An accelerator's holds all."""
        width = self.density.width_for(num_pairs)
        width = width if self.density.executor.is_accelerator else max(width // 2, 1)
        return min(width, self._widest)

    def prepare(self, state: State) -> None:
        """Start compiling for such states."""
        if self._is_on_host:
            return
        run = self._begin(state, state, None)
        self.density.executor.prepare(
            pair_program, self.chunk(Stream(())), self.batch(run, 1), self.width_for(1)
        )

    def run(
        self,
        stream: Stream,
        first: State,
        second: State,
        max_steps: int,
        *,
        phase: str,
        total: Tree = None,
        is_hopeless: Callable[[PairRun], bool] = lambda run: False,
    ) -> PairRun:
        """Couple flat states until every pair has met or taken `max_steps` steps.

        The run ends sooner if `is_hopeless` says so between two chunks.
        """
        density, chunk = self.density, self.chunk(stream)

        def advance(run: PairRun) -> PairRun | None:
            if not len(run.running) or is_hopeless(run):
                return None
            stays = self._stays(run)
            if not stays and _is_whole(run) and len(run.running) < len(run.has_met):
                run = run._replace(pairs=take(to_host(run.pairs), run.running))
            batch = self.batch(run, max_steps)
            spent = density.num_gradients
            pairs, (*sums, is_astray) = self._take_chunk(chunk, batch, stays)
            if is_astray.any():
                raise ValueError(describe_astray(self.coupling))
            if len(batch.index) > len(run.running):
                sums = take(sums, run.running)
            run = _merge(run, pairs, sums, max_steps, density.num_gradients - spent)
            steps = run.counts.num_steps
            self.monitor.progress.report(
                f"{phase}: pairs met",
                int(run.has_met.sum()),
                len(steps),
                unit="pair",
                step=f"{steps.max()}",
                acceptance=f"{run.counts.acceptance_rate.sum() / steps.sum():.2f}",
                divergences=f"{run.counts.num_divergent.sum()}",
            )
            return run

        if self.accumulator is not None:
            first, second, total = to_host((first, second, total))
        run = self._begin(first, second, total)
        density.num_gradients += int(self.monitor.checkpoint.restore(stream, run).num_gradients)
        return self.monitor.repeat(stream, run, advance)

    def _take_chunk(self, chunk: PairChunk, batch: PairBatch, stays: bool) -> tuple[Pair, Any]:
        """The pairs; and in NumPy, whether they have met and `pair_program`'s other outputs."""
        density, width = self.density, self.width_for(len(batch.index))
        if self._is_on_host:
            pairs, *sums = host_steps.step_pairs(density, chunk, batch)
            return pairs, [pairs.has_met, *sums]
        # A power of 2, so that few lengths are compiled.
        trim = _Trim(1 << (int(batch.budget.max()) - 1).bit_length())
        pairs, *sums = density.executor.map(pair_program, chunk, batch, width, trim, stays)
        sums = to_host([pairs.has_met, *sums])
        counts = PairCounts(*sums[1].T)
        turns = in_whole_bursts(counts.num_steps.astype(np.int64), density.burst)
        density.count(turns, width, 2 * self.coupling.kernel.gradients_per_step)
        density.num_gradients += int(counts.num_extra_gradients.sum(dtype=np.float64))
        return pairs, sums

    def _stays(self, run: PairRun) -> bool:
        """Pairs stay on the devices, met or not, until the rest fit in a much narrower block."""
        num_pairs = len(run.has_met)
        is_worth_lanes = num_pairs <= LANES or len(run.running) > num_pairs // 4
        has_room = self.density.can_keep(_VECTORS_PER_PAIR * num_pairs)
        return _is_whole(run) and is_worth_lanes and has_room and self.accumulator is None

    def chunk(self, stream: Stream) -> PairChunk:
        return PairChunk(self.coupling, self.accumulator, stream.key_data(), self.density.burst)

    def batch(self, run: PairRun, max_steps: int) -> PairBatch:
        rows = np.arange(len(run.has_met)) if _is_whole(run) else run.running
        steps = run.counts.num_steps[rows]
        if self.density.executor.is_accelerator:
            length, shortest = 4 * steps, _SHORTEST_ACCELERATOR_CHUNK
        else:
            # Chunks lengthen as pairs age, so a fixed share of the work goes on pairs that met.
            length, shortest = steps // 4 if run.has_met.any() else 2 * steps, _SHORTEST_CHUNK
        length = np.clip(length, shortest, LONGEST_CHUNK)
        budget = np.minimum(length, min(max_steps, 2**62) - steps).astype(np.int32)
        total = None if run.ends is None else take(run.ends[1], rows)
        return PairBatch(run.pairs, rows.astype(np.uint32), Clock.at(steps), budget, total)

    def _begin(self, first: State, second: State, total: Tree) -> PairRun:
        count = len(first.position)
        # Not even equal states count as met, since a chain that is stuck equals its own start.
        has_met = np.zeros(count, bool)
        memory = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))),
            self.coupling.initial_memory(self.density.layout),
        )
        zeros = np.zeros(count, np.int64)
        return PairRun(
            PairCounts(zeros, np.zeros(count), zeros, zeros, zeros),
            has_met,
            np.zeros((min(count, NUM_GROUPS), 0)),
            None if self.accumulator is None else (first, total),
            np.arange(count),
            Pair(first, second, has_met, memory),
        )


@dataclasses.dataclass(frozen=True)
class _Trim:
    """Leaves, of `pair_program`'s distances, only the steps that a pair may have taken."""

    length: int

    def __call__(self, outputs: Any) -> Any:
        pairs, counts, distances, *rest = outputs
        return pairs, counts, distances[:, : self.length], *rest


def _is_whole(run: PairRun) -> bool:
    return len(run.pairs.has_met) == len(run.has_met)


def _merge(run: PairRun, pairs: Pair, outputs: Any, max_steps: int, spent: int) -> PairRun:
    """The run after one more chunk of `pair_program`. `outputs` are the running pairs'."""
    has_met, counts, distances, total = outputs

    def overwrite(everyone: np.ndarray, running: np.ndarray) -> np.ndarray:
        everyone = everyone.copy()
        everyone[run.running] = running
        return everyone

    before = take(run.counts, run.running)
    after = PairCounts(
        *(old + new.astype(old.dtype) for old, new in zip(before, counts.T, strict=True))
    )
    num_groups, known = run.distances.shape
    length, longest = max(known, after.num_steps.max()), int(counts[:, 0].max())
    steps = np.minimum(before.num_steps[:, None] + np.arange(longest), length - 1)
    cells = (run.running % num_groups)[:, None] * length + steps
    sums = np.bincount(cells.ravel(), distances[:, :longest].ravel(), num_groups * length)
    sums = sums.reshape(num_groups, length)
    sums[:, :known] += run.distances
    is_done = has_met | (after.num_steps >= max_steps)
    return PairRun(
        jax.tree.map(overwrite, run.counts, after),
        overwrite(run.has_met, has_met),
        sums,
        None if run.ends is None else jax.tree.map(overwrite, run.ends, (pairs.first, total)),
        run.running[~is_done],
        pairs if is_on_device(pairs) or not is_done.any() else take(pairs, ~is_done),
        int(run.num_gradients) + spent,
    )
