"""Another sampler's draws, as arrays that match a result's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from makla_jax.base.checks import as_real_array
from makla_jax.report.names import label_text, named_leaves
from makla_jax.report.result import Result


def read_draws(result: Result, draws: Any) -> dict[str, np.ndarray]:
    """The sites that `draws` shares with the result, in its order and as (chain, draw, ...)."""
    ours, given = named_leaves(result.draws), _by_name(draws)
    if not (names := [name for name in ours if name in given]):
        raise ValueError(
            f"`draws` has the sites {list(given)[:20]}, but the result has {list(ours)[:20]}. Give "
            "them in the model's own terms and under its names, as `result.draws` has them."
        )
    theirs = {}
    for name in names:
        value = _aligned(result, name, given[name])
        array = as_real_array(value, f"`draws` of {name!r} must be real numbers")
        shape = np.shape(ours[name])[2:]
        num_leading = array.ndim - len(shape)
        if num_leading not in (1, 2) or array.shape[num_leading:] != shape:
            raise ValueError(
                f"`draws` of {name!r} must have the shape {('chain', 'draw', *shape)}, but has "
                f"{array.shape}."
            )
        if not np.isfinite(array).all() and np.isfinite(ours[name]).all():
            raise ValueError(
                f"`draws` of {name!r} are not all finite, so whatever made them has failed. Leave "
                "out that site, or the chains that hold such draws, to audit the rest."
            )
        theirs[name] = array if num_leading == 2 else array[None]
    if len({array.shape[:2] for array in theirs.values()}) > 1:
        shapes = {name: array.shape for name, array in theirs.items()}
        raise ValueError(f"Every site of `draws` must have the same chains and draws: {shapes}.")
    return theirs


def _by_name(draws: Any) -> Mapping[str, Any]:
    if isinstance(draws, Result):
        draws = draws.draws
    elif hasattr(draws, "get_samples"):
        draws = draws.get_samples(group_by_chain=True)
    elif hasattr(draws, "posterior"):
        draws = draws.posterior
    if hasattr(draws, "data_vars"):
        return {str(name): draws[name] for name in draws.data_vars}
    return named_leaves(draws)


def _aligned(result: Result, name: str, value: Any) -> Any:
    """An array with labels, with its axes and their labels in the result's order."""
    if not {"chain", "draw"} <= set(getattr(value, "dims", ())):
        return value
    axes = [axis for axis in result.dims.get(name, ()) if axis in value.dims]
    is_named = len(set(axes)) == len(axes) == value.ndim - 2
    value = value.transpose("chain", "draw", *(axes if is_named else [...]))
    for axis in set(axes) & result.coords.keys() & value.coords.keys():
        wanted, found = (
            list(map(label_text, each)) for each in (result.coords[axis], value[axis].values)
        )
        if sorted(wanted) == sorted(set(found)):
            places = {label: place for place, label in enumerate(found)}
            value = value.isel({axis: [places[label] for label in wanted]})
    return value
