"""Someone else's kernel, with a tiny random-walk move after each step so that its pairs can meet.

Common noise draws two chains together, and the move lands one on the other (Heng and Jacob 2019).
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.checks import as_real_array, check_count
from makla_jax.base.pytrees import Layout, Tree, pytree_dataclass, select, static
from makla_jax.base.types import LogDensity
from makla_jax.kernels.base import Info, Kernel, Noise, State
from makla_jax.kernels.density import as_pytree
from makla_jax.kernels.preconditioners import Diagonal, Preconditioner
from makla_jax.kernels.random_walk import RandomWalk, WithoutGradient

# The move's length, as a share of the distance over which the outside step scatters a chain.
MOVE_SHARE = 1e-3
# The outside step's key has 64 bits, and each of these uniforms gives 16 of them.
NUM_KEY_UNIFORMS = 4
_MOMENTA = ("momentum", "velocity")
_PLAIN_FIELDS = ("position", "logdensity", "logdensity_grad")
# A field that is worked out from the position in two ways agrees to this share of its size.
_FIELD_TOLERANCE = 1e-3


class OwnStep(NamedTuple):
    """What the outside step did.

    Attributes:
        position: Where it went, as a flat vector.
        acceptance_rate: The one that it reports, or else whether it moved.
        is_divergent: Whether it reports a divergence.
        num_gradients: The integration steps that it reports, or else 1.
        has_memory: Whether its state held something that does not follow from the position.
    """

    position: Any
    acceptance_rate: Any
    is_divergent: Any
    num_gradients: Any
    has_memory: Any


@pytree_dataclass
class Outside(Kernel):
    """The outside step, and then `move`. `step_size` and `preconditioner` are the move's.

    Attributes:
        own_step: From a position and the uniforms that make a key, to an `OwnStep`.
        has_move_size: Whether the user chose the move's size. If not, a pilot may.
        cost: The gradients of one step, if the user or a pilot has given them.
    """

    own_step: Callable[[Tree, jax.Array], OwnStep] = static()
    has_move_size: bool = static()
    cost: int | None = static()

    @property
    def move(self) -> RandomWalk:
        return RandomWalk(self.logdensity_fn, self.step_size, self.preconditioner)

    def noise_shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension,)

    def make_state(
        self, position: Tree, velocity: Any, logdensity: Any, logdensity_grad: Any
    ) -> State:
        return State(position, None, logdensity, None)

    def transition(self, state: State, noise: Noise) -> tuple[State, Info]:
        state, info = self.take_own_step(state, noise.uniform[1:])
        return self.move.transition(state, Noise(noise.normal, noise.uniform[0]))[0], info

    def take_own_step(self, state: State, uniforms: jax.Array) -> tuple[State, Info]:
        """The outside step alone. One that leaves the support is undone, as a divergence."""
        layout = Layout.of(state.position)
        own = self.own_step(state.position, uniforms)
        logdensity, _ = self.evaluator(layout)(own.position)
        is_finite = jnp.isfinite(logdensity) & jnp.isfinite(own.position).all()
        info = Info(
            is_finite & jnp.any(own.position != layout.flatten(state.position)),
            jnp.where(is_finite, own.acceptance_rate, 0),
            jnp.where(is_finite, 0, jnp.inf).astype(layout.dtype),
            own.is_divergent | ~is_finite,
        )
        stepped = State(layout.unflatten(own.position), None, logdensity, None)
        return select(is_finite, stepped, state), info

    def shift(self, first: State, second: State) -> jax.Array:
        # The gap to close is known only after the outside step. `CommonNoise` closes it there.
        return jnp.zeros_like(self.move.shift(first, second))

    def can_land(self, first: State, second: State) -> bool:
        return False

    @property
    def num_uniforms(self) -> int:
        return 1 + NUM_KEY_UNIFORMS

    @property
    def gradients_per_step(self) -> int:
        return self.cost or 1


@dataclasses.dataclass(frozen=True, eq=False)
class _Stepper:
    """`Outside.own_step` for a user's function or algorithm."""

    step: Any

    def __call__(self, position: Tree, uniforms: jax.Array) -> OwnStep:
        layout = Layout.of(position)
        halves = (uniforms * 2.0**16).astype(jnp.uint32) & 0xFFFF
        key = jax.random.wrap_key_data(halves[:2] << 16 | halves[2:], impl="threefry2x32")
        if _is_algorithm(self.step):
            state, info = self.step.step(key, _initial_state(self.step, position))
            moved, has_memory = state.position, _has_memory(self.step, state)
        else:
            moved, info, has_memory = _call(self.step, key, position), None, False
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(moved)]
        if jax.tree.structure(moved) != layout.structure or tuple(shapes) != layout.shapes:
            raise ValueError(
                "`step(key, position)` must return the next position and nothing else, with the "
                f"structure and shapes {jax.tree.map(jnp.shape, position)}, but returned "
                f"{jax.tree.map(jnp.shape, moved)}."
            )
        flat = jnp.asarray(layout.flatten(moved))
        has_moved = jnp.any(flat != layout.flatten(position))
        return OwnStep(
            flat,
            jnp.asarray(getattr(info, "acceptance_rate", has_moved), layout.dtype),
            jnp.asarray(getattr(info, "is_divergent", False), bool),
            jnp.asarray(getattr(info, "num_integration_steps", 1), layout.dtype),
            jnp.asarray(has_memory),
        )


def outside_kernel(
    step: Any,
    logdensity_fn: LogDensity,
    *,
    move_size: Any = None,
    gradients_per_step: int | None = None,
) -> Outside:
    """Your own kernel, or one of BlackJAX's, in a form whose mixing time can be measured.

    The result takes your step, and then a random-walk Metropolis move about a thousandth of a
    standard deviation long. **Bounds and estimates are about that pair of moves.** Pairs meet only
    if your step draws two chains together when both are given the same key.

    Args:
        step: A traceable function `step(rng_key, position) -> position`, or an algorithm with
            BlackJAX's `init` and `step`. Its state may hold only what follows from the position.
        logdensity_fn: The log density that `step` leaves invariant, or a `Target`. Only its values
            are used.
        move_size: The move's standard deviation: one number, or one for each flat coordinate. By
            default `run_chains`, `estimate_mixing` and `unbiased_estimate` take it from a discarded
            pilot, and elsewhere it is 0.001.
        gradients_per_step: The cost of your step, for comparing samplers. By default the pilot's
            mean of the `num_integration_steps` that an algorithm reports, or else 1.

    Returns:
        A kernel with pure `init(position)` and `step(rng_key, state)` methods.

    Examples:
        >>> import jax, jax.numpy as jnp, makla_jax as mj
        >>> step = lambda key, x: 0.6 * x + 0.8 * jax.random.normal(key, x.shape)
        >>> kernel = mj.outside_kernel(step, lambda x: -jnp.sum(x**2) / 2)
        >>> mj.estimate_mixing(0, kernel, jnp.full(2, 10.0)).mixing_time(0.01) < 40
        True
    """
    density = as_pytree(logdensity_fn)
    if not (_is_algorithm(step) or callable(step)):
        raise ValueError(
            "`step` must be a function from a key and a position to the next position, or an "
            f"algorithm with `init` and `step` such as blackjax.nuts(...), not a "
            f"{type(step).__name__}."
        )
    if _is_algorithm(step):
        _refuse_momentum_early(step, getattr(logdensity_fn, "initial_position", jnp.zeros(2)))
    if gradients_per_step is not None:
        gradients_per_step = check_count("gradients_per_step", gradients_per_step)
    sizes = _read_move_size(MOVE_SHARE if move_size is None else move_size)
    return Outside(
        logdensity_fn=WithoutGradient(density),
        step_size=1.0 if sizes.ndim else float(sizes),
        preconditioner=Diagonal(sizes) if sizes.ndim else Preconditioner(),
        own_step=_Stepper(step),
        has_move_size=move_size is not None,
        cost=gradients_per_step,
    )


class HiddenStateError(ValueError):
    """The outside state holds more than its position."""

    def __init__(self, held: str) -> None:
        super().__init__(
            f"The state of `step` carries {held} from one step to the next. Two chains at one "
            "position would then part again, and the move that joins a pair joins only positions. "
            "Use a kernel that draws this afresh in each step, such as HMC or NUTS; or make it "
            "part of the position, with its term in `logdensity_fn`. `makla` keeps a momentum, "
            "and has couplings of its own."
        )


def _read_move_size(move_size: Any) -> np.ndarray:
    requirement = "`move_size` must be one positive number, or a flat vector of them"
    sizes = np.asarray(as_real_array(move_size, requirement), np.float64)
    if sizes.ndim > 1 or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"{requirement}, not {move_size!r}.")
    return sizes


def _is_algorithm(step: Any) -> bool:
    return callable(getattr(step, "init", None)) and callable(getattr(step, "step", None))


def _call(step: Any, key: jax.Array, position: Tree) -> Tree:
    try:
        return step(key, position)
    except (AttributeError, TypeError, ValueError) as error:
        error.add_note(
            "`outside_kernel` calls `step(rng_key, position)` on traced arrays. Pass a BlackJAX "
            "algorithm whole, and not its `.step`."
        )
        raise


def _refuse_momentum_early(algorithm: Any, position: Tree) -> None:
    """The position is a guess. If the algorithm cannot take it, the first real one will tell."""
    refusal = None
    with contextlib.suppress(Exception):
        try:
            jax.eval_shape(lambda x: _initial_state(algorithm, x), position)
        except HiddenStateError as error:
            refusal = error
    if refusal is not None:
        raise refusal


def _initial_state(algorithm: Any, position: Tree) -> Any:
    """The algorithm's state at a position, which must be all that it depends on."""
    try:
        state, is_random = algorithm.init(position), False
    except (AttributeError, TypeError, ValueError):
        # Any error but that of a missing key will come again.
        state, is_random = algorithm.init(position, jax.random.key(0)), True
    if not hasattr(state, "position"):
        raise ValueError(
            f"The state of `step`, a {type(state).__name__}, has no `position`. Wrap the algorithm "
            "in a function from a key and a position to the next position."
        )
    if any(getattr(state, name, None) is not None for name in _MOMENTA):
        raise HiddenStateError("a momentum")
    if is_random:
        raise HiddenStateError("random numbers")
    return state


def _has_memory(algorithm: Any, state: Any) -> Any:
    """Whether a stepped state differs from a new one at its position."""
    if set(getattr(state, "_fields", [None])) <= set(_PLAIN_FIELDS):
        return False
    kept, fresh = jax.tree.leaves(state), jax.tree.leaves(algorithm.init(state.position))
    if len(kept) != len(fresh):
        return True

    def differs(left: Any, right: Any) -> jax.Array:
        left, right = jnp.asarray(left, float), jnp.asarray(right, float)
        size = 1 + jnp.max(jnp.abs(right), initial=0)
        return jnp.any(jnp.abs(left - right) > _FIELD_TOLERANCE * size)

    return jnp.any(jnp.stack(list(map(differs, kept, fresh))))
