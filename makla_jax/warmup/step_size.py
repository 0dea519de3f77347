"""The rules for the step size and the friction, in whitened units."""

import math
from typing import Any

import numpy as np

# Nearly a quarter turn, after which a rotation has forgotten its start on a whitened normal.
LONGEST_STEP = 1.5
# That step is stable only up to twice the curvature of the bulk, which the short tail of a skewed
# target exceeds. This one is stable up to four times.
CAUTIOUS_STEP = 1.0
# Position Verlet sticks sooner, since its gradient is not that of the point at which it stands.
_LONGEST_MIDPOINT_STEP = 0.6
# Between these two misfits to a normal, the limit falls from the one step to the other.
_MISFITS = (0.03, 0.2)
# A compromise for whitened targets: means mix fastest with less friction, variances with about 1,
# and pairs meet soonest with about 2.
FRICTION = 1.0
# A pair parts when one chain rejects, and needs a fixed time to meet: so rejections are limited
# for each unit of time, not each step. This is the paper's high acceptance regime.
_REJECTIONS_PER_TIME = 0.2
# Rare, large energy errors come from stiff regions, where a longer step would leave chains stuck.
_TAIL, _LARGEST_TAIL_ERROR = 0.997, 5.0
# Steps out of the support fall only in proportion to the step size, so they have their own limit.
_MOST_NON_FINITE = 0.25
# Far from equilibrium an energy error's size says little, so a chain's own step size follows its
# acceptance rate: these rates in a window scale it by these factors.
_ACCEPTANCES, _FACTORS = (0, 0.15, 0.75, 0.95, 1), (0.1, 0.4, 1, 1.5, 3)
_SHORTEST_STEP = 1e-15
# Friction times step size for such a chain. It must shed its energy, not overshoot with it.
DAMPING = 0.7


def friction_for(step_size: Any) -> Any:
    """The friction that makes a whole call cheapest.

    Where steps must be short, most gradients go on the draws, which want less friction. Where they
    can be long, a few steps give enough draws, and the pairs' share of the cost is greater.
    """
    return FRICTION * (0.7 + 0.4 * step_size)


def longest_step(misfit: float, integrator: str) -> float:
    """The limit for a target this far from normal. No run shows the tails that it cannot enter."""
    if integrator == "position_verlet":
        return _LONGEST_MIDPOINT_STEP
    return float(np.interp(misfit, _MISFITS, (LONGEST_STEP, CAUTIOUS_STEP)))


def next_own_steps(steps: Any, acceptance: np.ndarray, longest: float) -> np.ndarray:
    """For chains that are cold or stuck, given each one's acceptance rate with `steps`."""
    return np.clip(steps * np.interp(acceptance, _ACCEPTANCES, _FACTORS), _SHORTEST_STEP, longest)


def shared_step(own_steps: np.ndarray) -> float:
    """A first one for all. The chains' own aim at a lower acceptance rate than pairs need."""
    return 0.6 * float(np.median(own_steps))


def log_excess(step_size: float, energy_errors: np.ndarray) -> float:
    """How far the log step size is above the tightest of three limits, each nearly a power law."""
    is_finite = np.isfinite(energy_errors)
    errors = np.maximum(energy_errors[is_finite], 0, dtype=np.float64)
    # Each entry has a limit, what was measured, and the power of the step size that it follows.
    limits = [(_MOST_NON_FINITE, 1 - is_finite.mean(), 1)]
    if len(errors):
        most_rejections = _REJECTIONS_PER_TIME * np.clip(step_size, 0.3, 1)
        limits.append((most_rejections, -np.expm1(-errors).mean(), 3))
        limits.append((_LARGEST_TAIL_ERROR, np.quantile(errors, _TAIL), 5))
    factor = min((limit / max(seen, 1e-9)) ** (1 / power) for limit, seen, power in limits)
    return -math.log(np.clip(factor, 0.25, 2))
