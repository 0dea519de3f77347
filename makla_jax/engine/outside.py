"""The discarded pilot that fits an outside kernel's tiny move to its own steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.engine.density import BatchedDensity, describe_kernel
from makla_jax.engine.identity import Identity, identify
from makla_jax.engine.tracing import NEEDS_CONCRETE_VALUE, Traced, trace
from makla_jax.kernels.outside import (
    MOVE_SHARE,
    NUM_KEY_UNIFORMS,
    HiddenStateError,
    Outside,
    OwnStep,
)
from makla_jax.kernels.preconditioners import Diagonal

NUM_PILOT_STARTS = 32
# In this many steps a good kernel scatters two copies of a chain by about a standard deviation.
_WINDOW = 16
_MOST_WINDOWS = 32
# Chains are still coming in from far away while each window's scatter is under half the last.
_SETTLED_RATIO = 0.5
# The move must span this many of the steps between neighbouring floats, or rounding would rule it.
_ROUNDING_UNITS = 16
# A move that changes the log density by less than this is accepted nine times in ten.
_HARMLESS_CHANGE = 0.2
_MOST_SHRINKINGS = 8


@dataclasses.dataclass(frozen=True)
class FlatStep:
    """`Outside.own_step` on flat positions. Two are equal only if their code and data are."""

    identity: Identity
    traced: Traced = dataclasses.field(compare=False)

    def __call__(self, position: jax.Array, uniforms: jax.Array) -> OwnStep:
        return self.traced(jnp.concatenate([position, uniforms]))


class Fitted(NamedTuple):
    """An outside kernel that is ready for the engine.

    Attributes:
        kernel: It takes flat positions, and its move is fixed.
        step: Its outside step.
        is_still: Which coordinates that step never scattered.
        num_gradients: Those that the pilot spent.
    """

    kernel: Outside
    step: FlatStep
    is_still: np.ndarray
    num_gradients: int

    def describe(self) -> Any:
        """As `describe_kernel`, for a checkpoint."""
        return describe_kernel(self.kernel.replace(own_step=self.step.identity.digest))


def fit_outside(
    density: BatchedDensity, stream: Stream, kernel: Outside, starts: np.ndarray
) -> Fitted:
    """Measure how far the outside step scatters twin chains from flat `starts`, and what it costs.

    The difference of two twins leaves out the drift from a far start, which a step's length holds.
    """
    step, generator = _trace_step(density, kernel), stream.generator()
    positions, scatter = starts, np.zeros(density.layout.dimension)
    num_steps = 0
    for _ in range(_MOST_WINDOWS):
        twins, costs = np.concatenate([positions, positions]), []
        for _ in range(_WINDOW):
            own = step_alone(density, step, generator, twins)
            twins = own.position
            costs.append(own.num_gradients.mean())
        # Rounding may make a field differ now and then. One that is carried differs nearly always.
        if own.has_memory.mean() > 0.5:
            raise HiddenStateError("something that does not follow from the position")
        num_steps += _WINDOW * len(twins)
        positions, others = np.split(twins, 2)
        latest = np.abs(positions.astype(np.float64) - others).mean(axis=0)
        is_settled = scatter.all() and np.median(latest / scatter) > _SETTLED_RATIO
        scatter = np.where(latest > 0, latest, scatter)
        if is_settled:
            break

    kernel = kernel.replace(own_step=step, cost=kernel.cost or max(round(np.mean(costs)), 1))
    if not kernel.has_move_size:
        sizes = _move_sizes(density, generator, positions, scatter)
        kernel = kernel.replace(step_size=1.0, preconditioner=Diagonal(sizes))
    return Fitted(kernel, step, scatter == 0, num_steps * kernel.gradients_per_step)


def step_alone(
    density: BatchedDensity, step: FlatStep, generator: np.random.Generator, positions: np.ndarray
) -> OwnStep:
    """One outside step from each flat position, with no move. One that overflows is undone."""
    uniforms = generator.random((len(positions), NUM_KEY_UNIFORMS), positions.dtype)
    rows = np.concatenate([positions, uniforms], axis=1)
    own = density.executor.apply(step.traced, rows, NUM_PILOT_STARTS)
    is_finite = np.isfinite(own.position).all(axis=1, keepdims=True)
    return own._replace(position=np.where(is_finite, own.position, positions))


def _trace_step(density: BatchedDensity, kernel: Outside) -> FlatStep:
    layout = density.layout
    if kernel.preconditioner.dimension not in (None, layout.dimension):
        raise ValueError(
            f"`move_size` has {kernel.preconditioner.dimension} entries, but a position has "
            f"{layout.dimension} coordinates. Give one for each, or one number."
        )

    def on_row(own_step: Any, row: jax.Array) -> OwnStep:
        return own_step(layout.unflatten(row[: layout.dimension]), row[layout.dimension :])

    example = jax.ShapeDtypeStruct((layout.dimension + NUM_KEY_UNIFORMS,), layout.dtype)
    try:
        traced = trace(on_row, kernel.own_step, example)
    except NEEDS_CONCRETE_VALUE as error:
        raise ValueError(
            "`step` cannot be compiled, since it needs the value of a traced array. Use jax.numpy "
            "and jax.random in place of NumPy, and jnp.where in place of `if`."
        ) from error
    return FlatStep(identify(traced.code.jaxpr, traced.constants), traced)


def _move_sizes(
    density: BatchedDensity,
    generator: np.random.Generator,
    positions: np.ndarray,
    scatter: np.ndarray,
) -> np.ndarray:
    """A share of the scatter, or less where the target is a ridge that such a move would leave."""
    limits = np.finfo(positions.dtype)
    sizes = MOVE_SHARE * scatter
    here, normals = density.logdensities(positions), generator.standard_normal(positions.shape)
    for _ in range(_MOST_SHRINKINGS):
        with np.errstate(invalid="ignore"):
            changes = np.abs(density.logdensities(positions + sizes * normals) - here)
            rounding = _ROUNDING_UNITS * limits.eps * np.abs(here)
            if np.mean(changes > _HARMLESS_CHANGE + rounding) <= 0.5:
                break
        sizes = sizes / 4
    least = _ROUNDING_UNITS * limits.eps * np.median(np.abs(positions), axis=0)
    # However coarse the floats are, the move must not do the mixing in the outside step's place.
    sizes = np.maximum(sizes, np.minimum(least, scatter / _WINDOW))
    return np.maximum(sizes, limits.tiny**0.5)
