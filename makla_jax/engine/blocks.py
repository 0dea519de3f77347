"""Cuts rows into blocks of a program's width, runs it on each, and puts the outputs together."""

import collections
import concurrent.futures
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from makla_jax.base.pytrees import take
from makla_jax.base.types import Tree
from makla_jax.engine.placement import Placement
from makla_jax.engine.residence import concatenate, portable, resharded, take_rows, to_host

# Cuts a block's outputs down to what is wanted. Equal ones share their compiled code.
Trim = Callable[[Any], Any]
# A short block is fetched in up to this many pieces.
_NUM_PIECES = 10


class Blocks(NamedTuple):
    """A compiled program with its shared arguments, and the rows that it is to run over."""

    compiled: Any
    shared: Tree
    rows: Tree
    width: int
    placement: Placement
    trim: Trim

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def size(self) -> int:
        return self.width * self.placement.num_shares

    def run_in_threads(self, pool: concurrent.futures.Executor) -> Any:
        """The outputs, as NumPy arrays. Each block goes from the host and comes back."""
        outputs, x64 = self._empty_outputs(), jax.enable_x64.value

        def run(start: int) -> None:
            # The caller's 64-bit mode may be local to its thread.
            with jax.enable_x64(x64):
                results, places = self._launch(start)
                results = self.trim(jax.tree.map(np.asarray, results))
            _write(outputs, start, take(results, places))

        collections.deque(pool.map(run, range(0, self.num_rows, self.size)), maxlen=0)
        return outputs

    def run_and_stay(self) -> Any:
        """The outputs, on their devices. Nothing waits for them."""
        launched = map(self._launch, range(0, self.num_rows, self.size))
        parts = [_pick(*each, self.trim) for each in launched]
        return parts[0] if len(parts) == 1 else concatenate(parts, 0)

    def run_and_fetch(self, most_bytes: float) -> Any:
        """The outputs, as NumPy arrays. They wait on the devices until they fill `most_bytes`."""
        outputs, waiting = self._empty_outputs(), {}
        for start in range(0, self.num_rows, self.size):
            results, places = self._launch(start)
            if isinstance(places, slice):
                waiting[start] = _pick(results, places, self.trim)
            else:
                # Only the real rows are fetched, in pieces of one size, since a size is compiled.
                unit = -(-self.size // _NUM_PIECES)
                for first in range(0, len(places), unit):
                    piece = np.resize(places[first : first + unit], unit)
                    waiting[start + first] = _pick(results, piece, self.trim)
            is_last = start + self.size >= self.num_rows
            if is_last or sum(leaf.nbytes for leaf in jax.tree.leaves(waiting)) > most_bytes:
                for first, part in to_host(waiting).items():
                    _write(outputs, first, take(part, slice(self.num_rows - first)))
                waiting.clear()
        return outputs

    def _launch(self, start: int) -> tuple[Any, np.ndarray | slice]:
        """One block's outputs, and the places of its real rows among them."""
        stop, placement = min(start + self.size, self.num_rows), self.placement
        index: Any = slice(start, stop)
        places: Any = slice(None)
        if stop - start < self.size:
            # A short block is spread over the devices, and filled with copies of its last row.
            places = spread(stop - start, placement.num_shares, self.width)
            index = np.full(self.size, stop - 1)
            index[places] = np.arange(start, stop)
        block = self.rows
        if self.num_rows != self.size:
            block = take_rows(block, index, placement.by_rows)

        def place(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array):
                return resharded(leaf, placement.by_rows)
            return placement.put(leaf, placement.by_rows) if placement.is_distributed else leaf

        return self.compiled(self.shared, jax.tree.map(place, block)), places

    def _empty_outputs(self) -> Any:
        none = jax.tree.map(
            lambda out: np.empty((0, *out.shape[1:]), out.dtype), self.compiled.out_info
        )
        return jax.tree.map(
            lambda out: np.empty((self.num_rows, *out.shape[1:]), out.dtype), self.trim(none)
        )


def spread(num_rows: int, num_devices: int, width: int) -> np.ndarray:
    """The places in a block that give each device the same number of rows, to within one."""
    turn, device = np.divmod(np.arange(num_rows), num_devices)
    return np.sort(device * width + turn)


def untrimmed(outputs: Any) -> Any:
    return outputs


def _pick(outputs: Any, places: np.ndarray | slice, trim: Trim) -> Any:
    if trim is not untrimmed:
        outputs = _trimmed(outputs, trim)
    return outputs if isinstance(places, slice) else take_rows(outputs, places)


@portable(1)
def _trimmed(outputs: Any, trim: Trim) -> Any:
    return trim(outputs)


def _write(outputs: Any, start: int, results: Any) -> None:
    for output, result in zip(*map(jax.tree.leaves, (outputs, results)), strict=True):
        output[start : start + len(result)] = result
