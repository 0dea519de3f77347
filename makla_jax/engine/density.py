"""A model's log density, evaluated in batches on devices."""

import dataclasses
import time
from typing import Any, Self, TypeVar

import jax
import numpy as np

from makla_jax.base.memory import require_memory
from makla_jax.base.precision import has_lowered_precision
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import Devices, LogDensity
from makla_jax.engine.executor import Executor, apply_program
from makla_jax.engine.loops import ACCELERATOR_BURST
from makla_jax.engine.residence import to_host
from makla_jax.engine.tracing import trace_density
from makla_jax.kernels.base import Kernel

K = TypeVar("K", bound=Kernel)

# Host copies of a chain's coordinates at the worst moment: its state before and after a chunk,
# its start, and a coupling's memory.
_COPIES_PER_CHAIN = 14
# The chains of an accelerator's narrowest block: a default call's pairs, rounded up to divide
# evenly among as many as 64 devices. Fewer would take as long, and need another program.
LANES = 320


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
        fewest_chains: The chains of the smallest phase, if that has fewer.

    Attributes:
        traced: The density and its gradient on flat positions, with its data on the devices.
        width: The chains in a block on one device. Phases of one width share programs.
        burst: The steps in one turn of a program's loop.
        num_gradients: The evaluations so far, by `evaluate` and by every runner.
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
        if self.executor.is_accelerator:
            self.burst, num_chains = ACCELERATOR_BURST, min(num_chains, LANES)
        else:
            # Every core needs a block even in the smallest phase.
            self.burst, num_chains = 1, fewest_chains or num_chains
        self.width = self.executor.choose_width(self.traced, num_chains, self.footprint)
        self.num_gradients = 0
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
        self.num_gradients += len(positions)
        positions = np.asarray(positions, self.layout.dtype)
        stays = stays and self.can_keep(len(positions))
        return self.executor.map(
            apply_program, self.traced.evaluate, positions, self.width, stays=stays
        )

    def logdensities(self, positions: np.ndarray) -> np.ndarray:
        """As `evaluate`, but no gradient comes to the host."""
        return to_host(self.evaluate(positions, stays=True)[0])

    def at_full_precision(self, positions: np.ndarray) -> np.ndarray | None:
        """Log densities with exact matrix products. `None` if the user has not lowered those."""
        if self._logdensity_fn is None:
            return None
        with jax.default_matmul_precision("highest"):
            exact = trace_density(self._logdensity_fn, self.layout).evaluate
        self.num_gradients += len(positions)
        return self.executor.map(apply_program, exact, positions, self.width)[0]

    def prepare(self) -> None:
        """Start compiling `evaluate`."""
        positions = np.zeros((1, self.layout.dimension), self.layout.dtype)
        self.executor.prepare(apply_program, self.traced.evaluate, positions, self.width)

    def steps_per_chunk(self, num_chains: int) -> int:
        """Enough that the host's work between chunks is slight; few enough to stay responsive."""
        work, num_rows = 2**30, max(num_chains, 4 * self.width)
        if self.executor.is_accelerator:
            work, num_rows = 2**34, self.width_for(num_chains)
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
