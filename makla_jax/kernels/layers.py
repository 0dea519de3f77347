"""The layers of a learned map that act coordinate by coordinate, given a few parents.

Coordinates lie along the last axis. NumPy arrays stay on the host, so that fitting a map compiles
nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.pytrees import array_module, pytree_dataclass
from makla_jax.io.registry import saved_as

Array = Any

# Where a child's dependence on a parent may bend, in the parent's standard deviations.
KNOTS = (-1.5, 0.0, 1.5)
# A line, and a bend at each knot.
NUM_FEATURES = 1 + len(KNOTS)


class Pulled(NamedTuple):
    """A point before a map, the map's log determinant there, and the gradient of log p + that."""

    position: Array
    log_det: Array
    gradient: Array


@saved_as("marginals")
@pytree_dataclass
class Marginals:
    """The sinh-arcsinh map of Jones and Pewsey (2009), for each coordinate on its own.

    Its inverse is w = sinh(power · arcsinh((y - location) / scale) + skew). A power below 1 gives
    y heavier tails than w.
    """

    location: Array
    scale: Array
    skew: Array
    power: Array

    @classmethod
    def identity(cls, dimension: int) -> "Marginals":
        return cls(np.zeros(dimension), np.ones(dimension), np.zeros(dimension), np.ones(dimension))

    def forward(self, position: Array) -> Array:
        xp = array_module(position)
        growth = xp.exp((_arcsinh(position) - self.skew) / self.power)
        return self.location + self.scale * (growth - 1 / growth) / 2

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        xp = array_module(position, gradient)
        standard = (position - self.location) / self.scale
        hypotenuse = xp.sqrt(1 + standard**2)
        growth = xp.exp(self.power * _arcsinh(standard) + self.skew)
        sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
        stretch = hypotenuse / (self.power * cosh)
        gradient = stretch * (self.scale * gradient + standard / hypotenuse**2) - sinh / cosh**2
        return Pulled(sinh, xp.log(self.scale * stretch).sum(axis=-1), gradient)

    def trimmed(self) -> tuple[np.ndarray, "Marginals"]:
        """The coordinates that the layer changes, and the layer on those alone."""
        is_idle = (self.location == 0) & (self.scale == 1) & (self.skew == 0) & (self.power == 1)
        columns = np.flatnonzero(~is_idle)
        return columns, jax.tree.map(lambda leaf: leaf[columns], self)


@saved_as("conditionals")
@pytree_dataclass
class Conditionals:
    """y = a(u) + exp(ℓ(u)) · (w + n(u)), where u holds the standardised y of the parents.

    The anchor a is linear in u: it is the point to which a funnel's neck narrows. The log scale ℓ
    and the offset n are linear in `features(u)`. A parent may depend only on earlier parents, so
    the Jacobian is triangular. A parent of infinite width is padding.

    Attributes:
        parents: Distinct coordinates, in order.
        centers: What standardises the parents, with `widths`.
        anchor: A constant and then a slope for each parent, as (1 + parent, coordinate).
        log_scale: A constant and then a term for each feature, as (1 + feature, coordinate).
        offset: Likewise.
    """

    parents: Array
    centers: Array
    widths: Array
    anchor: Array
    log_scale: Array
    offset: Array

    @classmethod
    def identity(cls, dimension: int, num_parents: int) -> "Conditionals":
        terms = np.zeros((1 + NUM_FEATURES * num_parents, dimension))
        parents = np.arange(num_parents, dtype=np.int32)
        centers, widths = np.zeros(num_parents), np.ones(num_parents)
        return cls(parents, centers, widths, terms[: 1 + num_parents].copy(), terms, terms.copy())

    def forward(self, position: Array) -> Array:
        own, among = position[..., self.parents], self.restricted(self.parents)

        def settle(standard: Array) -> Array:
            return (among._given(standard, own) - self.centers) / self.widths

        # Each pass makes one more parent right.
        standard = _repeat(settle, len(self.parents), array_module(own).zeros_like(own))
        return self._given(standard, position)

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        xp = array_module(position, gradient)
        standard = (position[..., self.parents] - self.centers) / self.widths
        anchor, log_scale, offset = self.evaluate(standard)
        scale, apart = xp.exp(log_scale), position - anchor
        slopes = feature_slopes(standard)
        direct = self._chain_rule(slopes, gradient, gradient * apart + 1, gradient * scale)
        among = self.restricted(self.parents)
        own_apart, own_scale = apart[..., self.parents], scale[..., self.parents]

        def relay(last: Array) -> Array:
            # What a parent receives from its children, it passes on to the earlier parents.
            return direct + among._chain_rule(slopes, last, last * own_apart, last * own_scale)

        received = _repeat(relay, len(self.parents) - 1, direct)
        gradient = add_to_columns(gradient, self.parents, received)
        return Pulled(apart / scale - offset, log_scale.sum(axis=-1), gradient * scale)

    def passed_on(self, standard: Array, position: Array, gradient: Array) -> Array:
        """What the parents' gradients gain when these coordinates are held fixed in w, not in y."""
        anchor, log_scale, _ = self.evaluate(standard)
        by_scale = gradient * (position - anchor) + 1
        by_offset = gradient * array_module(log_scale).exp(log_scale)
        return self._chain_rule(feature_slopes(standard), gradient, by_scale, by_offset)

    def evaluate(self, standard: Array) -> tuple[Array, Array, Array]:
        """Each coordinate's anchor, log scale and offset, given the standardised parents."""
        curved = features(standard)
        return (
            self.anchor[0] + dot(standard, self.anchor[1:]),
            self.log_scale[0] + dot(curved, self.log_scale[1:]),
            self.offset[0] + dot(curved, self.offset[1:]),
        )

    def _given(self, standard: Array, position: Array) -> Array:
        anchor, log_scale, offset = self.evaluate(standard)
        return anchor + array_module(log_scale).exp(log_scale) * (position + offset)

    def padded(self, num_parents: int) -> "Conditionals":
        """The same layer with idle parents added, so that many maps can share a program."""
        extra = num_parents - len(self.parents)
        idle = np.setdiff1d(np.arange(self.anchor.shape[1]), self.parents)[:extra]
        return Conditionals(
            np.concatenate([self.parents, idle]).astype(np.int32),
            np.pad(self.centers, (0, extra)),
            np.pad(self.widths, (0, extra), constant_values=np.inf),
            np.pad(self.anchor, ((0, extra), (0, 0))),
            np.pad(self.log_scale, ((0, NUM_FEATURES * extra), (0, 0))),
            np.pad(self.offset, ((0, NUM_FEATURES * extra), (0, 0))),
        )

    def trimmed(self) -> tuple[np.ndarray, "Conditionals"]:
        """The coordinates that the layer reads or changes, and the layer on those alone."""
        count = int(np.isfinite(self.widths).sum())
        curved = slice(1 + NUM_FEATURES * count)
        terms = self.anchor[: 1 + count], self.log_scale[curved], self.offset[curved]
        columns = np.union1d(np.flatnonzero(np.vstack(terms).any(axis=0)), self.parents[:count])
        parents = np.searchsorted(columns, self.parents[:count])
        own = (each[:, columns] for each in terms)
        return columns, Conditionals(parents, self.centers[:count], self.widths[:count], *own)

    def restricted(self, columns: Array) -> "Conditionals":
        """The terms of some coordinates only."""
        terms = (each[:, columns] for each in (self.anchor, self.log_scale, self.offset))
        return Conditionals(self.parents, self.centers, self.widths, *terms)

    def _chain_rule(
        self, slopes: Array, by_anchor: Array, by_scale: Array, by_offset: Array
    ) -> Array:
        """From derivatives by the anchors, log scales and offsets, to those by the parents."""
        curved = dot(by_scale, self.log_scale[1:].T) + dot(by_offset, self.offset[1:].T)
        curved = (curved.reshape(slopes.shape) * slopes).sum(axis=-1)
        return (dot(by_anchor, self.anchor[1:].T) + curved) / self.widths


@saved_as("partners")
@pytree_dataclass
class Partners:
    """As `Conditionals`, but each child has one parent of its own, which has no other child.

    Attributes:
        parents: One coordinate for each pair. A pair whose parent has infinite width is padding.
        children: Likewise.
        centers: What standardises the parents, with `widths`.
        anchor: A constant and a slope, as (2, pair).
        log_scale: A constant and then a term for each feature, as (1 + feature, pair).
        offset: Likewise.
    """

    parents: Array
    children: Array
    centers: Array
    widths: Array
    anchor: Array
    log_scale: Array
    offset: Array

    @classmethod
    def identity(cls, num_pairs: int) -> "Partners":
        """All padding."""
        terms = (np.zeros((rows, num_pairs)) for rows in (2, 1 + NUM_FEATURES, 1 + NUM_FEATURES))
        parents, children = np.zeros((2, num_pairs), np.int32)
        return cls(parents, children, np.zeros(num_pairs), np.full(num_pairs, np.inf), *terms)

    def forward(self, position: Array) -> Array:
        _, anchor, log_scale, offset = self._evaluate(position)
        moved = anchor + array_module(log_scale).exp(log_scale) * (
            position[..., self.children] + offset
        )
        return self._put(position, self.children, moved)

    def pull_back(self, position: Array, gradient: Array) -> Pulled:
        standard, anchor, log_scale, offset = self._evaluate(position)
        scale, apart = array_module(log_scale).exp(log_scale), position[..., self.children] - anchor
        slopes, own = feature_slopes(standard), gradient[..., self.children]
        by_scale, by_offset = ((slopes * each[1:].T).sum(-1) for each in self._curved)
        sent = own * (self.anchor[1] + apart * by_scale + scale * by_offset) + by_scale
        received = gradient[..., self.parents] + sent / self.widths
        gradient = self._put(
            self._put(gradient, self.parents, received), self.children, own * scale
        )
        position = self._put(position, self.children, apart / scale - offset)
        return Pulled(position, log_scale.sum(axis=-1), gradient)

    def padded(self, num_pairs: int) -> "Partners":
        """The same layer with idle pairs added, so that many maps can share a program."""
        idle = Partners.identity(num_pairs - len(self.parents))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), self, idle)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each parent and its child."""
        rows = np.flatnonzero(np.isfinite(self.widths))
        return [(int(self.parents[row]), int(self.children[row])) for row in rows]

    @property
    def _curved(self) -> tuple[Array, Array]:
        return self.log_scale, self.offset

    def _evaluate(self, position: Array) -> tuple[Array, Array, Array, Array]:
        standard = (position[..., self.parents] - self.centers) / self.widths
        curved = features(standard[..., None])
        log_scale, offset = (each[0] + (curved * each[1:].T).sum(-1) for each in self._curved)
        return standard, self.anchor[0] + self.anchor[1] * standard, log_scale, offset

    def _put(self, whole: Array, columns: Array, values: Array) -> Array:
        """`whole`, with each pair's value in its column. Compiled, a gather beats a scatter."""
        xp = array_module(whole, values)
        if xp is np:
            whole, is_used = whole.copy(), np.isfinite(self.widths)
            whole[..., columns[is_used]] = values[..., is_used]
            return whole
        is_at = (columns[:, None] == xp.arange(whole.shape[-1])) & xp.isfinite(self.widths)[:, None]
        return xp.where(is_at.any(axis=0), values[..., is_at.argmax(axis=0)], whole)


def features(standard: Array) -> Array:
    """For each parent in turn, its value and then log cosh of its distance from each knot.

    An effect with prior scale τ and data precision q has the conditional sd (τ⁻² + q)^-½, whose
    log is a line and just such a bend in log τ. Far from the knots every feature is a line, so a
    funnel goes on narrowing where no chain has been.
    """
    xp = array_module(standard)
    distance = xp.abs(standard[..., None] - np.array((0, *KNOTS), standard.dtype))
    bends = distance + xp.log(1 + xp.exp(-2 * distance)) - math.log(2)
    curved = xp.where(np.arange(NUM_FEATURES) == 0, standard[..., None], bends)
    return curved.reshape((*standard.shape[:-1], NUM_FEATURES * standard.shape[-1]))


def feature_slopes(standard: Array) -> Array:
    """The derivatives of `features`, as (..., parent, feature)."""
    xp = array_module(standard)
    slopes = xp.tanh(standard[..., None] - np.array((0, *KNOTS), standard.dtype))
    return xp.where(np.arange(NUM_FEATURES) == 0, 1, slopes)


def _arcsinh(value: Array) -> Array:
    """Several times cheaper than the library's, and as accurate in absolute terms."""
    xp = array_module(value)
    sign = xp.where(value < 0, -1, 1).astype(value.dtype)
    return sign * xp.log(sign * value + xp.sqrt(1 + value**2))


def dot(vectors: Array, matrix: Array) -> Array:
    """A matrix product that no accelerator rounds, since a map must undo its inverse."""
    if array_module(vectors, matrix) is np:
        return vectors @ matrix
    return jnp.matmul(vectors, matrix, precision="highest")


def add_to_columns(whole: Array, columns: Array, values: Array) -> Array:
    """`whole`, with `values` added in a few distinct columns."""
    if array_module(whole, values) is np:
        whole = whole.copy()
        whole[..., columns] += values
        return whole
    is_at = columns[:, None] == jnp.arange(whole.shape[-1])
    return whole + dot(values, is_at.astype(values.dtype))


def _repeat(step: Callable[[Array], Array], count: int, value: Array) -> Array:
    if array_module(value) is jnp:
        return jax.lax.fori_loop(0, count, lambda _, last: step(last), value)
    for _ in range(count):
        value = step(value)
    return value
