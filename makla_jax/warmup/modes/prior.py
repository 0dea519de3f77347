"""A model's prior, as the scouts use it: to start from, and to leave out of a climb."""

import contextlib

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.starts import read_rough_starts
from makla_jax.targets.target import Target


class Prior:
    """Its programs compile in the background. Scouts do without a part that is missing or fails."""

    def __init__(self, density: BatchedDensity, stream: Stream, target: Target) -> None:
        self._density, self._stream, layout = density, stream, density.layout
        self._sampler, self._spare = None, np.zeros((0, layout.dimension))
        # A user's sampler can fail in any way.
        with contextlib.suppress(Exception):
            if target.draw_prior is not None:
                self._sampler = read_rough_starts(density, target.draw_prior, "draw_prior")
        drawn = self._sampler.layout if self._sampler else layout
        if (drawn.structure, drawn.shapes) != (layout.structure, layout.shapes):
            raise ValueError(
                f"The Target's `draw_prior` returns {drawn}, but a position is {layout}. "
                "It must return a whole position, in the density's unconstrained coordinates."
            )

    def draw(self, count: int) -> np.ndarray:
        """At most that many flat positions."""
        if self._sampler is not None and len(self._spare) < count:
            # A whole block costs no more than a part, and may save a round trip.
            block = self._density.width * len(self._density.executor.devices)
            self._stream, size = self._stream.child("more"), block * -(-count // block)
            with contextlib.suppress(Exception):
                self._spare = self._sampler.draw(self._density, self._stream, size)[0]
        drawn, self._spare = self._spare[:count], self._spare[count:]
        return drawn[np.isfinite(drawn).all(axis=1)]
