"""From what a user says about starts to checked, flat states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout, Tree, array_module
from makla_jax.base.quick_keys import quick_key
from makla_jax.base.types import Array
from makla_jax.engine.costs import varying_variables
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.residence import portable, to_host
from makla_jax.engine.tracing import NEEDS_CONCRETE_VALUE, has_own_randomness, trace
from makla_jax.kernels.base import Kernel, State

# Draws independent flat states, as NumPy arrays, from the law in which chains start.
StartLaw = Callable[[Stream, int], State]

HIDDEN_NAN = (
    "The usual cause is a NaN or an overflow that the value hides: in the unused branch of a "
    "jnp.where (make that branch's input safe with a second where), or in an exp (use "
    "jnp.logaddexp or jax.nn.log_sigmoid)."
)


class Initial(NamedTuple):
    """A user's starting law.

    Attributes:
        layout: That of a position.
        is_random: Whether it was a function of a key.
        draw: Given the density, a stream and a count: flat positions, and velocities or `None`.
        is_exact: Whether a warm-up must start at this very position, and not scatter around it.
        name: The user's argument, for errors.
    """

    layout: Layout
    is_random: bool
    draw: Callable[[BatchedDensity, Stream, int], tuple[np.ndarray, np.ndarray | None]]
    is_exact: bool = False
    name: str = "initial"

    def law(self, density: BatchedDensity, kernel: Kernel) -> StartLaw:
        def draw_states(stream: Stream, count: int) -> State:
            positions, velocities = self.draw(density, stream, count)
            return make_states(density, kernel, stream, positions, velocities, self.name)

        return draw_states


def read_initial(initial: Any, name: str) -> Initial:
    """Interpret a position, a state, a function from a key to either, or a `Target`."""
    initial = getattr(initial, "initial_position", initial)
    if not _is_function(initial):
        position, velocity = split_state(initial)
        layout = Layout.of(position, name=name)
        start = (layout.flatten(position), None if velocity is None else np.asarray(velocity))
        return Initial(
            layout, False, lambda density, stream, count: jax.tree.map(_repeater(count), start)
        )

    def from_key_data(fn: Any, key_data: jax.Array) -> tuple[Any, Any]:
        position, velocity = split_state(
            fn(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
        )
        layouts.append(Layout.of(position, name=name))
        return layouts[0].flatten(position), velocity

    layouts: list[Layout] = []
    example = jax.ShapeDtypeStruct((2,), np.uint32)
    traced = None
    try:
        # Compiled, a function that draws from NumPy would give every chain the same start.
        if not has_own_randomness(lambda key_data: from_key_data(initial, key_data), example):
            traced = trace(from_key_data, initial, example)
    except NEEDS_CONCRETE_VALUE:
        from_key_data(initial, jnp.zeros(2, np.uint32))

    def draw(
        density: BatchedDensity, stream: Stream, count: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        key_data = (
            stream.child("keys").generator().integers(2**32, size=(count, 2), dtype=np.uint32)
        )
        if traced is not None:
            return density.executor.apply(traced, key_data, density.width, is_brief=True)
        return jax.tree.map(
            lambda *rows: np.stack(rows), *(from_key_data(initial, w) for w in key_data)
        )

    return Initial(layouts[0], True, draw)


def read_rough_starts(density: BatchedDensity, fn: Any, name: str) -> Initial:
    """A function from a key to a position, for starts on which no bound rests.

    It is given quick keys if it takes them, and then begins to compile at once.
    """

    def from_word(fn: Any, word: jax.Array) -> Any:
        position = fn(quick_key(word))
        layouts.append(Layout.of(position, name=name))
        return layouts[0].flatten(position)

    def draw(density: BatchedDensity, stream: Stream, count: int) -> tuple[np.ndarray, None]:
        words = stream.generator().integers(2**32, size=count, dtype=np.uint32)
        return density.executor.apply(traced, words, density.width, is_brief=True), None

    layouts: list[Layout] = []
    try:
        traced = trace(from_word, fn, jax.ShapeDtypeStruct((), np.uint32))
    # Some samplers insist on JAX's own generator, or cannot be traced. Other errors come again.
    except Exception:
        return read_initial(fn, name)
    jaxpr = traced.code.jaxpr
    if not any(jaxpr.outvars[0] is var for var in varying_variables(jaxpr, {jaxpr.invars[-1]})):
        # It ignores the key, and may draw from NumPy.
        return read_initial(fn, name)
    density.executor.prepare_apply(traced, np.zeros(1, np.uint32), density.width, is_brief=True)
    return Initial(layouts[0], True, draw)


def split_state(start: Any) -> tuple[Tree, Any]:
    """A start's position, and its velocity if it has one."""
    return (start.position, start.velocity) if isinstance(start, State) else (start, None)


def make_states(
    density: BatchedDensity,
    kernel: Kernel,
    stream: Stream,
    positions: np.ndarray,
    velocities: Any,
    name: str,
) -> State:
    """States at flat positions, which must all be finite. Missing velocities are drawn."""
    logdensities, gradients = density.evaluate(positions)
    is_usable = are_usable(positions, logdensities, gradients)
    if not is_usable.all():
        bad = ~is_usable
        raise ValueError(
            f"{bad.sum()} of the {len(bad)} starts from `{name}` cannot be used: "
            + explain_unusable(density.layout, positions[bad], logdensities[bad], gradients[bad])
        )
    if velocities is None:
        velocities = draw_velocities(density.layout, stream, len(positions))
    velocities = np.asarray(velocities, density.layout.dtype)
    if velocities.shape != positions.shape or not np.isfinite(velocities).all():
        raise ValueError(
            f"The velocities in `{name}` must be finite and flat, with {density.layout.dimension} "
            f"coordinates a chain, but have shape {velocities.shape[1:]}."
        )
    return kernel.make_state(positions, velocities, logdensities, gradients)


def draw_velocities(layout: Layout, stream: Stream, count: int) -> np.ndarray:
    generator = stream.child("velocities").generator()
    return generator.standard_normal((count, layout.dimension), layout.dtype)


def refresh_velocities(stream: Stream, state: State) -> State:
    """Flat states with new velocities, which leaves them no farther from equilibrium."""
    velocities = draw_velocities(Layout.of(state.position, 1), stream, len(state.position))
    return state._replace(velocity=velocities)


def are_usable(positions: np.ndarray, logdensities: Array, gradients: Array) -> np.ndarray:
    """Which starts a chain can leave."""
    return to_host(_are_finite(logdensities, gradients)) & np.isfinite(positions).all(axis=1)


@portable()
def _are_finite(logdensities: Array, gradients: Array) -> Any:
    xp = array_module(logdensities)
    return xp.isfinite(logdensities) & xp.isfinite(gradients).all(axis=1)


def explain_unusable(
    layout: Layout, positions: np.ndarray, logdensities: np.ndarray, gradients: np.ndarray
) -> str:
    """The likely cause, and the remedy, for starts that are all unusable."""
    if not np.isfinite(positions).all():
        leaves = ", ".join(layout.leaf_names(~np.isfinite(positions).all(axis=0)))
        return f"{leaves} is not finite. Start from finite numbers."
    is_finite = np.isfinite(logdensities)
    if not is_finite.any():
        return (
            f"the log density is not finite there ({logdensities[-1]}). Start inside the support, "
            "and check the data for NaN."
        )
    leaves = ", ".join(layout.leaf_names(~np.isfinite(gradients[is_finite]).all(axis=0)))
    return (
        f"the log density is finite, but its gradient with respect to {leaves} is not. "
        f"{HIDDEN_NAN} Fix that, or start where the gradient is finite."
    )


def _is_function(initial: Any) -> bool:
    # A network is callable too, but as a pytree of its own type it is a position.
    is_leaf = any(leaf is initial for leaf in jax.tree.leaves(initial))
    return callable(initial) and (is_leaf or isinstance(initial, jax.tree_util.Partial))


def _repeater(count: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda row: np.broadcast_to(row, (count, *row.shape))
