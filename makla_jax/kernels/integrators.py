"""One reversible step of Hamiltonian dynamics, on a state whose position is flat."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from makla_jax.base.checks import check_positive, is_traced
from makla_jax.base.pytrees import inner
from makla_jax.base.types import Scalar
from makla_jax.kernels.base import State
from makla_jax.kernels.density import Evaluate
from makla_jax.kernels.preconditioners import Preconditioner

INTEGRATORS = ("position_verlet", "velocity_verlet", "rotation")
# Those that end with the gradient at the new position, which other libraries' drivers expect.
KICK_DRIFT_KICK = ("velocity_verlet", "rotation")
# At half a turn the rotation's drift is 0 and its kick is infinite.
LONGEST_ROTATION = math.pi


def check_step_size(step_size: Scalar, integrator: str) -> Any:
    """A positive step size, which for a rotation is less than half a turn."""
    step_size = check_positive("step_size", step_size)
    if integrator == "rotation" and not is_traced(step_size) and step_size >= LONGEST_ROTATION:
        raise ValueError(
            f"`step_size` must be below π with the 'rotation' integrator, but is {step_size}. It "
            "is an angle, and 0.5 to 1.5 works best."
        )
    return step_size


def drift_and_kick(integrator: str, step_size: Scalar, xp: Any = jnp) -> tuple[Any, Any]:
    """How long the drift and each kick of `kick_drift_kick` last, in the array library `xp`.

    With the rotation's lengths, the step is an exact rotation of (position, velocity) wherever the
    whitened target is a normal of unit covariance. The energy error is then 0.
    """
    if integrator == "rotation":
        return xp.sin(step_size), xp.tan(step_size / 2)
    return step_size, step_size / 2


def position_verlet(
    evaluate: Evaluate, preconditioner: Preconditioner, step_size: jax.Array, state: State
) -> State:
    """Drift, kick, drift: a gradient at the midpoint and a value at the end."""
    midpoint = state.position + step_size / 2 * preconditioner.color(state.velocity)
    velocity = state.velocity + step_size * preconditioner.whiten_gradient(evaluate(midpoint)[1])
    position = midpoint + step_size / 2 * preconditioner.color(velocity)
    return State(position, velocity, evaluate(position)[0], None)


def kick_drift_kick(
    evaluate: Evaluate,
    preconditioner: Preconditioner,
    drift: jax.Array,
    kick: jax.Array,
    state: State,
) -> State:
    """Velocity Verlet, or the rotation: one value and gradient, kept for the next step."""
    halfway = state.velocity + kick * preconditioner.whiten_gradient(state.logdensity_grad)
    position = state.position + drift * preconditioner.color(halfway)
    logdensity, gradient = evaluate(position)
    velocity = halfway + kick * preconditioner.whiten_gradient(gradient)
    return State(position, velocity, logdensity, gradient)


def energy_change(start: State, end: State) -> jax.Array:
    """H(end) - H(start), with differences taken before sums so that float32 keeps its digits."""
    kinetic = inner(end.velocity - start.velocity, end.velocity + start.velocity) / 2
    return kinetic + (start.logdensity - end.logdensity).astype(kinetic.dtype)
