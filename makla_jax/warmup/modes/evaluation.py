"""How the search evaluates a model: far out, where it may fail, and with few round trips."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from makla_jax.base.pytrees import pytree_dataclass, select, static
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.loops import repeat_while
from makla_jax.engine.tracing import Traced
from makla_jax.warmup.modes.climb import Climb, Ends, Evaluate, Scouts, advance, climb, set_out

# The first waves, which are all that most searches send, have at most this many scouts.
_FIRST_WAVES = 32


def forgiving(density: BatchedDensity) -> Evaluate:
    """`density.evaluate`, with NaN wherever the model raises an error, as a callback may."""
    missing = np.full(1, np.nan), np.full((1, density.layout.dimension), np.nan)
    return functools.partial(_or_missing, density.evaluate, missing)


def forgiving_values(density: BatchedDensity) -> Callable[[np.ndarray], np.ndarray]:
    """Likewise for `density.logdensities`."""
    return functools.partial(_or_missing, density.logdensities, np.full(1, np.nan))


def climber(density: BatchedDensity) -> Climb:
    """On an accelerator a climb is one program. On a CPU it is not worth a compilation."""
    on_host, executor = functools.partial(climb, forgiving(density)), density.executor

    def on_devices(starts: np.ndarray, max_evaluations: int) -> Ends:
        shared = _Ascent(density.traced.evaluate, np.int32(max_evaluations), density.burst)
        width = executor.choose_width(shared, _FIRST_WAVES, density.footprint)
        width = width if len(starts) <= _FIRST_WAVES else density.width
        # One scout's error stops a whole program, so then the host takes them a step at a time.
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            ends, num_evaluations = executor.map(_climb_program, shared, starts, width)
            density.num_gradients += int(num_evaluations.sum())
            return Ends(*(each.astype(float) for each in ends[:3]), *ends[3:])
        return on_host(starts, max_evaluations)

    return on_devices if executor.is_accelerator else on_host


@pytree_dataclass
class _Ascent:
    evaluate: Traced
    max_evaluations: Any
    burst: int = static()


def _climb_program(ascent: _Ascent, starts: jax.Array) -> tuple[Ends, Any]:
    """Where each scout stops, and after how many evaluations."""
    evaluate = jax.vmap(ascent.evaluate)

    def are_climbing(carry: tuple[Scouts, Any]) -> Any:
        return ~carry[0].are_done() & (carry[1] < ascent.max_evaluations)

    def turn(carry: tuple[Scouts, Any]) -> tuple[Scouts, Any]:
        moved = advance(evaluate, carry[0], starts.dtype), carry[1] + 1
        return select(are_climbing(carry), moved, carry)

    start = set_out(evaluate, starts), np.ones(len(starts), np.int32)
    scouts, counts = repeat_while(lambda each: are_climbing(each).any(), turn, start, ascent.burst)
    return scouts.ends(), counts


def _or_missing(evaluate: Callable[[np.ndarray], Any], missing: Any, positions: np.ndarray) -> Any:
    try:
        return evaluate(positions)
    except Exception:
        if len(positions) == 1:
            return jax.tree.map(np.copy, missing)
    halves = (_or_missing(evaluate, missing, half) for half in np.array_split(positions, 2))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *halves)
