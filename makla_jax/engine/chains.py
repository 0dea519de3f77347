"""Many chains, many steps: runs `chain_program` in chunks, and keeps the wanted steps."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.types import Tree
from makla_jax.engine import host_steps
from makla_jax.engine.call import Monitor
from makla_jax.engine.chain_program import (
    STATISTICS,
    ChainBatch,
    ChainChunk,
    Counts,
    GradientSum,
    chain_program,
)
from makla_jax.engine.density import BatchedDensity, kernel_settings
from makla_jax.engine.loops import in_whole_bursts
from makla_jax.engine.noise import Clock
from makla_jax.engine.residence import is_on_device, portable, to_host
from makla_jax.engine.starts import draw_velocities
from makla_jax.engine.store import Store
from makla_jax.kernels.base import Kernel, State

# The numbers in one field of a chunk's draws, and the most draws: on a CPU and on an accelerator.
_CPU_TRACE, _ACCELERATOR_TRACE = (2**19, 32), (2**26, 128)
_FEWEST_DRAWS = 8
# A chain's state and total are this many arrays of a position's size.
_VECTORS_PER_CHAIN = 4


class Trace(NamedTuple):
    """The kept steps, as (chain, draw, ...). Fields that were not asked for are `None`.

    `num_divergent` counts the divergent steps since the start of the run.
    """

    position: Tree = None
    logdensity_grad: Tree = None
    logdensity: Tree = None
    acceptance_rate: Tree = None
    energy_error: Tree = None
    num_divergent: Tree = None


class ChainRun(NamedTuple):
    """How far a run has come.

    `total` is its accumulator's sum, and `streak` each chain's latest run of rejections.
    `num_gradients` includes padding.
    """

    num_steps: int
    state: State
    trace: Trace
    counts: Counts
    total: Tree
    streak: Any
    num_gradients: int = 0


class ChainRunner:
    """Runs chains with one program, which can record the `Trace` fields named in `fields`."""

    def __init__(
        self,
        density: BatchedDensity,
        monitor: Monitor | None = None,
        fields: tuple[str, ...] = (),
        accumulator: Any = None,
    ) -> None:
        self.density, self.monitor = density, monitor or Monitor()
        self.fields, self.accumulator = fields, accumulator

    def prepare(self, kernel: Kernel, state: State) -> None:
        """Start compiling for such a kernel and such states."""
        if host_steps.can_step(self.density, kernel, self.accumulator):
            return
        kernel, width = kernel_settings(kernel, self.density.layout), self.density.width
        chunk = self.chunk(kernel, Stream(()), 0, 1, 1, self._capacity(width))
        self.density.executor.prepare(chain_program, chunk, self.batch(kernel, state), width)

    def run(
        self,
        stream: Stream,
        kernel: Kernel,
        state: State,
        num_steps: int,
        *,
        phase: str | None = None,
        thin: int | None = None,
        keep: tuple[str, ...] = (),
        total: Tree = None,
        streak: np.ndarray | None = None,
        stays: bool = False,
        store: Store | None = None,
    ) -> ChainRun:
        """Take `num_steps` steps from flat states, and keep some fields of every `thin`-th.

        Args:
            stream: Names the noise, and the checkpoint.
            kernel: Its settings may have a value for each chain. Its density is not used.
            state: The starts.
            num_steps: The steps of each chain.
            phase: The label on the progress bar. `None` marks a piece of a caller's own loop,
                which is not shown or checkpointed, and which Ctrl-C leaves by raising.
            thin: `None` keeps nothing.
            keep: Some of `fields`.
            total: Each chain's total before its first step. By default `accumulator.zero(state)`.
            streak: Each chain's latest run of rejections, if this run continues another.
            stays: Whether the results may stay on an accelerator. By default they are in NumPy.
                It needs a kinetic Langevin kernel.
            store: Where the kept steps are added, instead of being returned.
        """
        density, num_chains = self.density, len(state.position)
        monitor = Monitor() if phase is None else self.monitor
        kernel, width = kernel_settings(kernel, density.layout), density.width_for(num_chains)
        thin, capacity = thin or num_steps + 1, self._capacity(width)
        is_on_host = host_steps.can_step(density, kernel, self.accumulator)
        is_on_host = is_on_host and not host_steps.repays_compiling(kernel, state, num_steps)
        is_resident = density.can_keep(_VECTORS_PER_CHAIN * num_chains)
        stays = stays and is_resident
        kept = store or Store(state, keep, num_steps // thin, False)
        if store is None and stays and keep and self.can_keep(num_chains, num_steps // thin, phase):
            kept = Store(state, keep, num_steps // thin, True)
        num_before = kept.length

        def advance(run: ChainRun) -> ChainRun | None:
            done = int(run.num_steps)
            if done == num_steps:
                return None
            first_draw = done // thin
            length = min(num_steps - done, density.steps_per_chunk(num_chains))
            length = min(length, capacity * thin - done % thin)
            chunk = self.chunk(kernel, stream, done, length, thin, capacity)
            batch = self.batch(kernel, run.state, run.total)._replace(streak=run.streak)
            done += length
            num_draws, goes_on = done // thin - first_draw, done < num_steps
            trim = _Trim(keep, None if kept.is_resident else num_draws)
            spent = density.num_gradients
            if is_on_host:
                outputs = trim(host_steps.step_chains(density, chunk, batch))
            else:
                keeps = stays or (is_resident and goes_on)
                outputs = density.executor.map(chain_program, chunk, batch, width, trim, keeps)
                turns = np.full(num_chains, in_whole_bursts(length, density.burst))
                density.count(turns, width, kernel.gradients_per_step)
            state, trace, counts, total, streak = outputs
            spent = int(run.num_gradients) + density.num_gradients - spent
            if not kept.is_resident:
                trace = to_host(trace)
            if goes_on:
                # Waiting for a chunk keeps the progress bar true, and Ctrl-C prompt.
                counts = to_host(counts)
            trace = _counted_from_start(trace, run.counts.num_divergent)
            kept.write(num_before + first_draw, trace, num_draws)
            counts = _add(counts, run.counts)
            if phase is not None:
                monitor.progress.report(phase, done, num_steps, **_figures(counts, done))
            shown = Trace(**kept.on_host(num_before, done // thin))
            return ChainRun(done, state, shown, counts, total, streak, spent)

        total = self._total(state, total)
        counts = Counts(*np.zeros((len(Counts._fields), num_chains)))
        streak = np.zeros(num_chains, np.int32) if streak is None else streak
        run = ChainRun(0, state, Trace(**kept.on_host(0, 0)), counts, total, streak)
        saved = monitor.checkpoint.restore(stream, run)
        if done := int(saved.num_steps):
            kept.write(
                num_before, {name: getattr(saved.trace, name) for name in keep}, done // thin
            )
            # Format 2 kept no count of gradients.
            least = num_chains * done * kernel.gradients_per_step
            density.num_gradients += max(int(saved.num_gradients), least)
        run = monitor.repeat(stream, run, advance)
        run = run if stays else to_host(run)
        num_steps, state = int(run.num_steps), run.state
        if num_steps:
            normal = draw_velocities(density.layout, stream.child("finish"), num_chains)
            state = _finish(state, kernel, normal)
        kept.length = num_before + num_steps // thin
        trace = kept.arrays if kept.is_resident else kept.on_host(num_before, num_steps // thin)
        return run._replace(num_steps=num_steps, state=state, trace=Trace(**trace))

    def can_keep(self, num_chains: int, num_draws: int, phase: str | None) -> bool:
        """Whether such draws may stay on the devices. A checkpoint needs them after every chunk."""
        if phase is not None and self.monitor.checkpoint.is_open:
            return False
        return self.density.can_keep(num_chains * max(2 * num_draws, _VECTORS_PER_CHAIN))

    def _capacity(self, width: int) -> int:
        """The most draws that one chunk keeps."""
        numbers, most = _ACCELERATOR_TRACE if self.density.executor.is_accelerator else _CPU_TRACE
        return min(max(numbers // (width * self.density.layout.dimension), _FEWEST_DRAWS), most)

    def chunk(
        self, kernel: Kernel, stream: Stream, done: int, length: int, thin: int, capacity: int
    ) -> ChainChunk:
        # A device counts in 32 bits, and a gap longer than the chunk is as good as any other.
        short_thin = min(thin, length)
        phase = short_thin - min(thin - done % thin, short_thin)
        return ChainChunk(
            kernel.replace(logdensity_fn=self.density.traced, **dict.fromkeys(kernel.settings)),
            self.accumulator,
            stream.key_data(),
            Clock.at(done),
            np.int32(length),
            np.int32(short_thin),
            np.int32(phase),
            self.fields,
            capacity,
            self.density.burst,
        )

    def batch(self, kernel: Kernel, state: State, total: Tree = None) -> ChainBatch:
        count = len(state.position)
        settings = {
            name: np.broadcast_to(np.asarray(value, state.position.dtype), count)
            for name, value in kernel.settings.items()
        }
        index, streak = np.arange(count, dtype=np.uint32), np.zeros(count, np.int32)
        return ChainBatch(state, index, settings, self._total(state, total), streak)

    def _total(self, state: State, given: Any) -> Any:
        return (
            self.accumulator.zero(state)
            if given is None and self.accumulator is not None
            else given
        )


def recording_runner(density: BatchedDensity, monitor: Monitor, kernel: Kernel) -> ChainRunner:
    """The runner for a warm-up and for draws. It records all they need, so one program serves."""
    if not kernel.has_exact_shift:
        # Position Verlet keeps no gradient.
        return ChainRunner(density, monitor, ("position", *STATISTICS))
    return ChainRunner(
        density, monitor, ("position", "logdensity_grad", *STATISTICS), GradientSum()
    )


@dataclasses.dataclass(frozen=True)
class _Trim:
    """Leaves, of `chain_program`'s trace, only the wanted fields of the finished draws."""

    keep: tuple[str, ...]
    num_draws: int | None

    def __call__(self, outputs: Any) -> Any:
        state, trace, *rest = outputs
        if "statistics" in trace:
            trace = trace | dict(
                zip(STATISTICS, trace["statistics"].transpose(2, 0, 1), strict=True)
            )
        return state, {name: trace[name][:, : self.num_draws] for name in self.keep}, *rest


def _figures(counts: Counts, num_steps: int) -> dict[str, Any]:
    """For the progress bar, which is not worth a round trip of its own."""
    if is_on_device(counts):
        return {}
    return {
        "acceptance": f"{counts.acceptance_rate.mean() / num_steps:.2f}",
        "divergences": f"{counts.num_divergent.sum():.0f}",
    }


def _counted_from_start(trace: dict[str, Any], num_before: Any) -> dict[str, Any]:
    if "num_divergent" not in trace:
        return trace
    return trace | {"num_divergent": _plus(trace["num_divergent"], num_before[:, None])}


@portable()
def _plus(left: Any, right: Any) -> Any:
    return left + right


@portable()
def _add(stacked: Any, earlier: Counts) -> Counts:
    return Counts(*(old + new for old, new in zip(earlier, stacked.T, strict=True)))


def _finish(state: State, kernel: Kernel, normal: np.ndarray) -> State:
    """`finish_run`. A device only adds the kick, so a run resumed on the host rounds alike."""
    if not is_on_device(state):
        return kernel.finish_run(state, normal)
    kick = kernel.finish_run(state._replace(velocity=np.zeros_like(normal)), normal).velocity
    return state._replace(velocity=_plus(state.velocity, kick))
