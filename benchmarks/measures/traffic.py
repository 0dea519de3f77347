"""What would slow an accelerator, counted on CPU devices that are made to take its path."""

import collections
import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import makla_jax as mj
from makla_jax.engine import blocks, executor
from makla_jax.engine.chain_program import chain_program
from makla_jax.engine.pair_program import PairBatch


@dataclasses.dataclass
class Transfers:
    """A download is a new round trip if its array did not yet exist at the last one."""

    round_trips: int = 0
    num_bytes: int = 0


def as_accelerator() -> contextlib.AbstractContextManager[Any]:
    return mock.patch.object(executor, "is_accelerator", return_value=True)


@contextlib.contextmanager
def counting_transfers() -> Iterator[Transfers]:
    """Counts inside JAX, where every array on several devices passes on its way to NumPy."""
    found, existing, kind = Transfers(), dict[int, Any](), type(jnp.zeros(()))
    download = kind._value.fget  # type: ignore[attr-defined]

    def counted(array: Any) -> Any:
        if array._npy_value is None and len(array.sharding.device_set) > 1:
            found.num_bytes += array.nbytes
            if id(array) not in existing:
                found.round_trips += 1
                existing.clear()
                existing.update((id(each), each) for each in [array, *jax.live_arrays()])
        return download(array)

    with mock.patch.object(kind, "_value", property(counted)):
        yield found


def scaled_normal(dimension: int) -> Callable[[jax.Array], jax.Array]:
    scales = np.geomspace(0.3, 3.0, dimension, dtype=np.float32)
    return lambda x: -jnp.sum((x / scales) ** 2) / 2


def logistic_laws(dimension: int) -> Callable[[jax.Array], jax.Array]:
    scales = np.geomspace(0.3, 3.0, dimension, dtype=np.float32)
    return lambda x: -2 * jnp.sum(jnp.logaddexp(x / scales / 2, -x / scales / 2))


def two_modes(dimension: int) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.logaddexp(-jnp.sum((x - 6) ** 2) / 2, 1.1 - jnp.sum((x + 6) ** 2) / 2)


def funnel(dimension: int) -> Callable[[jax.Array], jax.Array]:
    def density(x: jax.Array) -> jax.Array:
        squares = jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])
        return -(x[0] ** 2 / 9 + squares + (dimension - 1) * x[0]) / 2

    return density


def centred_schools(dimension: int) -> Callable[[jax.Array], jax.Array]:
    y, sigma = np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def density(x: jax.Array) -> jax.Array:
        mu, tau, theta = x[0], jnp.exp(x[1]), x[2:]
        prior = -(mu**2) / 50 - jnp.log1p(tau**2 / 25) - 7 * x[1]
        return prior - jnp.sum(((theta - mu) / tau) ** 2 + ((y - theta) / sigma) ** 2) / 2

    return density


DENSITIES = {
    "normal": scaled_normal,
    "logistic": logistic_laws,
    "two_modes": two_modes,
    "centred_schools": centred_schools,
    "funnel": funnel,
}


@contextlib.contextmanager
def counting_compilations() -> Iterator[list[str]]:
    names: list[str] = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def default_call(
    problem: str, dimension: int, seed: int, num_chains: int = 256, counts_lanes: bool = True
) -> dict[str, Any]:
    """The callback that counts evaluations makes its own transfers, so it has a call of its own."""
    density, start = DENSITIES[problem](dimension), np.zeros(dimension, np.float32)
    sample = functools.partial(
        mj.sample, initial_position=start, num_chains=num_chains, devices=jax.devices()
    )
    with as_accelerator(), counting_transfers() as transfers:
        result = sample(seed, density)
    with as_accelerator(), counting_compilations() as compiled:
        sample(seed + 1, density)
    held = [result.draws, *result.sample_stats.values()]
    figures = {
        "num_chains": num_chains,
        "mixing_time": result.mixing_time,
        "round_trips": transfers.round_trips,
        "downloads_over_result": transfers.num_bytes / sum(each.nbytes for each in held),
        "compiled_again": compiled,
    }
    if not counts_lanes:
        return figures
    with as_accelerator(), _counting_lanes() as (lanes, count):
        counted = sample(seed, lambda x: density(x) + count(jax.lax.stop_gradient(x)))
    return figures | {
        "counted_share": sum(counted.num_gradients.values()) / lanes["evaluations"],
        "padding": lanes["padding"] / lanes["evaluations"],
        "waiting": lanes["waiting"] / lanes["evaluations"],
        "largest_imbalance": lanes["imbalance"],
    }


@contextlib.contextmanager
def _counting_lanes() -> Iterator[tuple[dict[str, int], Callable[[jax.Array], jax.Array]]]:
    """Every evaluation of a density that calls `count`, and the worst spread of real rows.

    `waiting` counts those of pairs that have met, while others on their device have not.
    """
    lanes, batches, launch = collections.Counter[str](), list[int](), blocks.Blocks._launch

    def note(rows: np.ndarray) -> np.ndarray:
        batches.append(int(np.prod(rows.shape[:-1])))
        return np.zeros(rows.shape[:-1], rows.dtype)

    def count(x: jax.Array) -> jax.Array:
        zero = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(note, zero, x, vmap_method="expand_dims")

    def noting_places(self: blocks.Blocks, start: int) -> Any:
        before = sum(batches)
        outputs, places = jax.block_until_ready(launch(self, start))
        devices = np.arange(self.size)[places] // self.width
        spent = (sum(batches) - before) * len(devices) // self.size
        lanes["padding"] += sum(batches) - before - spent
        if isinstance(self.rows, PairBatch):
            steps = np.asarray(outputs[1])[places, 0]
            lanes["waiting"] += spent - 2 * self.shared.coupling.kernel.gradients_per_step * int(
                steps.sum()
            )
        each = np.bincount(devices, minlength=self.placement.num_shares)
        lanes["imbalance"] = max(lanes["imbalance"], int(np.ptp(each)))
        return outputs, places

    with mock.patch.object(blocks.Blocks, "_launch", noting_places):
        yield lanes, count
    lanes["evaluations"] = sum(batches)


def memory(num_chains: int, dimension: int, num_rows: int) -> dict[str, Any]:
    """A chunk's memory by the engine's estimate, and by the growth of the process as it runs."""
    design = np.random.default_rng(0).standard_normal((num_rows, dimension), np.float32)

    def density(design: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.log_sigmoid(design @ x)) - jnp.sum(x**2) / 2

    kernel = mj.makla(jax.tree_util.Partial(density, design), 0.01, 1.0, integrator="rotation")
    figures, run = {}, executor.Executor.map

    def measured(self: executor.Executor, program: Any, *arguments: Any, **options: Any) -> Any:
        if program is not chain_program:
            return run(self, program, *arguments, **options)
        compiled, _ = self.prepare(program, *arguments[:3]).result()
        Path("/proc/self/clear_refs").write_text("5")
        before = _resident_bytes("VmRSS")
        shared, rows = jax.tree.map(jnp.array, arguments[:2])
        block = jax.tree.map(lambda leaf: leaf[: arguments[2]], rows)
        jax.block_until_ready(compiled(shared, block))
        figures["measured_mb"] = (_resident_bytes("VmHWM") - before) / 1e6
        figures["estimated_mb"] = executor.bytes_needed(compiled) / 1e6
        return run(self, program, *arguments, **options)

    with as_accelerator(), mock.patch.object(executor.Executor, "map", measured):
        mj.run_chains(0, kernel, np.zeros((num_chains, dimension), np.float32), 4)
    return {"num_chains": num_chains, "dimension": dimension, "num_rows": num_rows} | figures


def _resident_bytes(field: str) -> int:
    found = re.search(field + r":\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * int(found[1])
