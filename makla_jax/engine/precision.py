"""Calls that run in their model's own precision, whatever mode JAX is in."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from makla_jax.base.jaxprs import classic_scans
from makla_jax.base.precision import float_mode, widened
from makla_jax.io.archive import read_archive
from makla_jax.targets.target import Target

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# The names of the arguments that may hold a model, and of those that hold its starts.
_MODELS = ("result", "logdensity_fn", "kernel", "initial")
_STARTS = ("initial_position", "initial_positions", "initial", "starts")


def in_model_precision(call: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Make a public call follow `Target.dtype`, in the calling thread alone.

    A `result` or a `checkpoint` that the call continues keeps the precision in which it was made.
    """
    signature = inspect.signature(call)

    @functools.wraps(call)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            # Python's own message names the function.
            return call(*args, **kwargs)
        dtype = _choose_dtype(bound.arguments)
        if dtype is not None:
            for name in bound.arguments.keys() & _STARTS:
                bound.arguments[name] = widened(bound.arguments[name], dtype)
        with float_mode(dtype), classic_scans():
            found: Any = call(*bound.args, **bound.kwargs)
        if dtype == np.float64 and not jax.enable_x64.value and hasattr(found, "state"):
            # In 32-bit mode JAX warns of its own float64 arrays, and rounds NumPy's in silence.
            return dataclasses.replace(found, state=jax.device_get(found.state))
        return found

    return run


def _choose_dtype(arguments: Mapping[str, Any]) -> np.dtype | None:
    targets = [_target_in(arguments.get(name)) for name in _MODELS]
    wanted = [target.dtype for target in targets if target and target.dtype is not None]
    if not wanted:
        return None
    if positions := jax.tree.leaves(getattr(arguments.get("result"), "positions", None)):
        return positions[0].dtype
    saved = _checkpoint_dtype(arguments.get("checkpoint"))
    return np.dtype(wanted[0] if saved is None else saved)


def _target_in(value: Any) -> Target | None:
    """The `Target` that a value is, or that it holds as a result or a kernel does."""
    if isinstance(value, Target):
        return value
    # A kernel wraps its density in a `Partial`, and may wrap that again.
    wrappers = jax.tree.leaves(
        getattr(value, "logdensity_fn", None), lambda node: isinstance(node, functools.partial)
    )
    held = [getattr(value, "target", None), *(getattr(each, "func", None) for each in wrappers)]
    return next((each for each in held if isinstance(each, Target)), None)


def _checkpoint_dtype(path: Any) -> str | None:
    """`None` if there is no such file to resume. The call itself says what is wrong with one."""
    if not isinstance(path, str | os.PathLike):
        return None
    try:
        content, arrays, version = read_archive(os.path.expanduser(path), "checkpoint")
    except (OSError, ValueError):
        return None
    if version > 1:
        return "float64" if "float64" in content["model"]["layout"] else "float32"
    # Format 1 has no record of the layout, and its first table of floats holds the positions.
    tables = (array for array in arrays.values() if array.ndim == 2 and array.dtype.kind == "f")
    return next((table.dtype.name for table in tables), None)
