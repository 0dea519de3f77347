"""A model's prior, as the scouts use it: to start from, and to leave out of a climb."""

import contextlib
from typing import Any

import jax
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import pytree_dataclass, static
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.starts import read_rough_starts
from makla_jax.engine.tracing import Traced, trace_density
from makla_jax.kernels.density import as_pytree
from makla_jax.targets.target import Target

# Few scouts climb the likelihood, so its program takes this many rows.
LIKELIHOOD_WIDTH = 6


@pytree_dataclass
class Likelihood:
    """The log likelihood and its gradient, from `part`: either that itself, or the log prior.

    The prior is preferred, since it is by far the smaller program.
    """

    part: Traced
    is_prior: bool = static()

    def combine(self, whole: Any, part: Any) -> Any:
        return (whole[0] - part[0], whole[1] - part[1]) if self.is_prior else part


class Prior:
    """Its programs compile in the background. Scouts do without a part that is missing or fails."""

    def __init__(self, density: BatchedDensity, stream: Stream, target: Target) -> None:
        self._density, self._stream, layout = density, stream, density.layout
        self._sampler, self._spare = None, np.zeros((0, layout.dimension))
        self.likelihood: Likelihood | None = None
        # A user's functions can fail in any way.
        with contextlib.suppress(Exception):
            if target.draw_prior is not None:
                self._sampler = read_rough_starts(density, target.draw_prior, "draw_prior")
        with contextlib.suppress(Exception):
            self.likelihood = _read_likelihood(density, target)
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


def _read_likelihood(density: BatchedDensity, target: Target) -> Likelihood | None:
    if (fn := target.log_prior or target.log_likelihood) is None:
        return None
    executor, layout = density.executor, density.layout
    part = trace_density(jax.tree_util.Partial(_total, as_pytree(fn)), layout).evaluate
    if not executor.is_accelerator:
        rows = np.zeros((1, layout.dimension), layout.dtype)
        executor.prepare_apply(part, rows, LIKELIHOOD_WIDTH, is_brief=True)
    return Likelihood(executor.share(part), target.log_prior is not None)


def _total(fn: Any, position: Any) -> Any:
    return sum(jax.numpy.sum(term) for term in jax.tree.leaves(fn(position)))
