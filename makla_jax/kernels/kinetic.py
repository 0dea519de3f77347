"""The kinetic Langevin algorithm, with the Metropolis filter (MAKLA) and without (UKLA)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from makla_jax.base.checks import check_choice, check_positive
from makla_jax.base.pytrees import Layout, Tree, array_module, pytree_dataclass, select, static
from makla_jax.base.types import Array, LogDensity, Scalar
from makla_jax.kernels import one_shot
from makla_jax.kernels.base import Info, Kernel, Landing, Noise, State, metropolis_filter
from makla_jax.kernels.density import Evaluate, as_pytree
from makla_jax.kernels.integrators import (
    INTEGRATORS,
    check_step_size,
    drift_and_kick,
    energy_change,
    position_verlet,
)
from makla_jax.kernels.preconditioners import InverseMassMatrix, as_preconditioner


@pytree_dataclass
class KineticLangevin(Kernel):
    """Half an O step, a step of the integrator that may be rejected, and another half O step.

    `advance`, `shift` and all that they call also take NumPy batches of flat states, except with
    position Verlet. The step size and the friction may then be columns, with a row for each chain.
    """

    friction: Any
    integrator: str = static()
    has_filter: bool = static()

    def coefficients(self, dtype: DTypeLike, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """The step size h, and η and σ of the half O step v ← ηv + σa."""
        h = xp.asarray(self.step_size, dtype)
        damping = xp.asarray(self.friction, dtype) * h
        return h, xp.exp(-damping / 2), xp.sqrt(-xp.expm1(-damping))

    def noise_shape(self, dimension: int) -> tuple[int, ...]:
        return (2, dimension)

    def make_state(
        self, position: Tree, velocity: Any, logdensity: Any, logdensity_grad: Any
    ) -> State:
        keeps_gradient = self.integrator != "position_verlet"
        return State(position, velocity, logdensity, logdensity_grad if keeps_gradient else None)

    def transition(self, state: State, noise: Noise) -> tuple[State, Info]:
        layout = Layout.of(state.position)
        start = self.expand(state._replace(position=jnp.asarray(layout.flatten(state.position))))
        end, info = self.advance(self.evaluator(layout), start, noise)
        end = end._replace(position=layout.unflatten(end.position))
        return self.contract(end) if isinstance(state, State) else end, info

    def advance(self, evaluate: Evaluate, state: State, noise: Noise) -> tuple[State, Info]:
        """The step itself, from a flat and expanded state. Only `evaluate` knows the model."""
        _, eta, sigma = self.coefficients(state.position.dtype, array_module(state.position))
        start = state._replace(velocity=eta * state.velocity + sigma * noise.normal[0])
        proposal = self.propose(evaluate, start)
        info = self.judge(start, proposal, noise.uniform)
        end = select(info.is_accepted, proposal, start._replace(velocity=-start.velocity))
        end = self.jump(evaluate, end, noise.uniform)
        return end._replace(velocity=eta * end.velocity + sigma * noise.normal[1]), info

    def propose(self, evaluate: Evaluate, start: State) -> State:
        """One step of the integrator."""
        xp = array_module(start.position)
        h = xp.asarray(self.step_size, start.position.dtype)
        if self.integrator == "position_verlet":
            return position_verlet(evaluate, self.preconditioner, h, start)
        drift, kick = drift_and_kick(self.integrator, h, xp)
        halfway = start.velocity + kick * self.force(start)
        end = self.drifted(evaluate, start, drift * halfway)
        return end._replace(velocity=halfway + kick * self.force(end))

    # A kernel with other charts than this linear one overrides the next six methods.

    def force(self, state: State) -> Array:
        """What a kick follows: the gradient in whitened coordinates."""
        return self.preconditioner.whiten_gradient(state.logdensity_grad)

    def drifted(self, evaluate: Evaluate, start: State, displacement: Array) -> State:
        """The state, without a velocity, at a whitened displacement from `start`."""
        position = start.position + self.preconditioner.color(displacement)
        return State(position, None, *evaluate(position))

    def judge(self, start: State, proposal: State, uniform: Array) -> Info:
        return metropolis_filter(energy_change(start, proposal), uniform, self.has_filter)

    def jump(self, evaluate: Evaluate, start: State, uniform: Array) -> State:
        return start

    def gap(self, first: State, second: State) -> tuple[Any, Any]:
        """ζ and ω: the first state less the second, in whitened position and in velocity."""
        if np.ndim(first.logdensity):
            apart = first.position - second.position
        else:
            layout = Layout.of(first.position)
            apart = jnp.asarray(layout.flatten(first.position) - layout.flatten(second.position))
        return self.preconditioner.whiten(apart), first.velocity - second.velocity

    def force_gap(self, first: State, second: State) -> Array:
        return self.preconditioner.whiten_gradient(first.logdensity_grad - second.logdensity_grad)

    def shift(self, first: State, second: State) -> Any:
        zeta, omega = self.gap(first, second)
        xp = array_module(zeta)
        h, eta, sigma = self.coefficients(zeta.dtype, xp)
        drift, kick = drift_and_kick(self.integrator, h, xp)
        before = (1 / drift) * zeta + eta * omega
        if self.has_exact_shift:
            before += kick * self.force_gap(first, second)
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

    def run_noise(self, normal: Any, is_first_step: Any) -> Any:
        xp = array_module(normal)
        _, eta, _ = self.coefficients(normal.dtype, xp)
        scaled = xp.where(is_first_step, 1, xp.sqrt(1 + eta**2)) * normal
        return (scaled, 0) if xp is np else stack_rows(scaled, jnp.zeros_like(normal))

    def finish_run(self, state: State, normal: np.ndarray) -> State:
        sigma = np.sqrt(-np.expm1(-self.friction * self.step_size)).astype(normal.dtype)
        return state._replace(velocity=state.velocity + sigma[..., None] * normal)


def stack_rows(upper: Array, lower: Array) -> Any:
    """`stack`, in a form that under `vmap` needs no copy or transpose."""
    if array_module(upper, lower) is np:
        return np.stack([upper, lower])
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
