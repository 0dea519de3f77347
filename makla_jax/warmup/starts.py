"""Cold starts at which the density and its gradient are finite."""

from typing import NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.base.pytrees import take
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.residence import portable, to_host
from makla_jax.engine.starts import (
    HIDDEN_NAN,
    Initial,
    are_usable,
    draw_velocities,
    explain_unusable,
)
from makla_jax.kernels.base import State
from makla_jax.warmup.modes.evaluation import forgiving

_RADIUS = 2.0
_MAX_ATTEMPTS = 32
# A log density below this is a stand-in for -inf.
_NO_MASS = -1e9
# No proper prior is level for this far. A few coordinates that are show the fault.
_FAR, _MOST_PROBED = 1e30, 64


class NoStartError(ValueError):
    """No start was usable. `position` is the last that was tried."""

    def __init__(self, message: str, position: np.ndarray) -> None:
        super().__init__(message)
        self.position = position


class Cold(NamedTuple):
    """Usable starts, and any problem with those that had to be drawn again.

    `is_level` marks the coordinates with no slope at any start, if that is known already.
    """

    state: State
    problems: tuple[Problem, ...] = ()
    is_level: np.ndarray | None = None


def reuse_starts(
    density: BatchedDensity, stream: Stream, positions: np.ndarray, count: int
) -> Cold | None:
    """Starts at an earlier result's draws. `None` if the new model allows none of them."""
    positions = np.resize(positions, (count, positions.shape[1])).astype(density.layout.dtype)
    values = density.evaluate(positions)
    usable = np.flatnonzero(are_usable(positions, *values))
    if not len(usable):
        return None
    positions, logdensities, gradients = take((positions, *values), np.resize(usable, count))
    velocities = draw_velocities(density.layout, stream, count)
    return Cold(State(positions, velocities, logdensities, gradients))


def find_starts(density: BatchedDensity, stream: Stream, initial: Initial, count: int) -> Cold:
    """Scatter around a position, closer at each attempt, or draw from the user's function."""
    layout, found, leaves = density.layout, None, []
    for attempt in range(_MAX_ATTEMPTS):
        source = stream.child(attempt)
        positions, _ = initial.draw(density, source, count)
        if not (initial.is_random or initial.is_exact) and attempt < _MAX_ATTEMPTS - 1:
            scatter = source.generator().uniform(-1, 1, positions.shape) * _RADIUS / 2**attempt
            positions = (positions + scatter).astype(layout.dtype)
        tried = (positions, *density.evaluate(positions, stays=True))
        is_level = _have_no_slope(tried[2])
        if found is None and are_usable(*tried).all():
            state = State(positions, draw_velocities(layout, stream, count), *tried[1:])
            return Cold(state, is_level=to_host(is_level))
        tried = to_host(tried)
        if found is None:
            found = tuple(np.array(array) for array in tried)
            if initial.is_random:
                _, logdensities, gradients = tried
                has_mass = np.isfinite(logdensities) & (logdensities > _NO_MASS)
                leaves = layout.leaf_names(~np.isfinite(gradients[has_mass]).all(axis=0))
        is_missing = ~are_usable(*found)
        for kept, new in zip(found, tried, strict=True):
            kept[is_missing] = new[is_missing]
        is_usable = are_usable(*found)
        if is_usable.all() or initial.is_exact:
            break
    if not is_usable.any():
        where = "from" if initial.is_random else "at or around"
        failure = (
            f"Found no usable start {where} `initial_position` in {count * _MAX_ATTEMPTS:,} tries"
        )
        if initial.is_exact:
            failure = "No chain can start at `initial_values`"
        raise NoStartError(f"{failure}: {explain_unusable(layout, *tried)}", positions[0])
    assert found is not None
    rows = np.where(is_usable, np.arange(count), np.resize(np.flatnonzero(is_usable), count))
    positions, logdensities, gradients = (array[rows] for array in found)
    velocities = draw_velocities(layout, stream, count)
    # Starts that were drawn again for their gradient alone may have been all that led to a mode.
    problems = (hidden_region("at some starts from `initial_position`", leaves),) if leaves else ()
    return Cold(State(positions, velocities, logdensities, gradients), problems)


def without_end(density: BatchedDensity, cold: Cold) -> tuple[Problem, ...]:
    """The problem, if the density stays level along some coordinate as far as numbers reach."""
    state, _, is_level = cold
    is_level = _have_no_slope(state.logdensity_grad) if is_level is None else is_level
    if not is_level.any():
        return ()
    state, coordinates = to_host(state), np.flatnonzero(is_level)[:_MOST_PROBED]
    moves = np.arange(len(is_level)) == coordinates[:, None]
    points = state.position[0] + _FAR * np.vstack([moves, -1.0 * moves])
    values = forgiving(density)(points)[0].reshape(2, -1)
    is_endless = moves[(values == state.logdensity[0]).all(axis=0)].any(axis=0)
    if not is_endless.any():
        return ()
    message = (
        "There is no bound: the density is flat in "
        f"{', '.join(density.layout.leaf_names(is_endless))}, so the target is improper. Use that "
        "parameter in the model, give it a proper prior, or remove it."
    )
    return (Problem("unmet", message, True),)


@portable()
def _have_no_slope(gradients: np.ndarray) -> np.ndarray:
    return (gradients == 0).all(axis=0)


def with_starts_at(
    density: BatchedDensity, stream: Stream, state: State, positions: np.ndarray
) -> State:
    """The starts, and more at the given positions, which are usable."""
    if not len(positions):
        return state
    positions = positions.astype(density.layout.dtype)
    velocities = draw_velocities(density.layout, stream, len(positions))
    more = State(positions, velocities, *density.evaluate(positions))
    return State(*map(np.concatenate, zip(to_host(state), more, strict=True)))


def hidden_region(where: str, leaves: list[str]) -> Problem:
    """Where only the gradient is not finite, the target has mass but no chain can go."""
    message = (
        f"The draws miss part of the target: {where} the log density is finite, but its gradient "
        f"with respect to {', '.join(leaves)} is not. No chain can go there, and no bound can see "
        f"that. {HIDDEN_NAN}"
    )
    return Problem("no_gradient", message, True)
