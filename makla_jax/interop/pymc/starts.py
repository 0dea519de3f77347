"""Positions from values in a PyMC model's own terms."""

import contextlib
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from makla_jax.interop.arguments import ModelError
from makla_jax.interop.pymc.angles import Angles
from makla_jax.interop.pymc.snapshot import Snapshot, in_present_precision, using_pytensor
from makla_jax.interop.pymc.translation import Translation
from makla_jax.interop.sites import Position
from makla_jax.interop.starts import place_values

# A value that the transform does not give back, such as shares that do not sum to one, is outside
# the support. This allows for rounding in float32.
_ROUND_TRIP_TOLERANCE = 1e-5
_GIVEN = "the given value"


class Starts:
    """`Target.unconstrain` for a model.

    Args:
        start: The model's initial point, by the names of its value variables.
        shapes: The shape of each free variable.
        log_probs: From the value variables to each variable's log probability.
    """

    def __init__(
        self,
        model: Snapshot,
        start: Mapping[str, np.ndarray],
        angles: Angles,
        shapes: Mapping[str, tuple[int, ...]],
        log_probs: Callable[[Position], dict[str, jax.Array]],
    ) -> None:
        self._model, self._start, self._angles = model, start, angles
        self._shapes, self._log_probs = shapes, log_probs
        self._value_names = {rv.name: model.values[rv].name for rv in model.free_rvs}

    def __call__(self, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        start = in_present_precision(self._start)
        origin = {name: start[value] for name, value in self._value_names.items()}
        placed = place_values(given, self._shapes, origin, self._invert)
        return self._angles.position({self._value_names[name]: x for name, x in placed.items()})

    def _invert(self, given: Position, position: Position) -> Position:
        """Transform the given values in order, since a transform may depend on earlier ones."""
        values = {self._value_names[name]: x for name, x in position.items()}
        moved = {rv for rv in self._model.free_rvs if rv.name in given}
        for rv in self._model.free_rvs:
            name = self._value_names[rv.name]
            if rv in moved:
                values[name] = self._transformed(rv, given[rv.name], values)
            elif self._model.initvals.get(rv) is None and not moved.isdisjoint(ancestors([rv])):
                # As in PyMC, a variable starts where its prior is, given those before it.
                with contextlib.suppress(NotImplementedError, ModelError):
                    shift = self._centre(rv, values) - in_present_precision(self._start)[name]
                    values[name] += jnp.where(jnp.isfinite(shift), shift, 0)
        # A transform need not keep to the support, and a variable need not have one.
        log_probs = self._log_probs(values)
        placed = {name: values[value] for name, value in self._value_names.items()}
        for name in given:
            placed[name] = jnp.where(jnp.isfinite(log_probs[name]), placed[name], jnp.nan)
        return placed

    def _transformed(self, rv: Variable, value: jax.Array, values: Position) -> jax.Array:
        transform = self._model.transforms[rv]
        if transform is None:
            return value
        with using_pytensor():
            given = rv.type(_GIVEN)
            free = self._model.unconstrained(rv, given)
            free, again = self._model.of_values([free, transform.backward(free, *rv.owner.inputs)])
            translation = Translation(self._model, {rv.name: free, _GIVEN: again}, [given])
        outputs = translation({**values, _GIVEN: value})
        tolerance = _ROUND_TRIP_TOLERANCE * jnp.abs(value).max(initial=1)
        is_inside = jnp.all(jnp.abs(outputs[_GIVEN] - value) <= tolerance)
        return jnp.where(is_inside, outputs[rv.name], jnp.nan)

    def _centre(self, rv: Variable, values: Position) -> jax.Array:
        with using_pytensor():
            (centre,) = self._model.of_values([self._model.unconstrained(rv, support_point(rv))])
            translation = Translation(self._model, {rv.name: centre})
        return translation(values)[rv.name]
