"""Loops whose length is known only when they run.

A GPU copies such a loop's condition to the host at every turn. So there each turn is a burst of
steps, in an inner loop whose length the compiler knows.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A burst outlasts the copy many times over, and the last one of a short run wastes little.
ACCELERATOR_BURST = 4


def in_whole_bursts(num_steps: Any, burst: int) -> Any:
    """The steps that a loop takes in order to finish that many."""
    return -(-num_steps // burst) * burst


def repeat_while(condition: Callable[[T], Any], step: Callable[[T], T], start: T, burst: int) -> T:
    """`lax.while_loop`. With a `burst` above 1, `step` must be harmless once `condition` fails."""

    def steps(carry: T) -> T:
        return jax.lax.fori_loop(0, burst, lambda _, last: step(last), carry)

    return jax.lax.while_loop(condition, step if burst == 1 else steps, start)
