"""A user's model and starts, as the calls that warm up take them."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from makla_jax.base.pytrees import Layout
from makla_jax.base.types import Devices, LogDensity, Tree
from makla_jax.engine.density import LANES, BatchedDensity
from makla_jax.engine.starts import Initial, read_initial, split_state
from makla_jax.kernels.density import as_pytree
from makla_jax.report.names import outline
from makla_jax.report.result import Result
from makla_jax.targets.indices import check_indices
from makla_jax.targets.target import Target
from makla_jax.targets.values import position_from_values
from makla_jax.warmup.ensemble import MOST_CHAINS
from makla_jax.warmup.request import WarmStart
from makla_jax.warmup.starts import NoStartError


def read_model(
    logdensity_fn: LogDensity | Target,
    initial_position: Tree,
    initial_values: Mapping[str, Any] | None = None,
) -> tuple[Target, Initial]:
    """A `Target` and its starts, from a `Target` or a plain log density."""
    if isinstance(logdensity_fn, Target):
        target = logdensity_fn
        if initial_position is not None and initial_values is not None:
            raise ValueError(
                "Give `initial_values`, which are in the model's own terms, or `initial_position`, "
                "which is in unconstrained coordinates, but not both."
            )
    else:
        target = Target(as_pytree(logdensity_fn), initial_position)
    if initial_position is None and target.initial_position is None:
        raise ValueError(
            "`initial_position` is needed with a plain log density, since it gives the shape of a "
            "position. Pass one, or wrap a model with from_numpyro, from_pymc or from_tfp."
        )
    if initial_values is not None:
        given = position_from_values(target, initial_values)
        initial = read_initial(given, "initial_values")._replace(is_exact=True)
    else:
        given = target.initial_position if initial_position is None else initial_position
        initial = read_initial(given, "initial_position")
    if initial.is_random:
        given = initial.layout.unflatten(np.zeros(initial.layout.dimension, initial.layout.dtype))
    check_indices(target, split_state(getattr(given, "initial_position", given))[0])
    return target, initial


def open_density(
    target: Target, layout: Layout, num_chains: int, devices: Devices
) -> BatchedDensity:
    """The density, for a call with many phases, of which the last has `num_chains` chains."""
    return BatchedDensity(target.logdensity_fn, layout, max(num_chains, LANES), devices, num_chains)


def read_warm_start(result: Result | None, layout: Layout) -> WarmStart | None:
    """What a warm-up can use of an earlier result."""
    if result is None:
        return None
    if not isinstance(result, Result):
        raise ValueError(
            f"`warm_start` must be a Result from `sample` or `load`, not a {type(result).__name__}."
        )
    earlier = outline(result.positions, 2)
    own = outline(layout.unflatten(np.zeros(layout.dimension)), 0)
    if earlier != own:
        raise ValueError(
            f"`warm_start` is from a model whose positions have the leaves and shapes "
            f"{earlier[:20]}, but this one's have {own[:20]}. Leave `warm_start` out."
        )
    if not result.num_draws:
        raise ValueError("`warm_start` has no draws to start from. Leave it out.")
    return WarmStart(result.tuning, latest_positions(result, MOST_CHAINS))


def flat_positions(result: Result) -> np.ndarray:
    """A result's positions as (chain, draw, coordinate), in the dtype in which they were drawn."""
    layout = Layout.of(result.positions, batch_ndim=2)
    leaves = layout.structure.flatten_up_to(result.positions)
    flat = [np.reshape(leaf, (result.num_chains, result.num_draws, -1)) for leaf in leaves]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def latest_positions(result: Result, count: int) -> np.ndarray:
    """Up to `count` flat draws: each chain's last, and then earlier ones if the chains are few."""
    num_rounds = min(-(-count // result.num_chains), result.num_draws)
    draws = np.linspace(result.num_draws - 1, 0, num_rounds, endpoint=False).astype(int)
    return np.concatenate(flat_positions(result)[:, draws].swapaxes(0, 1))[:count]


@contextlib.contextmanager
def explained(target: Target, layout: Layout) -> Iterator[None]:
    """If no start is found, have the model say which of its sites is to blame."""
    try:
        yield
    except NoStartError as error:
        blame = target.explain and target.explain(layout.unflatten(error.position))
        raise ValueError(f"{error} {blame or ''}".strip()) from None
