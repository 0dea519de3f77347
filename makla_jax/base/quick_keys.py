"""Random keys that compile quickly, for draws that need no strong generator.

On a CPU each use of JAX's own generator is a loop, which XLA compiles apart from its neighbours.
These keys hash a counter in a few operations that fuse with whatever uses the result. Nothing that
a bound rests on may use them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

# Odd multipliers that keep apart the counters of a key's different uses.
_SPLIT, _FOLD, _LOW, _HIGH = np.array([0x9E3779B9, 0x7FEB352D, 0x846CA68B, 0x2C1B3C6D], np.uint32)


def quick_key(word: jax.Array) -> jax.Array:
    """The key for a random `uint32`."""
    return jax.random.wrap_key_data(word[None], impl=_IMPLEMENTATION)


def _hash(key: jax.Array, counters: Any, multiplier: np.uint32) -> jax.Array:
    """MurmurHash3's finaliser, of the key and each counter."""
    words = key.reshape(()) ^ ((counters + np.uint32(1)) * multiplier)
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def _counters(shape: tuple[int, ...]) -> jax.Array:
    return jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _random_bits(key: jax.Array, bit_width: int, shape: tuple[int, ...]) -> jax.Array:
    dtype = np.dtype(f"uint{bit_width}")
    bits = _hash(key, _counters(shape), _LOW).astype(dtype)
    if bit_width == 64:
        bits |= _hash(key, _counters(shape), _HIGH).astype(dtype) << 32
    return bits


_IMPLEMENTATION = define_prng_impl(
    key_shape=(1,),
    seed=lambda seed: jnp.asarray(seed).astype(np.uint32)[None],
    split=lambda key, shape: _hash(key, _counters(shape), _SPLIT)[..., None],
    random_bits=_random_bits,
    fold_in=lambda key, data: _hash(key, jnp.asarray(data, np.uint32), _FOLD)[None],
    name="makla_quick",
    tag="quick",
)
