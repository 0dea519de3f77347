"""Whether two chains that a coupling declares met have really landed on one state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from makla_jax.base.pytrees import array_module
from makla_jax.couplings.base import Coupling
from makla_jax.kernels.base import State

# The states may differ by this many units of rounding. A preconditioner or a solver may lose half
# the digits of what it works on, so they may also differ by as many of those.
_ROUNDING_UNITS = 64


def are_apart(starts: Sequence[State], ends: Sequence[State]) -> Any:
    """For each pair of a flat batch, whether its two `ends` differ by more than rounding."""

    def differ(field: str, leeway: float = 1) -> Any:
        before, other_before, after, other_after = (
            getattr(state, field) for state in (*starts, *ends)
        )
        xp, unit = array_module(after), float(np.finfo(after.dtype).eps)
        moves = abs(before - other_before) + abs(after - before) + abs(other_after - other_before)
        # A dense preconditioner passes some of the largest coordinate's error on to the others.
        moves = _ROUNDING_UNITS * moves + xp.max(moves, axis=1, keepdims=True)
        tolerance = leeway * unit**0.5 * moves + _ROUNDING_UNITS * unit * abs(after)
        return (abs(after - other_after) > tolerance).any(axis=1)

    if ends[0].velocity is None:
        return differ("position")
    # Where rounding the position changes the gradient, the last kick differs through no fault of
    # the shift. The checks of a run report that as rounding. Kicks must agree more closely
    # than velocities, or a slight difference in one would be too much for the other.
    is_same_kick = ends[0].logdensity_grad is None or ~differ(
        "logdensity_grad", 1 / _ROUNDING_UNITS
    )
    # Rounding may tip a jump between modes that follows the landing, about once in ten million.
    is_same_mode = getattr(ends[0], "mode", None) == getattr(ends[1], "mode", None)
    return is_same_mode & (differ("position") | differ("velocity") & is_same_kick)


def describe_astray(coupling: Coupling) -> str:
    kernel, name = type(coupling.kernel).__name__, type(coupling).__name__
    method = "`shift`" if coupling.kernel.has_exact_shift else "`land`, which refines `shift`,"
    return (
        f"A pair was declared met, but its two chains were in different states, so any bound would "
        f"be wrong. {kernel}'s {method} must give the second chain exactly the first one's "
        "proposal; where it cannot, have `can_land` return false. If the kernel is right, then "
        f"{name}'s `choose` sets `is_landed` when it should not."
    )
