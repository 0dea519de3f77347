"""Holds each variable with a circular transform as a point of the plane.

That transform repeats the density along the whole line, and chains in different turns would never
meet.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from pymc.logprob.transforms import CircularTransform

from makla_jax.interop.pymc.snapshot import Snapshot, in_present_precision
from makla_jax.interop.spheres import onto_circle

T = TypeVar("T")
Position = Mapping[str, ArrayLike]


class Angles:
    """Converts between PyMC's value variables and our positions."""

    def __init__(self, model: Snapshot, start: Mapping[str, np.ndarray]) -> None:
        self._starts = {
            value.name: start[value.name]
            for rv, value in zip(model.free_rvs, model.value_vars, strict=True)
            if isinstance(model.transforms[rv], CircularTransform)
        }

    def before(self, fn: Callable[[Position], T]) -> Callable[[Position], T]:
        """`fn`, which takes PyMC's values, as a function of a position."""

        def of_position(position: Position) -> T:
            starts = in_present_precision(self._starts)
            angles = {name: x + onto_circle(position[name])[0] for name, x in starts.items()}
            return fn({**position, **angles})

        return of_position

    def log_term(self, position: Position) -> jax.Array | int:
        return sum(onto_circle(position[name])[1] for name in self._starts)

    def position(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The position with these values, and with each angle on the unit circle."""
        turns = {
            name: values[name] - start.astype(values[name].dtype)
            for name, start in self._starts.items()
        }
        points = {name: np.stack([np.cos(x) - 1, np.sin(x)], -1) for name, x in turns.items()}
        return {**values, **points}
