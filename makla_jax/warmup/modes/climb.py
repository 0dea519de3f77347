"""Many scouts climb the log density at once, each by L-BFGS.

The rule is a pure function of arrays, so that it runs in NumPy and under `jit` alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.pytrees import array_module, take

# From flat positions to their log densities and gradients.
Evaluate = Callable[[Any], tuple[Any, Any]]
# The same, given also which rows leave out the prior.
Objective = Callable[[Any, Any], tuple[Any, Any]]

# Scouts are evaluated in blocks of about this many, so fewer cost as much.
BLOCK = 32
_MEMORY = 6
# The first step is short, so that a scout that starts within a narrow mode stays there.
_FIRST_STEP = 1e-2
# A step is at most this many times as long as the last, so that few basins are leapt over.
_MOST_GROWTH = 8.0
# Armijo's condition: a step must gain this share of what its slope promised.
_LEAST_GAIN = 1e-4
_MOST_FAILURES = 8
# A fall of this much in one step is a wall, or a stand-in for one.
_CLIFF = 1e8
# A scout has arrived when its model of the top promises less than this rise in log density, at
# so many steps in a row. A patient scout waits longer, and so notices a faint slope.
_TOLERANCE, _CALM_STEPS, _PATIENT_STEPS = 1e-3, 2, 16
# How much of each coordinate's record of steps and gradients is kept at each step.
_RETENTION = 0.7


class Orders(NamedTuple):
    """Where scouts start, in the model's dtype, and how each of them climbs."""

    starts: Any
    ignores_prior: Any
    is_patient: Any

    @classmethod
    def of(
        cls, starts: np.ndarray, ignores_prior: Any = False, is_patient: Any = False
    ) -> "Orders":
        return cls(starts, *(np.full(len(starts), each) for each in (ignores_prior, is_patient)))


class Ends(NamedTuple):
    """Where scouts stopped.

    Attributes:
        positions: In float64.
        logdensities: -inf for a scout whose start was unusable.
        scales: A rough standard deviation of each coordinate there, from the scout's last steps.
        gradients: Of the log density there.
        has_arrived: Whether it is at a top. One that ran down a funnel or into a wall is not.
        is_blocked: Whether its steps have lately left the support.
        num_evaluations: How many it took.
    """

    positions: np.ndarray
    logdensities: np.ndarray
    scales: np.ndarray
    gradients: np.ndarray
    has_arrived: np.ndarray
    is_blocked: np.ndarray
    num_evaluations: np.ndarray


# From orders and the most evaluations of each scout, to where they stop.
Climb = Callable[[Orders, int], Ends]


class Scouts(NamedTuple):
    """Each scout's place, its next step, and what it has learned. A turn costs one evaluation.

    `history` holds, the newest first, a step and the fall in the gradient over it, or zeros.
    """

    orders: Orders
    positions: Any
    values: Any
    gradients: Any
    steps: Any
    num_evaluations: Any
    failures: Any
    num_calm: Any
    since_wall: Any
    history: Any
    step_squares: Any
    fall_squares: Any
    variances: Any

    def are_done(self) -> Any:
        needed = _CALM_STEPS + self.orders.is_patient * (_PATIENT_STEPS - _CALM_STEPS)
        return (self.num_calm >= needed) | (self.failures >= _MOST_FAILURES)

    def ends(self) -> Ends:
        has_arrived = self.are_done() & (self.num_calm >= _CALM_STEPS)
        is_blocked = ~has_arrived & (self.since_wall < _MOST_FAILURES)
        place = self.positions, self.values, self.variances**0.5, self.gradients
        return Ends(*place, has_arrived, is_blocked, self.num_evaluations)


def climb(evaluate: Objective, orders: Orders, max_evaluations: int) -> Ends:
    """Climb in NumPy, and drop the scouts that are done."""

    def record() -> None:
        for everyone, climbing in zip(ends, scouts.ends(), strict=True):
            everyone[rows] = climbing

    with np.errstate(all="ignore"):
        scouts, rows = set_out(evaluate, orders), np.arange(len(orders.starts))
        ends = Ends(*(array.copy() for array in scouts.ends()))
        for _ in range(max_evaluations - 1):
            if (is_done := scouts.are_done()).any():
                record()
                scouts, rows = take((scouts, rows), ~is_done)
            if not len(rows):
                break
            scouts = advance(evaluate, scouts)
        record()
    return ends


def set_out(evaluate: Objective, orders: Orders) -> Scouts:
    xp, starts = array_module(orders.starts), orders.starts
    positions, values, gradients = _look(evaluate, starts, orders)
    # Where the gradient is 0 any direction will do to measure the curvature.
    directions = xp.where(gradients.any(axis=1, keepdims=True), gradients, 1.0)
    lengths = _FIRST_STEP + 64 * np.finfo(starts.dtype).eps * _largest(positions)
    zeros, none = xp.zeros_like(positions), xp.zeros(len(starts), np.int32)
    return Scouts(
        orders,
        positions,
        values,
        gradients,
        steps=directions * (lengths / _largest(directions))[:, None],
        failures=xp.where(xp.isfinite(values), none, _MOST_FAILURES),
        num_evaluations=none + 1,
        num_calm=none,
        since_wall=none + _MOST_FAILURES,
        history=[(zeros, zeros)] * _MEMORY,
        step_squares=zeros,
        fall_squares=zeros,
        variances=zeros + 1,
    )


def advance(evaluate: Objective, old: Scouts) -> Scouts:
    """Try each scout's step, and choose its next."""
    xp, dtype = array_module(old.positions), old.orders.starts.dtype
    points, values, gradients = _look(evaluate, old.positions + old.steps, old.orders)
    steps, falls = points - old.positions, old.gradients - gradients
    slope, bend, rise = _dot(steps, old.gradients), _dot(steps, falls), values - old.values
    since_wall = xp.where(rise < -_CLIFF, 0, old.since_wall + 1)
    # Near a top, rounding hides the rise, but the gradients at both ends still show it.
    rise = xp.where(abs(rise) <= rounding(old.values, dtype), slope - bend / 2, rise)
    is_taken = rise > _LEAST_GAIN * abs(slope)
    # A step that fails by little still measures the curvature.
    is_informative = (bend > 0) & xp.isfinite(bend) & (is_taken | (rise > -1))
    new = _learn(old, steps, falls, bend, is_informative)._replace(
        positions=xp.where(is_taken[:, None], points, old.positions),
        values=xp.where(is_taken, values, old.values),
        gradients=xp.where(is_taken[:, None], gradients, old.gradients),
        failures=xp.where(is_taken, 0, old.failures + 1),
        since_wall=since_wall,
        num_evaluations=old.num_evaluations + 1,
    )
    newton, diagonal = _newton_steps(new), new.variances * new.gradients
    promise = xp.maximum(_dot(newton, new.gradients), _dot(diagonal, new.gradients))
    is_calm = (promise < 2 * _TOLERANCE) & new.step_squares.any(axis=1) & ~(rise > _TOLERANCE)

    # Where the density is not concave there is no top to aim at, so the step lengthens.
    onward = xp.where(is_informative[:, None], newton, newton * _ratio(4 * steps, newton))
    onward = onward * xp.minimum(_ratio(_MOST_GROWTH * steps, onward), 1)
    # After a failure, go back to the top of the parabola through both values.
    back = xp.clip(xp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
    return new._replace(
        steps=xp.where(is_taken[:, None], onward, back[:, None] * old.steps),
        num_calm=xp.where(is_calm, old.num_calm + 1, 0),
    )


def _look(evaluate: Objective, points: Any, orders: Orders) -> tuple[Any, Any, Any]:
    """The points as they were rounded, and values that are -inf wherever unusable."""
    xp, points = array_module(points), points.astype(orders.starts.dtype)
    values, gradients = (array.astype(float) for array in evaluate(points, orders.ignores_prior))
    is_usable = xp.isfinite(values + gradients.sum(axis=1) + points.sum(axis=1))
    gradients = xp.where(is_usable[:, None], gradients, 0)
    return points.astype(float), xp.where(is_usable, values, -np.inf), gradients


def _learn(old: Scouts, steps: Any, falls: Any, bend: Any, is_used: Any) -> Scouts:
    """Update the history, and the variances on which L-BFGS builds."""
    xp = array_module(steps)
    # Scaled to a product of 1, all steps weigh alike however long they were.
    size = xp.where(is_used, bend, np.inf)[:, None] ** -0.5
    steps, falls = xp.nan_to_num(steps * size), xp.nan_to_num(falls * size)
    retention = xp.where(is_used, _RETENTION, 1)[:, None]
    step_squares = retention * old.step_squares + steps**2
    fall_squares = retention * old.fall_squares + falls**2
    # The roots come first, since the ratio of the squares may overflow in float32.
    variances = xp.sqrt(step_squares) / xp.sqrt(fall_squares)
    overall = xp.sqrt(step_squares.sum(axis=1)) / xp.sqrt(fall_squares.sum(axis=1))
    variances = xp.where((variances > 0) & (variances < np.inf), variances, overall[:, None])
    return old._replace(
        history=[(steps, falls), *old.history[:-1]],
        step_squares=step_squares,
        fall_squares=fall_squares,
        variances=xp.where(is_used[:, None], variances, old.variances),
    )


def _newton_steps(scouts: Scouts) -> Any:
    """L-BFGS's two loops."""
    vector, weights = scouts.gradients, []
    for steps, falls in scouts.history:
        weights.append(_dot(steps, vector))
        vector = vector - weights[-1][:, None] * falls
    vector = vector * scouts.variances
    for (steps, falls), weight in zip(scouts.history[::-1], weights[::-1], strict=True):
        vector = vector + (weight - _dot(falls, vector))[:, None] * steps
    return vector


def rounding(logdensities: Any, dtype: np.dtype) -> Any:
    """How far rounding may move log densities that were summed in `dtype`."""
    return 16 * np.finfo(dtype).eps * (abs(logdensities) + 1)


def _dot(left: Any, right: Any) -> Any:
    return array_module(left).einsum("ij,ij->i", left, right)


def _largest(rows: Any) -> Any:
    return abs(rows).max(axis=1)


def _ratio(upper: Any, lower: Any) -> Any:
    """The ratio of the rows' lengths, as a column. It is 0 where that is not a number."""
    return array_module(upper).nan_to_num(_largest(upper) / _largest(lower), posinf=0)[:, None]
