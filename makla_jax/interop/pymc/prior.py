"""Positions that are drawn from a PyMC model's prior.

PyTensor draws them in NumPy, through a callback: it has every distribution there, and needs no
compilation. The variables are drawn in order, each given those before it.
"""

import contextlib
import functools
import threading
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_function
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.link.jax.ops import JAXOp
from pytensor.tensor.random.type import RandomType

from makla_jax.interop.pymc.angles import Angles
from makla_jax.interop.pymc.snapshot import Snapshot, in_present_precision, using_pytensor

Values = dict[str, np.ndarray]

# A variable with no prior to draw from is scattered as widely as the chains' usual starts.
_SCATTER = 2.0


class Prior:
    """`Target.draw_prior` for a model. Nothing is built before the first call.

    Args:
        start: The model's initial point, by the names of its value variables.
    """

    def __init__(self, model: Snapshot, start: Values, angles: Angles) -> None:
        self._model, self._start, self._angles = model, start, angles
        # A compiled PyTensor function keeps its working values inside it.
        self._drawing = threading.Lock()

    def __call__(self, rng_key: jax.Array) -> dict[str, jax.Array]:
        with using_pytensor():
            samplers = self._samplers
        origin = in_present_precision(self._angles.position(self._start))

        def draw(seed: np.ndarray) -> Values:
            position = self._draw(samplers, np.random.default_rng(np.asarray(seed).tolist()))
            return {name: _as_bytes(position[name], x.dtype) for name, x in origin.items()}

        # The callback's thread may be in another precision than this one, so it returns bytes.
        shapes = {name: _as_bytes(x, x.dtype) for name, x in origin.items()}
        seed = jax.random.bits(rng_key, (4,), jnp.uint32)
        drawn = jax.pure_callback(draw, shapes, seed, vmap_method="sequential")
        return {
            name: jax.lax.bitcast_convert_type(drawn[name], x.dtype) for name, x in origin.items()
        }

    @functools.cached_property
    def _samplers(self) -> dict[str, "_NumPyFunction"]:
        """By value variable, a draw given those before it, where the model can make one."""
        samplers = {}
        for rv, variable in zip(self._model.free_rvs, self._model.value_vars, strict=True):
            # JAX may hang if it is called from its own callback.
            if any(x.owner and isinstance(x.owner.op, JAXOp) for x in ancestors([rv])):
                continue
            # A flat prior or a custom one with no sampler can fail in any way.
            with contextlib.suppress(Exception):
                fresh = rv.owner.clone().outputs[rv.index]
                drawn = self._model.of_values([self._model.unconstrained(rv, fresh)])
                sampler = _NumPyFunction(self._model.with_data(drawn))
                # The first call also compiles any inner graph, which must happen under the lock.
                if sampler(self._start)[0].shape == self._start[variable.name].shape:
                    samplers[variable.name] = sampler
        return samplers

    def _draw(self, samplers: Mapping[str, "_NumPyFunction"], rng: np.random.Generator) -> Values:
        values = dict(self._start)
        with self._drawing, np.errstate(all="ignore"):
            for name, start in self._start.items():
                values[name] = start + rng.uniform(-_SCATTER, _SCATTER, start.shape)
                if name in samplers:
                    # An extreme draw of one variable may be an invalid parameter of the next.
                    with contextlib.suppress(Exception):
                        (drawn,) = samplers[name](values, rng)
                        drawn = drawn.astype(start.dtype)
                        values[name] = np.where(np.isfinite(drawn), drawn, values[name])
        return self._angles.position(values)


class _NumPyFunction:
    """Expressions as a function of named arrays, with random generators of its own."""

    def __init__(self, outputs: list[Variable]) -> None:
        sources = list(graph_inputs(outputs))
        own = {
            source: pytensor.shared(np.random.default_rng(0))
            for source in sources
            if isinstance(source.type, RandomType)
        }
        self._generators = list(own.values())
        self._inputs = [x for x in sources if x not in own and not isinstance(x, Constant)]
        self._compiled = compile_function(
            self._inputs, clone_replace(outputs, own), 0, "FAST_COMPILE", on_unused_input="ignore"
        )

    def __call__(self, values: Values, rng: np.random.Generator | None = None) -> list[np.ndarray]:
        if rng is not None:
            for generator in self._generators:
                generator.set_value(rng.spawn(1)[0], borrow=True)
        arguments = [np.asarray(values[x.name], x.dtype) for x in self._inputs]
        return [np.array(output) for output in self._compiled(*arguments)]


def _as_bytes(value: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.array(np.asarray(value)[..., None], dtype, order="C").view(np.uint8)
