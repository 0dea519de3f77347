"""Starts in a model's own terms."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from makla_jax.base.checks import as_real_array
from makla_jax.base.types import Tree
from makla_jax.targets.target import Target


def position_from_values(target: Target, values: Mapping[str, Any]) -> Tree:
    """The position at which the named sites have these values."""
    if not isinstance(values, Mapping):
        raise ValueError(
            "`initial_values` must be a dict from sites' names to values in the model's own terms, "
            f"not a {type(values).__name__}. An unconstrained position goes in `initial_position`."
        )
    if target.unconstrain is not None:
        return _one_position(target, target.unconstrain(values), values)
    if target.constrain is not None or not isinstance(target.initial_position, dict):
        raise ValueError(
            "`initial_values` needs a model from an adapter, a Target with `unconstrain`, or a "
            "density whose position is a dict. Pass an unconstrained `initial_position` instead."
        )
    position = dict(target.initial_position)
    for name, value in values.items():
        if name not in position:
            raise ValueError(f"`initial_values` has {name!r}, which is none of {list(position)}.")
        array = as_real_array(value, f"`initial_values` of {name!r} must be real numbers")
        if array.shape != np.shape(position[name]) or not np.isfinite(array).all():
            raise ValueError(
                f"`initial_values` of {name!r} must be finite and of shape "
                f"{np.shape(position[name])}, not {value!r}."
            )
        # The position's own dtype decides the precision of the run.
        dtype = getattr(position[name], "dtype", np.dtype(float))
        position[name] = array.astype(dtype if dtype.kind == "f" else float)
    return position


def _one_position(target: Target, position: Tree, values: Mapping[str, Any]) -> Tree:
    """`unconstrain` takes extra leading axes for a batch, which `initial_values` may not be."""
    example = target.initial_position
    if callable(example) or len(set(map(jax.tree.structure, (example, position)))) > 1:
        return position
    given, own = (np.shape(jax.tree.leaves(each)[0]) for each in (position, example))
    batch = given[: max(len(given) - len(own), 0)]
    for name, value in values.items() if batch else ():
        if (shape := np.shape(value))[: len(batch)] == batch:
            raise ValueError(
                f"`initial_values` gives {name!r} the shape {shape}, but the site has the shape "
                f"{shape[len(batch) :]}. It takes one start, and not a batch."
            )
    return position
