"""A sparse triangular layer whose coefficients follow a few scales.

If the other coordinates are normal given the scales, with the precision (I - C)ᵀ S⁻² (I - C), then
y = Cy + a + Su makes them from a unit normal u. Here C, a and S are smooth functions of the scales.
"""

from typing import Any

import numpy as np

from makla_jax.base.pytrees import array_module, pytree_dataclass
from makla_jax.io.registry import saved_as
from makla_jax.kernels.layers import Pulled, add_to_columns, dot
from makla_jax.kernels.sparse import Pattern

Array = Any


@saved_as("bends")
@pytree_dataclass
class Bends:
    """The features φ of the parents: a constant, a line along each, and some soft cones.

    With t the standardised parents, a cone is √(1 + |sharpness · (t - knot)|²). Far away every
    feature is a line, so a funnel goes on narrowing beyond the points to which it was fitted.

    Attributes:
        parents: Distinct coordinates. One of infinite width is padding.
        centers: What standardises the parents, with `widths`.
        knots: The tip of each cone, as (cone, parent).
        sharpness: Likewise. A cone does not depend on the parents in which this is 0.
    """

    parents: Array
    centers: Array
    widths: Array
    knots: Array
    sharpness: Array

    def features(self, parents: Array) -> Array:
        """As (chain, feature), from the parents' values as (chain, parent)."""
        xp = array_module(parents, self.knots)
        standard, _, cones = self._cones(parents)
        return xp.concatenate([xp.ones((len(cones), 1), cones.dtype), standard, cones], axis=1)

    def chain_rule(self, parents: Array, by_feature: Array) -> Array:
        """From derivatives by the features, to those by the parents."""
        _, apart, cones = self._cones(parents)
        first = 1 + len(self.parents)
        curved = ((by_feature[:, first:] / cones)[..., None] * apart * self.sharpness).sum(axis=1)
        return (by_feature[:, 1:first] + curved) / self.widths

    def _cones(self, parents: Array) -> tuple[Array, Array, Array]:
        standard = (parents - self.centers) / self.widths
        apart = (standard[:, None] - self.knots) * self.sharpness
        return standard, apart, array_module(apart).sqrt(1 + (apart**2).sum(axis=-1))


@saved_as("triangle")
@pytree_dataclass
class Triangle:
    """y_i = Σ_j c_ij y_j + anchor_i · φ + s_i (u_i + offset_i · φ).

    Here log s_i = log_scale_i · φ, and c_ij = coupling_ij + s_i (varying_ij · φ). Whatever bends
    has the factor s_i, so down a neck its error shrinks with the conditional sd. The parents pass
    unchanged: they have no entries, and their terms are 0. With no entries at all, this has the
    form of `Conditionals`.

    Attributes:
        bends: The features φ.
        pattern: Which c_ij there are.
        anchor: As (coordinate, 1 + parent), for the constant and the lines alone.
        log_scale: As (coordinate, feature).
        offset: Likewise.
        coupling: One for each entry.
        varying: As (entry, feature).
    """

    bends: Bends
    pattern: Pattern
    anchor: Array
    log_scale: Array
    offset: Array
    coupling: Array
    varying: Array

    def forward(self, position: Array) -> Array:
        flat = position.reshape(-1, position.shape[-1])
        features, scale, varying = self._evaluate(flat[:, self.bends.parents])
        right = dot(self.offset, features)
        right += flat.T
        right *= scale
        right += dot(self.anchor, features[: self.anchor.shape[1]])
        moved = self.pattern.solve(self._coefficients(scale, varying), right)
        return _by_row(moved.T).reshape(position.shape)

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        pattern, dimension = self.pattern, position.shape[-1]
        flat = position.reshape(-1, dimension)
        parents = flat[:, self.bends.parents]
        features, scale, varying = self._evaluate(parents)
        coefficients = self._coefficients(scale, varying)
        force = pattern.solve_transposed(coefficients, gradient.reshape(flat.shape).T)
        by_line = dot(force.T, self.anchor[:, 1:])
        force *= scale

        own = _by_row(flat.T)
        neighbours = own.take(pattern.columns, axis=0)
        # All that the scale multiplies: u, the offset, and the varying part of the coefficients.
        scaled = own - pattern.sum_rows(self.coupling[:, None] * neighbours, dimension)
        scaled -= dot(self.anchor, features[: self.anchor.shape[1]])
        scaled /= scale
        varying *= neighbours
        inner = scaled - pattern.sum_rows(varying, dimension)
        inner -= dot(self.offset, features)

        total = self.log_scale.sum(axis=0, dtype=_widest(self.log_scale)).astype(flat.dtype)
        neighbours *= force.take(pattern.rows, axis=0)
        scaled *= force
        by_feature = total + dot(scaled.T, self.log_scale) + dot(force.T, self.offset)
        by_feature += dot(neighbours.T, self.varying)
        received = self.bends.chain_rule(parents, by_feature) + by_line / self.bends.widths
        return Pulled(
            _by_row(inner.T).reshape(position.shape),
            dot(total, features).reshape(position.shape[:-1]),
            add_to_columns(force.T, self.bends.parents, received).reshape(position.shape),
        )

    def precisions(self, parents: np.ndarray) -> np.ndarray:
        """Each coordinate's precision with all the others held fixed, as (chain, coordinate)."""
        _, scale, varying = self._evaluate(parents)
        precisions = scale**-2
        passed_on = self._coefficients(scale, varying) ** 2 * precisions[self.pattern.rows]
        np.add.at(precisions, self.pattern.columns, passed_on)
        return precisions.T

    def _evaluate(self, parents: Array) -> tuple[Array, Array, Array]:
        """The features, the scales and `varying` · φ, each with one column for a chain."""
        features = self.bends.features(parents).T
        scale = array_module(features).exp(dot(self.log_scale, features))
        return features, scale, dot(self.varying, features)

    def _coefficients(self, scale: Array, varying: Array) -> Array:
        coefficients = scale.take(self.pattern.rows, axis=0)
        coefficients *= varying
        coefficients += self.coupling[:, None]
        return coefficients


@saved_as("squeeze")
@pytree_dataclass
class Squeeze:
    """x = y + shiftsᵀ · (sums · y), which narrows a few sums that the target holds tightly.

    A soft sum to zero ties all its coordinates to each other, so no sparse layer can hold it.

    Attributes:
        sums: The weights of each sum, as (sum, coordinate).
        shifts: Likewise.
        unshifts: The `shifts` of the inverse.
        log_det: A constant.
    """

    sums: Array
    shifts: Array
    unshifts: Array
    log_det: Array

    def forward(self, position: Array) -> Array:
        return position + dot(dot(position, self.sums.T), self.shifts)

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        return Pulled(
            position + dot(dot(position, self.sums.T), self.unshifts),
            self.log_det,
            gradient + dot(dot(gradient, self.shifts.T), self.sums),
        )


def _by_row(values: Array) -> Array:
    return np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values


def _widest(values: Array) -> Any:
    """NumPy adds down a column one by one, which in float32 would lose digits."""
    return np.float64 if isinstance(values, np.ndarray) else None
