"""A family of changes of variables that straightens funnels, with an explicit inverse.

From the sampler's coordinates w to the user's x there are these layers, of which a map uses a few:

1. `Marginals` gives each coordinate its skew and tails.
2. `Conditionals` moves and rescales each coordinate according to a few parent coordinates.
3. `Triangle` also ties each coordinate to its neighbours, as in a time series or a hierarchy.
4. `Squeeze` narrows a few sums.
5. A shift of the origin. Maps saved in format 2 may have a dense basis here.
6. `Partners` moves and rescales some coordinates according to one other each.

Coordinates lie along the last axis. NumPy arrays stay on the host and compile nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from makla_jax.base.pytrees import array_module, pytree_dataclass
from makla_jax.io.registry import saved_as
from makla_jax.kernels.layers import Conditionals, Marginals, Partners, Pulled
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.kernels.triangle import Squeeze, Triangle

Array = Any

# NumPy takes the chains in blocks whose arrays have about this many bytes, and so stay in a cache.
_BLOCK_BYTES = 2**19
# With fewer chains in a block, the time would go on indices and on Python.
_NARROWEST_BLOCK = 32


@saved_as("map")
@pytree_dataclass
class Map:
    """x = partners(origin + basis · squeeze(triangle(conditionals(marginals(w))))).

    Its log determinant leaves out that of the basis, which is a constant.
    """

    marginals: Marginals
    conditionals: Conditionals
    basis: Preconditioner
    origin: Array
    partners: Partners | None = None
    triangle: Triangle | None = None
    squeeze: Squeeze | None = None

    @classmethod
    def identity(cls, dimension: int) -> "Map":
        inner = Marginals.identity(dimension), Conditionals.identity(dimension, 0)
        return cls(*inner, Preconditioner(), np.zeros(dimension))

    def forward(self, position: Array) -> Array:
        """x, from w."""
        if blocks := self._blocks(position):
            return np.concatenate([self.forward(position[rows]) for rows in blocks])
        position = array_module(position, self.origin).asarray(position)
        for layer in self._layers(position):
            position = layer.forward(position)
        return position

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        """From x and the gradient of the log density there, to the same in terms of w."""
        if blocks := self._blocks(position):
            parts = [self.pull_back(position[rows], gradient[rows]) for rows in blocks]
            return Pulled(*map(np.concatenate, zip(*parts, strict=True)))
        xp = array_module(position, gradient, self.origin)
        position, gradient = xp.asarray(position), xp.asarray(gradient)
        total = xp.zeros(position.shape[:-1], position.dtype)
        for layer in reversed(self._layers(position)):
            position, log_det, gradient = layer.pull_back(position, gradient)
            total = total + log_det
        return Pulled(position, total, gradient)

    def inverse(self, position: Array) -> Array:
        """w, from x."""
        return self.pull_back(position, array_module(position).zeros_like(position)).position

    def _blocks(self, position: Array) -> list[slice]:
        """Ranges of the first axis, unless it is best to take the whole."""
        if position.ndim < 2 or array_module(position, self.origin) is not np:
            return []
        size = len(self.origin) + (0 if self.triangle is None else len(self.triangle.coupling))
        width = max(_BLOCK_BYTES // (size * position.itemsize), _NARROWEST_BLOCK)
        if len(position) < 2 * width:
            return []
        return [slice(start, start + width) for start in range(0, len(position), width)]

    def _layers(self, position: Array) -> list[Any]:
        """From the innermost, in the dtype of `position`. NumPy's are prepared only once."""
        xp = array_module(position, self.origin)
        prepared = vars(self).setdefault("_prepared", {}) if xp is np else {}
        if position.dtype not in prepared:

            def cast(leaf: Array) -> Array:
                return xp.asarray(leaf, position.dtype if leaf.dtype.kind == "f" else None)

            own = jax.tree.map(cast, self)
            inner = [own.marginals, own.conditionals if len(own.conditionals.parents) else None]
            if xp is np:
                inner = [_OnColumns.of(own.marginals), _OnColumns.of(own.conditionals)]
            outer = own.triangle, own.squeeze, _Linear(own.basis, own.origin), own.partners
            prepared[position.dtype] = [layer for layer in (*inner, *outer) if layer is not None]
        return prepared[position.dtype]


class _Linear(NamedTuple):
    basis: Preconditioner
    origin: Array

    def forward(self, position: Array) -> Array:
        return self.origin + self.basis.color(position)

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        inner = self.basis.whiten(position - self.origin)
        return Pulled(inner, 0.0, self.basis.whiten_gradient(gradient))


class _OnColumns(NamedTuple):
    """A layer that NumPy applies only to the coordinates on which it is not the identity."""

    columns: np.ndarray
    layer: Marginals | Conditionals

    @classmethod
    def of(cls, layer: Marginals | Conditionals) -> Any:
        columns, trimmed = layer.trimmed()
        if len(columns) == jax.tree.leaves(layer)[-1].shape[-1]:
            return trimmed
        return cls(columns, trimmed) if len(columns) else None

    def forward(self, position: np.ndarray) -> np.ndarray:
        return self._put(position, self.layer.forward(position[..., self.columns]))

    def pull_back(self, position: np.ndarray, gradient: np.ndarray) -> Pulled:
        own = self.layer.pull_back(position[..., self.columns], gradient[..., self.columns])
        return Pulled(
            self._put(position, own.position), own.log_det, self._put(gradient, own.gradient)
        )

    def _put(self, whole: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[..., self.columns] = values
        return whole
