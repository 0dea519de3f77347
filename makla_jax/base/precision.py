"""The precision of a user's model: that of its numbers, and that of its matrix products."""

import contextlib
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")

_FULL = (None, "highest", "float32", "F32_F32_F32", "F64_F64_F64")


def check_float_dtype(dtype: DTypeLike) -> np.dtype:
    """A user's `dtype`, which must be one of the two that chains run in."""
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"`dtype` must be 'float32' or 'float64', not {dtype!r}.")


def float_mode(dtype: DTypeLike | None) -> contextlib.AbstractContextManager[object]:
    """Make `dtype` JAX's default float, in this thread alone. `None` changes nothing."""
    if dtype is None:
        return contextlib.nullcontext()
    return jax.enable_x64(np.dtype(dtype) == np.float64)


def widened(tree: T, dtype: DTypeLike) -> T:
    """The tree with its float32 arrays in `dtype`. In 32-bit mode JAX can make no others."""

    def widen(leaf: object) -> object:
        if isinstance(leaf, jax.core.Tracer) or getattr(leaf, "dtype", None) != np.float32:
            return leaf
        return np.asarray(leaf, dtype) if hasattr(leaf, "shape") else leaf

    return jax.tree.map(widen, tree)


def model_precision() -> contextlib.AbstractContextManager[None]:
    """The precision that the user has set, or else the highest.

    JAX's own default would not do, since accelerators then round products to about three digits.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def has_lowered_precision() -> bool:
    return jax.default_matmul_precision.value not in _FULL
