"""The kinetic Langevin algorithm, with the Metropolis filter (MAKLA) and without (UKLA)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from makla_jax.base.checks import check_choice, check_positive
from makla_jax.base.pytrees import Layout, Tree, pytree_dataclass, select, static
from makla_jax.base.types import LogDensity, Scalar
from makla_jax.kernels import one_shot
from makla_jax.kernels.base import Info, Kernel, Landing, Noise, State, metropolis_filter
from makla_jax.kernels.density import as_pytree
from makla_jax.kernels.integrators import (
    INTEGRATORS,
    check_step_size,
    drift_and_kick,
    energy_change,
    kick_drift_kick,
    position_verlet,
)
from makla_jax.kernels.preconditioners import InverseMassMatrix, as_preconditioner


@pytree_dataclass
class KineticLangevin(Kernel):
    """Half an O step, a step of the integrator that may be rejected, and another half O step."""

    friction: Any
    integrator: str = static()
    has_filter: bool = static()

    def coefficients(self, dtype: DTypeLike) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The step size h, and η and σ of the half O step v ← ηv + σa."""
        h = jnp.asarray(self.step_size, dtype)
        damping = jnp.asarray(self.friction, dtype) * h
        return h, jnp.exp(-damping / 2), jnp.sqrt(-jnp.expm1(-damping))

    def noise_shape(self, dimension: int) -> tuple[int, ...]:
        return (2, dimension)

    def make_state(
        self, position: Tree, velocity: Any, logdensity: Any, logdensity_grad: Any
    ) -> State:
        keeps_gradient = self.integrator != "position_verlet"
        return State(position, velocity, logdensity, logdensity_grad if keeps_gradient else None)

    def transition(self, state: State, noise: Noise) -> tuple[State, Info]:
        layout = Layout.of(state.position)
        _, eta, sigma = self.coefficients(layout.dtype)
        start = state._replace(
            position=jnp.asarray(layout.flatten(state.position)),
            velocity=eta * state.velocity + sigma * noise.normal[0],
        )
        proposal = self.propose(layout, start)
        info = metropolis_filter(energy_change(start, proposal), noise.uniform, self.has_filter)
        end = select(info.is_accepted, proposal, start._replace(velocity=-start.velocity))
        velocity = eta * end.velocity + sigma * noise.normal[1]
        return end._replace(position=layout.unflatten(end.position), velocity=velocity), info

    def propose(self, layout: Layout, start: State) -> State:
        """One step of the integrator, from a state whose position is flat."""
        evaluate, h = self.evaluator(layout), self.coefficients(layout.dtype)[0]
        if self.integrator == "position_verlet":
            return position_verlet(evaluate, self.preconditioner, h, start)
        drift, kick = drift_and_kick(self.integrator, h)
        return kick_drift_kick(evaluate, self.preconditioner, drift, kick, start)

    def gap(self, first: State, second: State) -> tuple[jax.Array, jax.Array]:
        """ζ and ω: the first state less the second, in whitened position and in velocity."""
        layout = Layout.of(first.position)
        apart = jnp.asarray(layout.flatten(first.position) - layout.flatten(second.position))
        return self.preconditioner.whiten(apart), first.velocity - second.velocity

    def shift(self, first: State, second: State) -> jax.Array:
        zeta, omega = self.gap(first, second)
        h, eta, sigma = self.coefficients(zeta.dtype)
        drift, kick = drift_and_kick(self.integrator, h)
        before = (1 / drift) * zeta + eta * omega
        if self.has_exact_shift:
            forces = first.logdensity_grad - second.logdensity_grad
            before += kick * self.preconditioner.whiten_gradient(forces)
        return (1 / sigma) * stack_rows(before, (-eta / drift) * zeta)

    def land(self, first: State, second: State, normal: jax.Array, auxiliary: jax.Array) -> Landing:
        return one_shot.land(self, first, second, normal, auxiliary)

    @property
    def has_exact_shift(self) -> bool:
        return self.integrator != "position_verlet"

    @property
    def has_velocity(self) -> bool:
        return True

    @property
    def is_adjusted(self) -> bool:
        return self.has_filter

    @property
    def settings(self) -> dict[str, Any]:
        return {"step_size": self.step_size, "friction": self.friction}

    # Between two steps the velocity gains σ(ηa₂ + a₁), which has the law of σ√(1 + η²)a. So a run
    # draws one normal vector a step, leaves a₂ out, and adds the last one when it finishes.

    def run_noise_shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension,)

    def run_noise(self, normal: jax.Array, is_first_step: jax.Array) -> jax.Array:
        _, eta, _ = self.coefficients(normal.dtype)
        scale = jnp.where(is_first_step, 1, jnp.sqrt(1 + eta**2))
        return stack_rows(scale * normal, jnp.zeros_like(normal))

    def finish_run(self, state: State, normal: np.ndarray) -> State:
        sigma = np.sqrt(-np.expm1(-self.friction * self.step_size)).astype(normal.dtype)
        return state._replace(velocity=state.velocity + sigma[..., None] * normal)


def stack_rows(upper: jax.Array, lower: jax.Array) -> jax.Array:
    """`jnp.stack` of two vectors, in a form that under `vmap` needs no copy or transpose."""
    return jnp.where(jnp.arange(2)[:, None] == 0, upper, lower)


def makla(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    friction: Any,
    inverse_mass_matrix: InverseMassMatrix = None,
    integrator: str = "position_verlet",
) -> KineticLangevin:
    """The Metropolis-adjusted kinetic Langevin algorithm. A rejection flips the velocity.

    Args:
        logdensity_fn: The target's log density, up to a constant, or a `Target`.
        step_size: The time h that one step covers.
        friction: The rate γ at which the velocity is forgotten.
        inverse_mass_matrix: An estimate of the target's covariance over the flattened position:
            a vector of variances, a matrix, or the `preconditioner` of another kernel.
        integrator: `"position_verlet"` (OABAO, as in the paper); `"velocity_verlet"` (OBABO,
            which costs less and couples faster); or `"rotation"`, which costs the same and makes
            no energy error on a normal whose covariance is `inverse_mass_matrix`. It needs a step
            size below π.

    Returns:
        A kernel with pure `init(position, rng_key)` and `step(rng_key, state)` methods.

    Examples:
        >>> import jax, jax.numpy as jnp, makla_jax as mj
        >>> kernel = mj.makla(lambda x: -jnp.sum(x**2) / 2, step_size=0.5, friction=1.0)
        >>> state = kernel.init(jnp.zeros(3), jax.random.key(0))
        >>> state, info = jax.jit(kernel.step)(jax.random.key(1), state)
        >>> state.position.shape
        (3,)
    """
    return _build(logdensity_fn, step_size, friction, inverse_mass_matrix, integrator, True)


def ukla(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    friction: Any,
    inverse_mass_matrix: InverseMassMatrix = None,
    integrator: str = "position_verlet",
) -> KineticLangevin:
    """`makla` without the Metropolis filter, so with an equilibrium that the step size biases.

    It rejects only a proposal whose energy is not finite.
    """
    return _build(logdensity_fn, step_size, friction, inverse_mass_matrix, integrator, False)


def _build(
    logdensity_fn: Any,
    step_size: Scalar,
    friction: Any,
    inverse_mass_matrix: InverseMassMatrix,
    integrator: str,
    has_filter: bool,
) -> KineticLangevin:
    check_choice("integrator", integrator, INTEGRATORS)
    step_size = check_step_size(step_size, integrator)
    return KineticLangevin(
        logdensity_fn=as_pytree(logdensity_fn),
        step_size=step_size,
        preconditioner=as_preconditioner(inverse_mass_matrix),
        friction=check_positive("friction", friction),
        integrator=integrator,
        has_filter=has_filter,
    )
