"""Runs a program over any number of rows, in blocks of one width, on threads or on devices.

A row is one chain, pair or draw. A program is a function `program(shared, block)` whose `block`
and whose outputs have rows along the first axis. On a CPU rows live on the host between programs,
so they can be dropped or regrouped at no cost. On an accelerator they may stay where they are.
"""

import collections
import concurrent.futures
import functools
import re
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import PartitionSpec, Sharding

from makla_jax.base.types import Devices, Tree
from makla_jax.engine.blocks import Blocks, Trim, untrimmed
from makla_jax.engine.host import limit_blas_threads, num_cores
from makla_jax.engine.meshes import on_mesh
from makla_jax.engine.placement import (
    Placement,
    device_memory,
    is_accelerator,
    place_on_mesh,
    resolve_devices,
)
from makla_jax.engine.residence import own_settings, to_host
from makla_jax.engine.tracing import Traced

Program = Callable[[Any, Any], Any]

_MAX_CACHED_PROGRAMS = 64
_programs: collections.OrderedDict[Any, concurrent.futures.Future[Any]] = collections.OrderedDict()
# Calls in several threads share the programs.
_programs_lock = threading.Lock()
# `apply` keeps each of a batch's arrays within this many numbers, and the batch within these rows.
_MOST_NUMBERS, _WIDEST_BATCH = 2**20, 8192
# Even a CPU's narrowest usual block is too wide if one of its arrays would hold more than this.
_MOST_NUMBERS_IN_BLOCK = 2**25
# A call holds a few runs at once, and copies them as it joins them, beside a program's own memory.
_RESIDENT_SHARE = 1 / 32


class Executor:
    """The devices and threads of one call. Use it in a `with` block.

    Attributes:
        is_accelerator: Whether more rows cost no more time, and each visit to the host does.
        memory: The bytes of one device.
        room: The bytes that one run may leave there between programs.
        watch: Called before each batch of work. It may raise, to stop the call.
    """

    def __init__(self, devices: Devices = None) -> None:
        self.devices, self._has_chosen_devices = resolve_devices(devices), devices is not None
        self._placement = Placement(self.devices)
        self.is_accelerator = is_accelerator(self.devices[0])
        self.memory = device_memory(self._placement)
        self.room = _RESIDENT_SHARE * self.memory
        self.num_threads = 1 if self.is_accelerator or len(self.devices) > 1 else num_cores()
        self._pool = concurrent.futures.ThreadPoolExecutor(self.num_threads)
        self._single_pool = concurrent.futures.ThreadPoolExecutor(1)
        self._compilers = concurrent.futures.ThreadPoolExecutor(num_cores())
        self.seconds_compiling = 0.0
        self.watch: Callable[[], None] = lambda: None
        self._x64 = jax.enable_x64.value

    def __enter__(self) -> Self:
        self._restore_blas_threads = limit_blas_threads()
        return self

    def __exit__(self, *_: object) -> None:
        self._restore_blas_threads()
        self._pool.shutdown(cancel_futures=True)
        self._single_pool.shutdown(cancel_futures=True)
        self._compilers.shutdown(wait=False)

    def placement(self, shared: Tree) -> Placement:
        """The call's devices; or the user's mesh, if a function in `shared` lies on one."""
        for node in jax.tree.leaves(shared, lambda node: isinstance(node, Traced)):
            if isinstance(node, Traced) and (mesh := node.code.mesh) is not None:
                return place_on_mesh(mesh, self._placement if self._has_chosen_devices else None)
        return self._placement

    def keeps_rows(self, shared: Tree) -> bool:
        """Whether rows can stay on the devices. Several processes then hold only their own."""
        placement = self.placement(shared)
        return placement.model_mesh is None and (self.is_accelerator or placement.is_distributed)

    def choose_width(self, shared: Tree, num_rows: int, numbers_per_row: int) -> int:
        """Rows for one device: what stays in a CPU's cache, or fits an accelerator's memory."""
        if self.is_accelerator:
            # A first guess, which `map` corrects once the program is compiled.
            widest = max(self.memory // (256 * numbers_per_row), 2)
        else:
            widest = min(max(2**17 // numbers_per_row, 16), 256)
            widest = min(widest, max(_MOST_NUMBERS_IN_BLOCK // numbers_per_row, 1))
        share = -(-num_rows // (self.placement(shared).num_shares * self.num_threads))
        return min(share + share % 2, 1 << (widest.bit_length() - 1))

    def share(self, tree: Tree) -> Any:
        """Copy a tree to every device. Data that a model keeps sharded stay as they are."""
        placement = self.placement(tree)
        with on_mesh(None):
            return jax.tree.map(
                lambda leaf: placement.put(leaf, placement.sharding_of_data(leaf)), tree
            )

    def prepare(self, program: Program, shared: Tree, rows: Tree, width: int) -> Any:
        """Start compiling in the background, unless done before. Only shapes are looked at."""
        placement = self.placement(shared)
        size = width * placement.num_shares
        shapes = (
            jax.tree.map(lambda leaf: _abstract(leaf, placement.sharding_of_data(leaf)), shared),
            jax.tree.map(lambda leaf: _abstract(leaf, placement.by_rows, size), rows),
        )
        leaves, structure = jax.tree.flatten(shapes)
        key = (program, structure, tuple(leaves), placement, self._x64)
        with _programs_lock:
            compiling = _programs.get(key)
        if compiling is None or _has_failed(compiling):
            start = time.perf_counter()
            with own_settings(placement.model_mesh):
                lowered = _jit(program, placement).lower(*shapes)
            self.seconds_compiling += time.perf_counter() - start
            options = _compiler_options(program, self.devices[0])
            compiling = self._compilers.submit(_compile, lowered, options)
        with _programs_lock:
            _programs[key] = compiling
            _programs.move_to_end(key)
            if len(_programs) > _MAX_CACHED_PROGRAMS:
                _programs.popitem(last=False)
        return compiling

    def apply(
        self, fn: Traced, rows: np.ndarray, widest: int = _WIDEST_BATCH, is_brief: bool = False
    ) -> Any:
        """Apply `fn` to each row, in batches small enough that its intermediates stay small.

        If it `is_brief`, it runs for so few rows that a quick compilation beats quick code.
        """
        program = _brief_program if is_brief else apply_program
        return self.map(program, fn, rows, _batch_width(fn, widest))

    def prepare_apply(
        self, fn: Traced, rows: np.ndarray, widest: int = _WIDEST_BATCH, is_brief: bool = False
    ) -> None:
        """Start compiling `apply`."""
        program = _brief_program if is_brief else apply_program
        self.prepare(program, fn, rows, _batch_width(fn, widest))

    def map(
        self,
        program: Program,
        shared: Tree,
        rows: Tree,
        width: int,
        trim: Trim = untrimmed,
        stays: bool = False,
    ) -> Any:
        """The program's outputs for all the rows, as NumPy arrays.

        With `stays`, they are left on the devices instead, if `keeps_rows` allows it.
        """
        self.watch()
        compiled, is_exclusive = self.wait_for(program, shared, rows, width)
        while self.is_accelerator and width > 1 and bytes_needed(compiled) > self.memory / 2:
            # A width comes from a count of the model's arrays, and the compiler knows better.
            width = max(int(width * min(self.memory / 2 / bytes_needed(compiled), 0.5)), 1)
            compiled, is_exclusive = self.wait_for(program, shared, rows, width)
        placement, keeps_rows = self.placement(shared), self.keeps_rows(shared)
        rows = rows if keeps_rows else to_host(rows)
        blocks = Blocks(compiled, self.share(shared), rows, width, placement, trim)
        if keeps_rows:
            with own_settings():
                return blocks.run_and_stay() if stays else blocks.run_and_fetch(self.room)
        # Devices that share a model wait for each other, so they must take blocks in one order.
        pool = self._single_pool if is_exclusive or placement.model_mesh else self._pool
        return blocks.run_in_threads(pool)

    def in_threads(self, fn: Callable[[Any], Any], parts: list[Any], is_shared: bool) -> list[Any]:
        """`fn` of each part: on all the host's cores if the work `is_shared`, and else here."""

        def run(part: Any) -> Any:
            # The caller's 64-bit mode may be local to its thread.
            with jax.enable_x64(self._x64), np.errstate(all="ignore"):
                return fn(part)

        self.watch()
        return list(self._pool.map(run, parts) if is_shared else map(run, parts))

    def wait_for(self, program: Program, shared: Tree, rows: Tree, width: int) -> tuple[Any, bool]:
        """The executable, and whether its blocks must run one at a time."""
        compiling, began = self.prepare(program, shared, rows, width), time.perf_counter()
        compiled = compiling.result()
        self.seconds_compiling += time.perf_counter() - began
        return compiled


def bytes_needed(compiled: Any) -> int:
    """The memory that a program takes on each device, by the compiler's own account."""
    sizes = compiled.memory_analysis()
    if sizes is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return int(held + sizes.temp_size_in_bytes)


def _jit(program: Program, placement: Placement) -> Any:
    """The program as it is compiled. Devices that split the rows never wait for each other."""
    # JAX keeps what it compiled for as long as the function lives, so each program gets its own.
    program = functools.partial(program)
    if placement.num_shares > 1:
        whole, split = PartitionSpec(), PartitionSpec("rows")
        program = jax.shard_map(
            program, mesh=placement.mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    return jax.jit(program, out_shardings=placement.by_rows)


def apply_program(fn: Callable[[Any], Any], block: Tree) -> Any:
    """The program that applies a `Traced` function to each row."""
    return jax.vmap(fn)(block)


def _brief_program(fn: Callable[[Any], Any], block: Tree) -> Any:
    return apply_program(fn, block)


def _compiler_options(program: Program, device: jax.Device) -> dict[str, int] | None:
    if device.platform != "cpu":
        return None
    if program is _brief_program:
        return {"xla_backend_optimization_level": 0}
    # XLA leaves half of an AVX-512 register idle unless asked. Narrower CPUs ignore this.
    return {"xla_cpu_prefer_vector_width": 512}


def _batch_width(fn: Traced, widest: int) -> int:
    return max(1, min(_MOST_NUMBERS // fn.code.cost.footprint, widest))


def _abstract(leaf: Tree, sharding: Sharding, num_rows: int | None = None) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    shape = kind.shape if num_rows is None else (num_rows, *kind.shape[1:])
    return jax.ShapeDtypeStruct(shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


def _has_failed(future: concurrent.futures.Future[Any]) -> bool:
    return future.done() and future.exception() is not None


def _compile(lowered: Any, options: dict[str, int] | None) -> tuple[Any, bool]:
    # LAPACK and FFT kernels hand work to XLA's own threads and wait for it there. If concurrent
    # blocks put one on every thread, none is left to do the work, and all wait for ever.
    is_exclusive = re.search(r"lapack_|stablehlo\.fft", lowered.as_text()) is not None
    try:
        return lowered.compile(options), is_exclusive
    except jax.errors.JaxRuntimeError:
        # XLA refuses an option that it has dropped. Any other error comes again without them.
        if not options:
            raise
        return lowered.compile(), is_exclusive
