"""A model's log density, evaluated in batches on devices."""

import dataclasses
import threading
import time
from typing import Any, Self, TypeVar

import jax
import numpy as np

from makla_jax.base.memory import require_memory
from makla_jax.base.precision import has_lowered_precision
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import Devices, LogDensity
from makla_jax.engine.blocks import spread
from makla_jax.engine.executor import Executor, apply_program
from makla_jax.engine.loops import ACCELERATOR_BURST
from makla_jax.engine.residence import concatenate, to_host
from makla_jax.engine.tracing import trace_density
from makla_jax.kernels.base import Kernel

K = TypeVar("K", bound=Kernel)

# Host copies of a chain's coordinates at the worst moment: its state before and after a chunk,
# its start, and a coupling's memory.
_COPIES_PER_CHAIN = 14
# The chains of an accelerator's narrowest block: a default call's pairs, rounded up to divide
# evenly among as many as 64 devices. Fewer would take as long, and need another program.
LANES = 320
_WARM_UP_ROWS = 128
# The rows of the gradient that serves steps on the host. A wider one would evaluate more padding,
# and a narrower one would be launched more often. The second figure is for calls with few chains.
_HOST_WIDTH, _NARROWEST_HOST_WIDTH = 32, 4
# A batch is split among the cores from this many operations. NumPy's part of a step costs about
# the second figure for each coordinate.
_WORTH_THREADS, _OPERATIONS_PER_COORDINATE = 1e6, 40


def require_room_for_chains(layout: Layout, num_chains: int, name: str) -> None:
    """Refuse more chains than the host can hold. `name` is the argument that sets the count."""
    remedy = f"Lower `{name}`, or use float32."
    if name == "epsilon":
        remedy = "Raise `epsilon`: a bound needs about 3 / epsilon pairs of chains."
    require_memory(
        num_chains * (layout.dimension + 8) * layout.dtype.itemsize * _COPIES_PER_CHAIN,
        f"{num_chains:,} chains in {layout.dimension:,} dimensions",
        remedy,
    )


class BatchedDensity:
    """The one owner of a call's density. Runners use it in place of a kernel's `logdensity_fn`.

    Use it in a `with` block, which releases its threads.

    Args:
        logdensity_fn: A function of a position.
        layout: That of a position.
        num_chains: The most chains that will run at once.
        devices: Where they run.
        fewest_chains: Given by a call with many short phases, as the chains of its smallest. On
            one CPU device such a call compiles only the gradient, and takes its steps in NumPy.

    Attributes:
        traced: The density and its gradient on flat positions, with its data on the devices.
        width: The chains in a block on one device. Phases of one width share programs.
        burst: The steps in one turn of a program's loop.
        steps_on_host: Whether kernels that can should take their steps in NumPy.
        num_gradients: All the evaluations so far, those of padding included.
    """

    def __init__(
        self,
        logdensity_fn: LogDensity,
        layout: Layout,
        num_chains: int,
        devices: Devices = None,
        fewest_chains: int | None = None,
    ) -> None:
        start = time.perf_counter()
        self.layout, self.executor = layout, Executor(devices)
        self.traced = self.executor.share(trace_density(logdensity_fn, layout))
        self.cost = self.traced.evaluate.code.cost
        self.footprint = max(self.cost.footprint, 8 * layout.dimension)
        executor = self.executor
        self.burst = ACCELERATOR_BURST if executor.is_accelerator else 1
        is_one_cpu = not executor.is_accelerator and executor.placement(self.traced).is_single
        self.steps_on_host = is_one_cpu and fewest_chains is not None
        if self.steps_on_host:
            fewest = max(fewest_chains or 0, _NARROWEST_HOST_WIDTH)
            # Blocks of equal width that just hold the fewest chains.
            widest = min(executor.choose_width(self.traced, 2**20, self.footprint), _HOST_WIDTH)
            self.width = -(-fewest // -(-fewest // widest))
        else:
            # Every device needs a block even in the warm-up, which has few chains.
            most = (
                LANES if executor.is_accelerator else _WARM_UP_ROWS if fewest_chains else num_chains
            )
            self.width = executor.choose_width(self.traced, min(num_chains, most), self.footprint)
        self.num_gradients, self._count_lock = 0, threading.Lock()
        self._gradient: tuple[Any, bool] | None = None
        self._logdensity_fn = logdensity_fn if has_lowered_precision() else None
        self.executor.seconds_compiling += time.perf_counter() - start

    def __enter__(self) -> Self:
        self.executor.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.executor.__exit__()

    def width_for(self, num_rows: int) -> int:
        """The width of a run. An accelerator takes all its chains or pairs in one block."""
        if not self.executor.is_accelerator:
            return self.width
        return max(self.executor.choose_width(self.traced, num_rows, self.footprint), self.width)

    def can_keep(self, num_vectors: int) -> bool:
        """Whether that many positions, or arrays of their size, may stay on the devices."""
        num_bytes = num_vectors * self.layout.dimension * self.layout.dtype.itemsize
        return self.executor.keeps_rows(self.traced) and 0 < num_bytes <= self.executor.room

    def evaluate(self, positions: np.ndarray, stays: bool = False) -> tuple[Any, Any]:
        """Log densities and gradients at flat positions. `stays` is as for `Executor.map`."""
        positions = np.asarray(positions, self.layout.dtype)
        if self.steps_on_host and len(positions):
            parts = [positions[rows] for rows in self.shares(len(positions), is_stepping=False)]
            found = self.executor.in_threads(self.evaluate_here, parts, len(parts) > 1)
            return concatenate(found, 0)
        self.count(np.ones(len(positions), int), self.width)
        stays = stays and self.can_keep(len(positions))
        return self.executor.map(
            apply_program, self.traced.evaluate, positions, self.width, stays=stays
        )

    def shares(self, num_rows: int, is_stepping: bool = True) -> list[slice]:
        """The rows that each thread takes on the host, in whole blocks."""
        if self._gradient is None:
            self._gradient = self.executor.wait_for(*self._gradient_program())
        work = self.cost.operations
        work += is_stepping * _OPERATIONS_PER_COORDINATE * self.layout.dimension
        is_alone = self._gradient[1] or work * num_rows < _WORTH_THREADS
        size = self.width * -(-num_rows // (self.width * (is_alone or self.executor.num_threads)))
        return [slice(start, start + size) for start in range(0, num_rows, size)]

    def evaluate_here(self, positions: Any) -> tuple[Any, Any]:
        """`evaluate` for one thread's share, with little overhead."""
        assert self._gradient is not None
        count, width = len(positions), self.width
        if count % width:
            positions = np.concatenate([positions, positions[[-1] * (-count % width)]])
        with self._count_lock:
            self.num_gradients += len(positions)
        blocks = positions.reshape(-1, width, positions.shape[1])
        found = [self._gradient[0](self.traced.evaluate, block) for block in blocks]
        values, gradients = (np.concatenate(each)[:count] for each in zip(*found, strict=True))
        return values, gradients

    def count(self, turns: np.ndarray, width: int, cost: int = 1) -> None:
        """Count a program whose rows took so many turns, each at that `cost` in gradients.

        All the lanes of a device's block are evaluated until its last row is done.
        """
        num_shares = self.executor.placement(self.traced).num_shares
        lanes = np.zeros(len(turns) + -len(turns) % (width * num_shares), np.int64)
        whole = len(turns) - len(turns) % (width * num_shares)
        lanes[:whole] = turns[:whole]
        if whole < len(turns):
            lanes[whole:] = turns[-1]
            lanes[whole + spread(len(turns) - whole, num_shares, width)] = turns[whole:]
        self.num_gradients += int(lanes.reshape(-1, width).max(axis=1).sum()) * width * cost

    def logdensities(self, positions: np.ndarray) -> np.ndarray:
        """As `evaluate`, but no gradient comes to the host."""
        return to_host(self.evaluate(positions, stays=True)[0])

    def at_full_precision(self, positions: np.ndarray) -> np.ndarray | None:
        """Log densities with exact matrix products. `None` if the user has not lowered those."""
        if self._logdensity_fn is None:
            return None
        with jax.default_matmul_precision("highest"):
            exact = trace_density(self._logdensity_fn, self.layout).evaluate
        self.count(np.ones(len(positions), int), self.width)
        return self.executor.map(apply_program, exact, positions, self.width)[0]

    def prepare(self) -> None:
        """Start compiling `evaluate`."""
        self.executor.prepare(*self._gradient_program())

    def _gradient_program(self) -> tuple[Any, Any, np.ndarray, int]:
        positions = np.zeros((1, self.layout.dimension), self.layout.dtype)
        return apply_program, self.traced.evaluate, positions, self.width

    def steps_per_chunk(self, num_chains: int) -> int:
        """Enough that the host's work between chunks is slight; few enough to stay responsive."""
        work, num_rows = 2**30, max(num_chains, 4 * self.width)
        if self.executor.is_accelerator:
            work, num_rows = 2**34, self.width_for(num_chains)
        if self.steps_on_host:
            return min(max(work // (8 * num_rows * self.footprint), 1), 256)
        return min(max(work // (num_rows * self.footprint), 32), 1024)


def kernel_settings(kernel: K, layout: Layout) -> K:
    """The kernel without a density, and with its numbers in the dtype of the positions."""
    kernel.preconditioner.check_dimension(layout.dimension)

    def cast(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(layout.dtype) if array.dtype.kind == "f" else array

    return jax.tree.map(cast, kernel.replace(logdensity_fn=None))


def describe_kernel(kernel: Kernel) -> tuple[str, list[Any]]:
    """All that sets a kernel apart from another on the same density, for a checkpoint."""
    names = [field.name for field in dataclasses.fields(kernel) if field.name != "logdensity_fn"]
    return type(kernel).__name__, [getattr(kernel, name) for name in names]
