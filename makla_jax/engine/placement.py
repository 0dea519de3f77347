"""Where a program's arrays lie: rows split over devices, or a model's data split over a mesh."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from makla_jax.base.types import Devices, Tree
from makla_jax.engine.residence import to_host

# For a device that does not tell its memory.
_USUAL_MEMORY = 2**33


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices of a program.

    Attributes:
        devices: All of them, in order.
        model_mesh: The user's mesh, if the model's data are sharded over it. Every device then
            runs every row. Otherwise each device has all the data and its own share of the rows.
    """

    devices: tuple[jax.Device, ...]
    model_mesh: Mesh | None = None

    @property
    def num_shares(self) -> int:
        """How many ways the rows are split."""
        return len(self.devices) if self.model_mesh is None else 1

    @property
    def is_single(self) -> bool:
        return len(self.devices) == 1 and self.model_mesh is None

    @property
    def is_distributed(self) -> bool:
        return any(device.process_index != jax.process_index() for device in self.devices)

    @functools.cached_property
    def mesh(self) -> Mesh:
        return self.model_mesh or Mesh(np.array(self.devices), ("rows",))

    @property
    def whole(self) -> Sharding:
        """A copy on every device."""
        if self.is_single:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(self.mesh, PartitionSpec())

    @property
    def by_rows(self) -> Sharding:
        if self.num_shares == 1:
            return self.whole
        return NamedSharding(self.mesh, PartitionSpec("rows"))

    def sharding_of_data(self, leaf: Tree) -> Sharding:
        """Data that are sharded over the model's mesh stay so."""
        own = getattr(leaf, "sharding", None)
        return own if isinstance(own, NamedSharding) and own.mesh == self.model_mesh else self.whole

    def put(self, leaf: Tree, sharding: Sharding) -> jax.Array:
        if not self.is_distributed or not getattr(leaf, "is_fully_addressable", True):
            return jax.device_put(leaf, sharding)
        array = np.asarray(leaf, jax.typeof(leaf).dtype)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def device_memory(placement: Placement) -> int:
    """The bytes of the smallest device. All processes must agree, since it decides their steps."""

    def mebibytes(device: jax.Device) -> int:
        is_own = device.process_index == jax.process_index()
        stats = device.memory_stats() if is_own else None
        return (stats or {}).get("bytes_limit", _USUAL_MEMORY) >> 20

    sizes: Any = np.array([mebibytes(device) for device in placement.devices], np.int32)
    if placement.is_distributed:
        sizes = to_host(placement.put(sizes, placement.by_rows))
    return int(sizes.min()) << 20


def place_on_mesh(mesh: Mesh, chosen: Placement | None) -> Placement:
    """Where a model on `mesh` runs, given the devices that the user chose, if any."""
    devices = tuple(mesh.devices.flat)
    if chosen is None or set(chosen.devices) == set(devices):
        return Placement(devices, mesh)
    if not mesh.explicit_axes:
        return chosen
    raise ValueError(
        f"The model's data lie on a mesh of {len(devices)} devices, but `devices` names others. "
        "Leave `devices` out to run on that mesh, or pass the data as NumPy arrays."
    )


def resolve_devices(devices: Devices) -> tuple[jax.Device, ...]:
    if devices is None:
        default = jax.default_device.value
        if isinstance(default, jax.Device):
            return (default,)
        return (jax.local_devices(backend=default)[0],)
    if isinstance(devices, int | np.integer) and 1 <= devices <= jax.device_count():
        return tuple(jax.devices()[:devices])
    if isinstance(devices, Mesh):
        devices = devices.devices
    listed = tuple(np.ravel(np.asarray(devices, dtype=object)))
    are_devices = all(isinstance(device, jax.Device) for device in listed)
    if not (listed and are_devices and len(set(listed)) == len(listed)):
        raise ValueError(
            f"`devices` must be a list of distinct devices, such as jax.devices(), or a count from "
            f"1 to {jax.device_count()}, not {devices!r}."
        )
    return listed
