"""The seam: a kernel is a deterministic function of a state and its noise."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from makla_jax.base.checks import as_real_array
from makla_jax.base.keys import as_key
from makla_jax.base.pytrees import Layout, Tree, array_module, pytree_dataclass
from makla_jax.base.types import Array, KeyLike, Scalar
from makla_jax.io.registry import saved_as
from makla_jax.kernels.density import Evaluate, evaluator
from makla_jax.kernels.preconditioners import Preconditioner

# The energy error above which a step counts as divergent, as in Stan and NumPyro.
DIVERGENCE_THRESHOLD = 1000.0


@saved_as("state")
class State(NamedTuple):
    """One chain.

    Attributes:
        position: Tree pytree, with every leaf in one floating dtype.
        velocity: Flat and whitened, so N(0, I) in equilibrium. `None` if the kernel keeps none.
        logdensity: The log density at `position`.
        logdensity_grad: Its flat gradient, or `None` if the kernel has no use for it.
    """

    position: Tree
    velocity: Any
    logdensity: Any
    logdensity_grad: Any


class Info(NamedTuple):
    """What happened in one step.

    Attributes:
        is_accepted: Whether the chain moved to its proposal.
        acceptance_rate: The probability with which it would.
        energy_error: The proposal's change of energy; +inf wherever that is not finite.
        is_divergent: Whether the energy error exceeds 1000, or is not finite.
    """

    is_accepted: jax.Array
    acceptance_rate: jax.Array
    energy_error: jax.Array
    is_divergent: jax.Array


class Noise(NamedTuple):
    """All the randomness of one step: standard normals, and the filter's uniform.

    If the kernel's `num_uniforms` is above 1, `uniform` is a vector of that length.
    """

    normal: jax.Array
    uniform: jax.Array


class Landing(NamedTuple):
    """The image of `(normal, auxiliary)` under a kernel's `land`.

    Attributes:
        normal: The noise with which the second chain proposes what the first does.
        auxiliary: The auxiliary vector, moved so that the whole map keeps volume.
        has_converged: Whether every solve reached `tolerance`.
        tolerance: How far `normal` and `auxiliary` may lie from their exact values.
        num_gradients: Gradients and Hessian-vector products spent.
    """

    normal: jax.Array
    auxiliary: jax.Array
    has_converged: jax.Array
    tolerance: Any
    num_gradients: Any


@pytree_dataclass
class Kernel(abc.ABC):
    """A Markov kernel, as an immutable pytree. `init` and `step` follow BlackJAX's protocol.

    A subclass is a frozen dataclass, registered as a pytree, that supplies `noise_shape`,
    `make_state`, `transition` and `shift`; and `land` if its shift is not exact.
    """

    logdensity_fn: Any
    step_size: Scalar
    preconditioner: Preconditioner

    def init(self, position: Tree, rng_key: KeyLike | None = None, velocity: Any = None) -> State:
        """The state at `position`, with the given flat velocity or one drawn from N(0, I)."""
        if isinstance(position, State):
            raise ValueError("`position` is a whole state. Pass its `.position`.")
        layout = Layout.of(position)
        self.preconditioner.check_dimension(layout.dimension)
        flat = jnp.asarray(layout.flatten(position))
        if velocity is not None:
            requirement = f"`velocity` must be one flat, real array of shape {flat.shape}"
            velocity = jnp.asarray(as_real_array(velocity, requirement), layout.dtype)
            if velocity.shape != flat.shape:
                raise ValueError(
                    f"`velocity` must be flat, of shape {flat.shape}, not {velocity.shape}."
                )
        elif rng_key is not None:
            velocity = jax.random.normal(as_key(rng_key), flat.shape, layout.dtype)
        elif self.has_velocity:
            raise ValueError("`init` needs an `rng_key` to draw the velocity, or a `velocity`.")
        return self.make_state(layout.unflatten(flat), velocity, *self.evaluator(layout)(flat))

    def step(self, rng_key: KeyLike, state: State) -> tuple[State, Info]:
        """Draw one step's noise and take the step."""
        state = self.read_state(state)
        layout = Layout.of(state.position)
        normal_key, uniform_key = jax.random.split(as_key(rng_key))
        noise = Noise(
            jax.random.normal(normal_key, self.noise_shape(layout.dimension), layout.dtype),
            self.take_uniforms(draw_uniform(uniform_key, (self.num_uniforms,), layout.dtype)),
        )
        return self.transition(state, noise)

    def read_state(self, state: Any, name: str = "state") -> State:
        """A user's state of one chain, checked, and without what this kernel does not keep."""
        if not isinstance(state, State):
            raise ValueError(
                f"`{name}` must be a state, not a {type(state).__name__}. Make one with "
                "`kernel.init(position, rng_key)`; `step(rng_key, state)` returns (state, info)."
            )
        if shape := np.shape(state.logdensity):
            raise ValueError(
                f"`{name}` must be one chain's, but is a batch of shape {shape}. Use `jax.vmap`."
            )
        dimension = Layout.of(state.position).dimension
        self.preconditioner.check_dimension(dimension)
        blank = np.broadcast_to(0.0, dimension)
        needed = self.make_state(state.position, blank, state.logdensity, blank)
        for field in ("velocity", "logdensity_grad"):
            given = getattr(state, field)
            if getattr(needed, field) is not None and np.shape(given) != (dimension,):
                found = "none" if given is None else f"one of shape {np.shape(given)}"
                raise ValueError(
                    f"This kernel needs a `{field}` of shape ({dimension},), but `{name}` has "
                    f"{found}. Make the state with this kernel's own `init`."
                )
        return self.make_state(*state)

    def read_states(self, first_state: Any, second_state: Any) -> tuple[State, State]:
        """`read_state` for two chains, whose positions must be alike."""
        first = self.read_state(first_state, "first_state")
        second = self.read_state(second_state, "second_state")
        if (left := Layout.of(first.position)) != (right := Layout.of(second.position)):
            raise ValueError(
                "`first_state` and `second_state` must have positions of one structure, shape "
                f"and dtype, but have {left} and {right}."
            )
        return first, second

    @abc.abstractmethod
    def noise_shape(self, dimension: int) -> tuple[int, ...]:
        """The shape of one step's standard normals."""

    @abc.abstractmethod
    def make_state(
        self, position: Tree, velocity: Any, logdensity: Any, logdensity_grad: Any
    ) -> State:
        """A `State` with `None` for what this kernel does not keep. It must compute nothing."""

    @abc.abstractmethod
    def transition(self, state: State, noise: Noise) -> tuple[State, Info]:
        """One step, as a deterministic function."""

    @abc.abstractmethod
    def shift(self, first: State, second: State) -> jax.Array:
        """What to add to the first chain's normals for the second to make the same proposal.

        It may not depend on the noise. If `has_exact_shift` is false it need only come close.
        """

    def land(self, first: State, second: State, normal: jax.Array, auxiliary: jax.Array) -> Landing:
        """Map the first chain's normals to those that land the second chain on its proposal.

        Only a kernel with no exact shift needs this. Together with the flat `auxiliary` vector
        the map must keep volume, and swapping the two states must invert it.
        """
        raise NotImplementedError(f"{type(self).__name__} has neither an exact shift nor `land`.")

    def can_land(self, first: State, second: State) -> Any:
        """Whether `shift` or `land` can make these two states propose the same point."""
        return True

    @property
    def num_uniforms(self) -> int:
        """The uniforms of one step, which the chains of a pair share. Each move needs its own."""
        return 1

    def take_uniforms(self, uniforms: jax.Array) -> jax.Array:
        """`Noise.uniform`, from uniforms along the last axis.

        The filter's is the first. Those of further moves are the last, so that the ones between
        are free for a coupling.
        """
        if self.num_uniforms == 1:
            return uniforms[..., 0]
        parts = [uniforms[..., :1], uniforms[..., 1 - self.num_uniforms :]]
        return array_module(uniforms).concatenate(parts, -1)

    @property
    def has_exact_shift(self) -> bool:
        """Whether two chains that accept after `shift` are in the same state."""
        return True

    @property
    def has_velocity(self) -> bool:
        """Whether the state carries a velocity from one step to the next."""
        return False

    @property
    def is_adjusted(self) -> bool:
        """Whether a Metropolis filter makes the target the chain's equilibrium."""
        return True

    @property
    def gradients_per_step(self) -> int:
        return 1

    @property
    def settings(self) -> dict[str, Any]:
        """The scalar fields that may differ between the chains of a batch."""
        return {"step_size": self.step_size}

    def run_noise_shape(self, dimension: int) -> tuple[int, ...]:
        """The normals that a step needs within a run whose inner states show only positions.

        A kernel that can spend fewer there overrides this, `run_noise` and `finish_run`.
        """
        return self.noise_shape(dimension)

    def run_noise(self, normal: jax.Array, is_first_step: jax.Array) -> jax.Array:
        """The normals for `transition`, from normals of shape `run_noise_shape`."""
        return normal

    def finish_run(self, state: State, normal: np.ndarray) -> State:
        """Make the last states of such a run true ones, given a normal for each coordinate.

        It runs on the host, on NumPy arrays with chains along the first axis.
        """
        return state

    def expand(self, state: State) -> State:
        """The state, with anything that the kernel would otherwise work out again at each step.

        A loop of steps may begin with this, and then ends with `contract`.
        """
        return state

    def contract(self, state: State) -> State:
        return state

    def whiten_positions(self, positions: np.ndarray) -> np.ndarray:
        """Flat positions on the host, in the coordinates in which the kernel takes its steps."""
        return self.preconditioner.whiten(positions - positions[0])

    def evaluator(self, layout: Layout) -> Evaluate:
        """The log density and its gradient, as a function of the flattened position."""
        return evaluator(self.logdensity_fn, layout)

    def replace(self, **fields: Any) -> Self:
        """A copy with other values in the named fields. They are not checked."""
        return dataclasses.replace(self, **fields)


def draw_uniform(rng_key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Uniforms on (0, 1]. JAX's own can be 0, whose log would accept anything."""
    return 1 - jax.random.uniform(rng_key, shape, dtype)


def metropolis_filter(energy_error: Array, uniform: Array, is_adjusted: bool = True) -> Info:
    """Judge a proposal. One whose energy error is not finite fails, with or without the filter."""
    # Only a batch on the host stays there.
    xp = array_module(energy_error, uniform) if np.ndim(energy_error) else jnp
    is_finite = xp.isfinite(energy_error)
    energy_error = xp.where(is_finite, energy_error, np.inf)
    if is_adjusted:
        acceptance_rate = xp.exp(xp.minimum(0, -energy_error))
        is_accepted = is_finite & (xp.log(uniform) <= -energy_error)
    else:
        acceptance_rate, is_accepted = is_finite.astype(energy_error.dtype), is_finite
    return Info(is_accepted, acceptance_rate, energy_error, energy_error > DIVERGENCE_THRESHOLD)
