"""Section 4.3: the energy error of the Verlet step, and the rejections that it causes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from makla_jax.base.checks import check_count, check_positive
from makla_jax.base.keys import as_key
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import KeyLike, Scalar, Tree
from makla_jax.couplings.registry import check_kernel
from makla_jax.kernels.base import Kernel, State
from makla_jax.kernels.density import linearize_gradient
from makla_jax.kernels.integrators import energy_change
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.theory import formulas
from makla_jax.theory.setting import (
    Constants,
    Estimate,
    Setting,
    check_kinetic,
    mean_with_error,
    require,
)


def energy_like(kernel: KineticLangevin, state: State, gradient_lipschitz: Scalar) -> jax.Array:
    """Section 4.3: ℰ(z) = |v|² + |∇U(x)|²/L. The proof's domain is ℰ ≤ R_U."""
    check_kinetic(kernel)
    state = kernel.read_state(state)
    lipschitz = check_positive("gradient_lipschitz", gradient_lipschitz)
    gradient = potential_gradient(kernel, state.position)(jnp.zeros_like(state.velocity))
    return jnp.sum(state.velocity**2) + jnp.sum(gradient**2) / lipschitz


def energy_error(kernel: KineticLangevin, state: State) -> jax.Array:
    """Lemma 8's ΔH: the change of energy in one Verlet step from `state`, with no O step."""
    check_kinetic(kernel)
    state = kernel.read_state(state)
    layout = Layout.of(state.position)
    start = kernel.expand(state._replace(position=jnp.asarray(layout.flatten(state.position))))
    end = kernel.propose(kernel.evaluator(layout), start)
    return energy_change(start, end)


def leading_energy_error(kernel: KineticLangevin, state: State) -> jax.Array:
    """Remark 4: ΔH = (h³/24)(∇³U[v, v, v] - 6 v·∇²U∇U) + O(h⁴), from directional derivatives.

    For velocity Verlet the term is (h³/24)(6 v·∇²U∇U - 2∇³U[v, v, v]). The rotation adds
    -(h³/4) v·∇U to that.
    """
    check_kinetic(kernel)
    state = kernel.read_state(state)
    gradient, v = potential_gradient(kernel, state.position), state.velocity
    origin = jnp.zeros_like(v)
    cubic = jnp.sum(v * third_derivative(gradient, origin, v))
    mixed = 6 * jnp.sum(linearize_gradient(gradient, origin)(v) * gradient(origin))
    term = cubic - mixed if kernel.integrator == "position_verlet" else mixed - 2 * cubic
    if kernel.integrator == "rotation":
        term -= 6 * jnp.sum(v * gradient(origin))
    return kernel.step_size**3 / 24 * term


def energy_error_bound(
    kernel: KineticLangevin, constants: Constants, state: State, order: int = 3
) -> jax.Array:
    """Lemma 8: |ΔH| is at most 4Lh²ℰ (`order=2`), and at most h³(2L_H ℰ^1.5 + L^1.5 ℰ) (`order=3`).

    Raises:
        ConditionError: Unless Lh² ≤ 1 and, for the third order, L_H is finite.
    """
    if order not in (2, 3):
        raise ValueError(f"`order` must be 2 or 3, the power of h in the bound, not {order!r}.")
    s = Setting.of(kernel, constants, state)
    require("Lemma 8", s.stability() + (s.smoothness() if order == 3 else []))
    energy = energy_like(kernel, state, s.L)
    if order == 2:
        return formulas.energy_error_factor(s) * energy
    return s.h**3 * (2 * s.L_H * energy**1.5 + s.L**1.5 * energy)


def rejection_probability(
    rng_key: KeyLike, kernel: Kernel, state: State, num_draws: int = 1000
) -> Estimate:
    """Assumption A.S (iii): the chance that the filter rejects the next step, E[1 - exp(-ΔH⁺)].

    It is measured over draws of the step's noise, for any kernel. For `ukla` it is the chance
    that a filter would reject.
    """
    check_kernel(kernel)
    keys = jax.random.split(as_key(rng_key), check_count("num_draws", num_draws, least=2))
    errors = jax.vmap(lambda key: kernel.step(key, state)[1].energy_error)(keys)
    return mean_with_error(rejection_chance(errors))


def rejection_bound(kernel: KineticLangevin, constants: Constants, energy_radius: float) -> float:
    """From the proof of Theorem 2: a bound on the rejection probability wherever ℰ ≤ R_U.

    Raises:
        ConditionError: Unless Lh² ≤ 1 and L_H is finite.
    """
    setting = Setting.of(kernel, constants)
    require("Lemma 8", setting.stability() + setting.smoothness())
    return formulas.rejection_bound(setting, check_positive("energy_radius", energy_radius))


def rejection_chance(energy_errors: jax.Array) -> jax.Array:
    return -jnp.expm1(-jnp.maximum(energy_errors, 0))


def potential_gradient(kernel: Kernel, position: Tree) -> Callable[[jax.Array], jax.Array]:
    """The whitened ∇U, as a function of the whitened offset from `position`."""
    layout, preconditioner = Layout.of(position), kernel.preconditioner
    evaluate, flat = kernel.evaluator(layout), layout.flatten(position)
    return lambda offset: (
        -preconditioner.whiten_gradient(evaluate(flat + preconditioner.color(offset))[1])
    )


def third_derivative(
    gradient: Callable[[jax.Array], jax.Array], point: jax.Array, direction: jax.Array
) -> jax.Array:
    """∇³U[u, u, ·], in reverse mode so that `custom_vjp` densities work."""
    return jax.grad(lambda at: jnp.sum(direction * linearize_gradient(gradient, at)(direction)))(
        point
    )
