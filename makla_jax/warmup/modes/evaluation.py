"""How the search evaluates a model: far out, where it may fail, and with few round trips."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from makla_jax.base.pytrees import pytree_dataclass, select, static, take
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.loops import in_whole_bursts, repeat_while
from makla_jax.engine.tracing import Traced
from makla_jax.warmup.modes.climb import BLOCK, Climb, Ends, Orders, Scouts, advance, climb, set_out
from makla_jax.warmup.modes.prior import LIKELIHOOD_WIDTH, Likelihood


def forgiving(density: BatchedDensity, splits: bool = True) -> Callable[[np.ndarray], Any]:
    """`density.evaluate`, with NaN wherever the model's own callback raises an error.

    Unless it `splits` the batch to find those points, which is slow, one error loses them all.
    """
    return functools.partial(_or_missing, density.evaluate, splits=splits)


def forgiving_values(density: BatchedDensity) -> Callable[[np.ndarray], np.ndarray]:
    """Likewise for `density.logdensities`, which fetches no gradients."""
    return lambda positions: _or_missing(lambda x: (density.logdensities(x), x), positions)[0]


def climber(density: BatchedDensity, likelihood: Likelihood | None = None) -> Climb:
    """On an accelerator a climb is one program. On a CPU it is not worth a compilation."""
    executor, whole = density.executor, forgiving(density)

    def evaluate(positions: np.ndarray, ignores_prior: np.ndarray) -> Any:
        values, gradients = found = whole(positions)
        if likelihood is not None and ignores_prior.any():
            apply = functools.partial(executor.apply, widest=LIKELIHOOD_WIDTH, is_brief=True)
            part = _or_missing(functools.partial(apply, likelihood.part), positions[ignores_prior])
            alone = likelihood.combine(take(found, ignores_prior), part)
            values[ignores_prior], gradients[ignores_prior] = alone
        return values, gradients

    def on_devices(orders: Orders, max_evaluations: int) -> Ends:
        shared = _Ascent(
            density.traced.evaluate, likelihood, np.int32(max_evaluations), density.burst
        )
        count = len(orders.starts)
        width = executor.choose_width(shared, BLOCK, density.footprint)
        rows = take(orders, _whole_blocks(density, count, width))
        try:
            ends = executor.map(_climb_program, shared, rows, width)
        except Exception as error:
            if not _is_bad_point(error):
                raise
            # One scout's error stops a whole program, so the host takes them a step at a time.
            return climb(evaluate, orders, max_evaluations)
        density.count(1 + in_whole_bursts(ends.num_evaluations - 1, density.burst), width)
        return take(Ends(*(each.astype(float) for each in ends[:4]), *ends[4:]), slice(count))

    return on_devices if executor.is_accelerator else functools.partial(climb, evaluate)


@pytree_dataclass
class _Ascent:
    evaluate: Traced
    likelihood: Likelihood | None
    max_evaluations: Any
    burst: int = static()


def _climb_program(ascent: _Ascent, orders: Orders) -> Ends:
    def evaluate(positions: jax.Array, ignores_prior: jax.Array) -> Any:
        found = jax.vmap(ascent.evaluate)(positions)
        if ascent.likelihood is None:
            return found
        alone = ascent.likelihood.combine(found, jax.vmap(ascent.likelihood.part)(positions))
        return select(ignores_prior, alone, found)

    def are_climbing(scouts: Scouts) -> Any:
        return ~scouts.are_done() & (scouts.num_evaluations < ascent.max_evaluations)

    def turn(scouts: Scouts) -> Scouts:
        return select(are_climbing(scouts), advance(evaluate, scouts), scouts)

    start = set_out(evaluate, orders)
    return repeat_while(lambda each: are_climbing(each).any(), turn, start, ascent.burst).ends()


def _whole_blocks(density: BatchedDensity, count: int, width: int) -> np.ndarray:
    """Rows that fill an accelerator's last block. Each size of a short one would be compiled."""
    executor = density.executor
    block = width * executor.placement(density.traced).num_shares if executor.is_accelerator else 1
    return np.minimum(np.arange(count + -count % block), count - 1)


def _is_bad_point(error: Exception) -> bool:
    """Whether the model refused a point, in a callback or under `jax_debug_nans`.

    JAX passes on a callback's error only as text, in an error of its own.
    """
    text = str(error) if isinstance(error, jax.errors.JaxRuntimeError | ValueError) else ""
    is_outside_cause = any(name in text for name in ("MemoryError", "KeyboardInterrupt"))
    is_refusal = "callback" in text.lower() and not is_outside_cause
    return is_refusal or isinstance(error, FloatingPointError)


def _or_missing(
    evaluate: Callable[[np.ndarray], Any], positions: np.ndarray, splits: bool = True
) -> Any:
    try:
        return evaluate(positions)
    except Exception as error:
        if not _is_bad_point(error):
            raise
    if len(positions) == 1 or not splits:
        return np.full(len(positions), np.nan), np.full(positions.shape, np.nan)
    halves = (_or_missing(evaluate, half) for half in np.array_split(positions, 2))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *halves)
