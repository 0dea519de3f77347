"""Random-walk Metropolis, which needs only the values of a density."""

from typing import Any

import jax
import jax.numpy as jnp

from makla_jax.base.checks import check_positive
from makla_jax.base.pytrees import Layout, Tree, pytree_dataclass, select
from makla_jax.base.types import LogDensity, Scalar
from makla_jax.kernels.base import Info, Kernel, Noise, State, metropolis_filter
from makla_jax.kernels.density import as_pytree
from makla_jax.kernels.preconditioners import InverseMassMatrix, as_preconditioner


@pytree_dataclass
class WithoutGradient:
    """A density that JAX never differentiates. Whoever asks for its gradient gets zeros."""

    density: Any

    def __call__(self, position: Tree) -> Any:
        return self.density(jax.lax.stop_gradient(position))

    @property
    def func(self) -> Any:
        """The user's function or `Target`, under the name that `jax.tree_util.Partial` gives it."""
        return getattr(self.density, "func", self.density)


@pytree_dataclass
class RandomWalk(Kernel):
    """A normal step, and the Metropolis filter."""

    def noise_shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension,)

    def make_state(
        self, position: Tree, velocity: Any, logdensity: Any, logdensity_grad: Any
    ) -> State:
        return State(position, None, logdensity, None)

    def transition(self, state: State, noise: Noise) -> tuple[State, Info]:
        layout = Layout.of(state.position)
        move = jnp.asarray(self.step_size, layout.dtype) * self.preconditioner.color(noise.normal)
        flat = layout.flatten(state.position) + move
        logdensity, _ = self.evaluator(layout)(flat)
        info = metropolis_filter(state.logdensity - logdensity, noise.uniform)
        proposal = State(layout.unflatten(flat), None, logdensity, None)
        return select(info.is_accepted, proposal, state), info

    def shift(self, first: State, second: State) -> jax.Array:
        layout = Layout.of(first.position)
        apart = jnp.asarray(layout.flatten(first.position) - layout.flatten(second.position))
        return self.preconditioner.whiten(apart) / jnp.asarray(self.step_size, layout.dtype)


def random_walk(
    logdensity_fn: LogDensity, step_size: Scalar, inverse_mass_matrix: InverseMassMatrix = None
) -> RandomWalk:
    """Random-walk Metropolis. Its pairs are coupled by reflection, and no gradient is ever taken.

    Where results count gradients, they count its evaluations of the density.

    Args:
        logdensity_fn: The target's log density, up to a constant, or a `Target`. It may call
            outside JAX through `jax.pure_callback`.
        step_size: The standard deviation of a proposal in each whitened coordinate.
        inverse_mass_matrix: As for `makla`.

    Returns:
        A kernel with pure `init(position)` and `step(rng_key, state)` methods.

    Examples:
        >>> import jax, jax.numpy as jnp, makla_jax as mj
        >>> kernel = mj.random_walk(lambda x: -jnp.sum(jnp.abs(x)), step_size=1.0)
        >>> kernel.init(jnp.zeros(3)).logdensity_grad is None
        True
    """
    return RandomWalk(
        logdensity_fn=WithoutGradient(as_pytree(logdensity_fn)),
        step_size=check_positive("step_size", step_size),
        preconditioner=as_preconditioner(inverse_mass_matrix),
    )
