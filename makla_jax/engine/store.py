"""Kept steps, as (chain, slot, ...), on the host or on the devices.

On the devices every shape follows from the store's capacity, never from how much of it is used. So
a run of another length compiles nothing new.
"""

from typing import Any

import jax
import numpy as np

from makla_jax.base.pytrees import array_module
from makla_jax.engine.residence import is_on_device, portable, take_rows, to_host
from makla_jax.kernels.base import State

# Draws are fetched from the devices in pieces of this share of the capacity, to fetch few spare.
_NUM_PIECES = 128


class Store:
    """The named fields of a `Trace`, for chains like `state`.

    Attributes:
        arrays: By name. A resident store has none until it is first written to.
        length: The slots in use.
    """

    def __init__(
        self, state: State, names: tuple[str, ...], capacity: int, is_resident: bool
    ) -> None:
        self.names, self.capacity, self.is_resident, self.length = names, capacity, is_resident, 0
        self._empty = {name: _no_slots(state, name) for name in names}
        self.arrays: dict[str, Any] = {}
        if not is_resident:
            self.arrays = _on_host_with_room(self._empty, 0, capacity)

    def reserve(self, capacity: int, may_stay: bool) -> None:
        """Make room for that many slots, and move to the host unless they `may_stay`."""
        if self.is_resident and not may_stay:
            self.arrays, self.is_resident = to_host(self.arrays or self._empty), False
            self.capacity = self.length
        if capacity > self.capacity:
            self.capacity = capacity
            if not self.is_resident:
                self.arrays = _on_host_with_room(self.arrays, self.length, capacity)
            elif self.arrays:
                self.keep_slots(np.arange(self.length))

    def write(self, first: int, trace: dict[str, Any], count: int) -> None:
        """Put the first `count` slots of `trace` at `first`."""
        if self.is_resident:
            self.arrays = _written(trace, self.arrays, np.arange(self.capacity) - first, count)
            return
        for name, rows in trace.items():
            self.arrays[name][:, first : first + count] = rows[:, :count]

    def on_host(self, first: int, count: int) -> dict[str, np.ndarray]:
        """A view of some slots, for a checkpoint. A resident store shows none."""
        if self.is_resident:
            return self._empty
        return {name: array[:, first : first + count] for name, array in self.arrays.items()}

    def keep_chains(self, count: int) -> None:
        self.arrays, self._empty = take_rows((self.arrays, self._empty), slice(count))

    def keep_slots(self, slots: np.ndarray) -> None:
        """Move these slots to the front. The old arrays are left whole, for views of them."""
        if self.is_resident:
            self.arrays = _gathered(self.arrays, np.resize(slots, (1, self.capacity)))
        else:
            kept = {name: array[:, slots] for name, array in self.arrays.items()}
            self.arrays = _on_host_with_room(kept, len(slots), self.capacity)
        self.length = len(slots)

    def fetch(self, slots: dict[str, np.ndarray], others: Any) -> tuple[dict[str, Any], Any]:
        """In one round trip: each field at its (chain, draw) `slots`, and any `others`."""
        if not is_on_device(self.arrays):
            arrays = self.arrays or self._empty
            return {name: _gathered(arrays[name], slots[name]) for name in slots}, to_host(others)
        width, pieces = -(-self.capacity // _NUM_PIECES), {}
        for name, wanted in slots.items():
            count = max(-(-wanted.shape[1] // width), 1)
            padded = np.pad(wanted, ((0, 0), (0, count * width - wanted.shape[1])))
            pieces[name] = [_gathered(self.arrays[name], at) for at in np.split(padded, count, 1)]
        pieces, others = to_host((pieces, others))
        joined = {name: np.hstack(pieces[name])[:, : slots[name].shape[1]] for name in slots}
        return joined, others


def _no_slots(state: State, name: str) -> np.ndarray:
    like = getattr(state, name, None)
    shape = () if like is None else like.shape[1:]
    dtype = (
        np.int64 if name == "num_divergent" else (state.position if like is None else like).dtype
    )
    return np.empty((len(state.position), 0, *shape), dtype)


def _on_host_with_room(arrays: dict[str, Any], length: int, capacity: int) -> dict[str, Any]:
    roomy = {}
    for name, array in arrays.items():
        roomy[name] = np.zeros((len(array), capacity, *array.shape[2:]), array.dtype)
        roomy[name][:, :length] = array[:, :length]
    return roomy


@portable()
def _written(trace: dict[str, Any], arrays: dict[str, Any], sources: Any, count: Any) -> Any:
    """Slot i comes from the trace's slot `sources[i]`, if that is among its first `count`."""
    is_new = (sources >= 0) & (sources < count)

    def merge(name: str, rows: Any) -> Any:
        where = is_new.reshape(-1, *[1] * (rows.ndim - 2))
        return array_module(rows).where(where, rows[:, sources * is_new], arrays.get(name, 0))

    return {name: merge(name, rows) for name, rows in trace.items()}


@portable()
def _gathered(arrays: Any, slots: Any) -> Any:
    def gather(array: Any) -> Any:
        if isinstance(array, np.ndarray):
            return array[np.arange(len(array))[:, None], slots]
        each = jax.numpy.broadcast_to(slots, (len(array), slots.shape[1]))
        return jax.vmap(lambda own, at: own[at])(array, each)

    return jax.tree.map(gather, arrays)
