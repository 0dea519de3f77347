"""What the adapters share to turn prior draws and a user's `initial_values` into positions."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from makla_jax.interop.arguments import as_array
from makla_jax.interop.sites import Position, quoted

# The half-width of the scatter that stands in for a prior with no sampler, as in `sample`.
_SCATTER_RADIUS = 2.0
# Where a value lies outside a support that other sites set, they are scattered this widely in turn.
_SEARCH_RADII = np.repeat([1.0, 2.0, 4.0, 8.0, 16.0], 40)


def scatter(rng_key: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """Unconstrained values for a site whose prior cannot be drawn from."""
    return jax.random.uniform(rng_key, shape, dtype, -_SCATTER_RADIUS, _SCATTER_RADIUS)


def place_values(
    values: Mapping[str, ArrayLike],
    shapes: Mapping[str, tuple[int, ...]],
    origin: Position,
    invert: Callable[[Position, Position], Position],
) -> Position:
    """The position at which some sites have `values`, in the model's own terms.

    The other sites stay at `origin`, unless they must move for a support to hold a value. Values
    with leading axes give a batch of positions with those axes.

    Args:
        values: The user's `initial_values`.
        shapes: Each latent site's shape in the model's own terms.
        origin: The target's initial position.
        invert: From checked values and a position, to the unconstrained values that stand for the
            former while the other sites are at the latter. They must not be finite for a value
            outside its support. It is traced.
    """
    if not isinstance(values, Mapping):
        raise ValueError(
            f"`initial_values` must be a dict from site names to values, not a "
            f"{type(values).__name__}. The latent sites are {quoted(shapes)}."
        )
    checked = {
        name: _as_site_value(name, x, shapes[name]) for name, x in values.items() if name in shapes
    }
    batch = _batch_shape(checked, shapes)
    # A sampler's draws come with the deterministic sites, which follow from the latent ones.
    is_whole_draws = bool(batch) and len(checked) == len(shapes)
    if (unknown := [name for name in values if name not in shapes]) and not is_whole_draws:
        raise ValueError(
            f"`initial_values` names {quoted(unknown)}, but the sites that are sampled are "
            f"{quoted(shapes)}. Observed, deterministic and summed-out sites take no start."
        )
    count = math.prod(batch)
    rows = {
        name: np.broadcast_to(x, (*batch, *shapes[name])).reshape(count, *shapes[name])
        for name, x in checked.items()
    }
    compiled = jax.jit(jax.vmap(invert, in_axes=(0, None), axis_size=count))
    found = {name: np.empty((count, *x.shape), x.dtype) for name, x in origin.items()}
    is_missing, rng = np.ones(count, bool), np.random.default_rng(0)
    fewest: list[str] = []
    for radius in (0.0, *(_SEARCH_RADII if len(checked) < len(shapes) else ())):
        position = {
            name: (x + rng.uniform(-radius, radius, np.shape(x))).astype(np.result_type(x))
            for name, x in origin.items()
        }
        placed = jax.device_get(compiled(rows, position))
        for name, x in position.items():
            found[name][is_missing] = placed[name][is_missing] if name in placed else x
        is_outside = {
            name: is_missing & ~np.isfinite(free).all(axis=tuple(range(1, free.ndim)))
            for name, free in placed.items()
        }
        unusable = [name for name, flags in is_outside.items() if flags.any()]
        if not unusable:
            return {name: x.reshape(batch + x.shape[1:]) for name, x in found.items()}
        is_missing = np.any(list(is_outside.values()), axis=0)
        fewest = min(fewest or unusable, unusable, key=len)
    subject = f"{is_missing.sum():,} of the draws put" if batch else "`initial_values` puts"
    raise ValueError(
        f"{subject} {quoted(fewest)} outside its distribution's support, or on its "
        "edge. Give a value strictly inside it, in the model's own terms (`initial_position` is "
        "the argument for unconstrained values). If other sites set that support, give them too."
    )


def _batch_shape(values: Position, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The leading axes that the values share. A value with none is the same in the whole batch."""
    batches = {name: x.shape[: x.ndim - len(shapes[name])] for name, x in values.items()}
    if len(distinct := set(batches.values()) - {()}) > 1:
        raise ValueError(
            f"The sites of a batch must have the same leading axes, but have {batches}. The "
            f"sites' own shapes are {dict(shapes)}."
        )
    return distinct.pop() if distinct else ()


def _as_site_value(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One value of a site, or a batch of them along leading axes."""
    array = np.asarray(None)
    value = as_array(list(value) if isinstance(value, tuple) else value)
    if not isinstance(value, list):
        array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"`initial_values` must give {name!r} finite numbers, not {value!r}.")
    if array.shape[max(array.ndim - len(shape), 0) :] != tuple(shape):
        raise ValueError(
            f"`initial_values` gives {name!r} the shape {array.shape}, but the site has the shape "
            f"{tuple(shape)}."
        )
    return array.astype(jnp.result_type(float))
