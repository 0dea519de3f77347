"""Random numbers as a function of a stream, a chain, a step and a coordinate.

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), the same as JAX's default. It
is spelt out because JAX's own lowers to a loop on CPUs, which neither fuses nor vectorises, and
needs a key split for every chain and step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.typing import DTypeLike

from makla_jax.base.pytrees import array_module
from makla_jax.base.types import Array
from makla_jax.engine.residence import own_settings

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# From this many numbers a chain, the coordinates fill vector registers better than the chains do.
_LONG_ROW = 64
_VECTOR_LENGTH = 16
# A tile of this many vectors takes longer to fill than to launch.
_TILE_ROWS = 4096
# Indices stay below this, since no host holds four billion chains.
_NO_CHAIN = np.uint32(2**32 - 1)
# Mike Giles's single-precision polynomials for erfinv(x) / x, in the centre and in the tails.
_ERF_INV_COEFFICIENTS = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)


class Clock(NamedTuple):
    """A 64-bit step count as two 32-bit halves, so that it needs no 64-bit mode."""

    low: Array
    high: Array

    @classmethod
    def at(cls, step: int | np.ndarray) -> "Clock":
        high, low = np.divmod(np.asarray(step, np.uint64), np.uint64(2**32))
        return cls(np.asarray(low, np.uint32), np.asarray(high, np.uint32))

    def after(self, num_steps: Any) -> "Clock":
        low = self.low + array_module(self.low, num_steps).asarray(num_steps).astype(np.uint32)
        return Clock(low, self.high + (low < self.low).astype(np.uint32))


def draw_noise(
    key_data: Array, chains: Array, clock: Clock, sizes: tuple[int, int], dtype: DTypeLike
) -> tuple[jax.Array, jax.Array]:
    """One step's normals and uniforms, in the given numbers, for each of the indexed chains."""
    num_normals, size = sizes[0], sum(sizes)
    chain_axis = 0 if size >= _LONG_ROW else 1
    if chain_axis == 0:
        # A few unused numbers cost less than a scalar loop over the end of each row.
        size += -size % _VECTOR_LENGTH

    def along_chains(values: Array) -> jax.Array:
        return jnp.expand_dims(jnp.ravel(values), 1 - chain_axis)

    def fill() -> jax.Array:
        coordinates = jnp.expand_dims(jnp.arange(size, dtype=jnp.uint32), chain_axis)
        key = along_chains(key_data[0] + chains), along_chains(key_data[1] + clock.high)
        return _numbers(key, (coordinates, along_chains(clock.low)), num_normals, dtype)

    def fill_apart() -> jax.Array:
        # A branch that is always taken stops the CPU compiler from merging this into each of its
        # consumers, where it would be repeated, and in an order that does not vectorise.
        shape = (len(chains), size) if chain_axis == 0 else (size, len(chains))
        return jax.lax.cond(chains[0] != _NO_CHAIN, fill, lambda: jnp.zeros(shape, dtype))

    drawn = jnp.moveaxis(jax.lax.platform_dependent(cpu=fill_apart, default=fill), chain_axis, 0)
    return drawn[:, :num_normals], drawn[:, num_normals : sum(sizes)]


def draw_noise_on_host(
    key_data: np.ndarray,
    chains: np.ndarray,
    clock: Clock,
    sizes: tuple[int, int],
    dtype: np.dtype,
    is_compiled: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of `draw_noise`, to rounding, for a clock of shape (step, chain).

    The compiled way works on tiles of one shape, so one small program serves every model.
    """
    num_normals, size = sizes[0], sum(sizes)
    words = np.stack(np.broadcast_arrays(key_data[0] + chains, key_data[1] + clock.high, clock.low))
    if is_compiled:
        firsts = np.arange(0, size, _VECTOR_LENGTH, dtype=np.uint32)
        rows = np.stack(np.broadcast_arrays(*words[..., None], firsts)).reshape(4, -1)
        count, limit = rows.shape[1], np.uint32(num_normals)
        tiles = np.pad(rows, ((0, 0), (0, -count % _TILE_ROWS))).reshape(4, -1, _TILE_ROWS)
        with own_settings():
            drawn = np.concatenate([_tile(each, limit, dtype) for each in tiles.swapaxes(0, 1)])
        drawn = drawn[:count].reshape(*words.shape[1:], -1)
    else:
        first, second, step = words[..., None]
        counter = np.arange(size, dtype=np.uint32), step
        drawn = _numbers((first, second), counter, num_normals, dtype)
    return drawn[..., :num_normals], drawn[..., num_normals:size]


@functools.partial(jax.jit, static_argnums=2)
def _tile(rows: jax.Array, num_normals: jax.Array, dtype: np.dtype) -> jax.Array:
    first, second, step, start = rows[..., None]
    counter = start + jnp.arange(_VECTOR_LENGTH, dtype=jnp.uint32), step
    return _numbers((first, second), counter, num_normals, dtype)


def _numbers(key: Any, counter: Any, num_normals: Any, dtype: DTypeLike) -> Any:
    """Normals at the first coordinates, and then uniforms. A counter is (coordinate, step)."""
    generate = threefry if array_module(*key, *counter) is np else _traced_threefry
    uniform = _to_uniform(generate(key, counter), dtype)
    return array_module(uniform).where(counter[0] < num_normals, normal_quantile(uniform), uniform)


def normal_quantile(uniform: Any) -> Any:
    """The standard normal's inverse distribution function, to the precision of the dtype."""
    if isinstance(uniform, np.ndarray):
        return scipy.special.ndtri(uniform)
    centred = 2 * uniform - 1
    if uniform.dtype != np.float32:
        return 2**0.5 * jax.lax.erf_inv(centred)
    # JAX's own takes a `log1p`, which on some CPU compilers costs more than all the rest of a step.
    depth = -jnp.log((1 - centred) * (1 + centred))
    is_central = depth < 5
    offset = jnp.where(is_central, depth - 2.5, jnp.sqrt(depth) - 3)
    ratio = jnp.zeros_like(offset)
    for central, tail in _ERF_INV_COEFFICIENTS:
        ratio = ratio * offset + jnp.where(is_central, central, tail)
    return 2**0.5 * ratio * centred


def _to_uniform(bits: tuple[jax.Array, jax.Array], dtype: DTypeLike) -> jax.Array:
    """Midpoints of equal cells: never 0 or 1, and symmetric about a half."""

    def top_bits(bits: jax.Array, count: int) -> jax.Array:
        return (bits >> np.uint32(32 - count)).astype(np.int32).astype(dtype)

    high, low = bits
    if dtype == np.float32:
        return (top_bits(high, 23) + 0.5) * 2.0**-23
    return (top_bits(high, 26) * 2.0**26 + top_bits(low, 26) + 0.5) * 2.0**-52


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """Two random 32-bit integers for each key and counter."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for index in range(1, 6):
        for rotation in _ROTATIONS[(index - 1) % 2]:
            left = left + right
            right = left ^ (right << np.uint32(rotation) | right >> np.uint32(32 - rotation))
        left += schedule[index % 3]
        right += schedule[(index + 1) % 3] + np.uint32(index)
    return left, right


# Its hundred operations are then traced once, and not again for each program.
_traced_threefry = jax.jit(threefry)
