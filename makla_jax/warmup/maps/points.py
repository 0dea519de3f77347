"""The positions and gradients to which a map is fitted, and how far they are from a normal's."""

from typing import NamedTuple

import numpy as np

from makla_jax.kernels.layers import Conditionals, Partners
from makla_jax.kernels.transforms import Map


class Points(NamedTuple):
    """Positions and the gradients of the log density there, as (point, coordinate).

    The points of one chain are neighbours, so the first and second halves are independent.
    """

    positions: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, gradients: np.ndarray) -> "Points":
        """From arrays of shape (chain, step, coordinate)."""
        shape = (-1, positions.shape[-1])
        return cls(*(each.reshape(shape).astype(np.float64) for each in (positions, gradients)))

    def rows(self, index: np.ndarray | slice) -> "Points":
        return Points(self.positions[index], self.gradients[index])

    def pulled_back(self, layer: Map | Conditionals | Partners) -> "Points":
        pulled = layer.pull_back(*self)
        return Points(pulled.position, pulled.gradient)

    def columns(self, index: np.ndarray | list[int]) -> "Points":
        return Points(self.positions[:, index], self.gradients[:, index])


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's sd if it is normal, from its mean absolute deviation less the worst 5%."""
    distances = np.sort(np.abs(values.T - _medians(values)[:, None], order="C"))
    clipped = np.minimum(distances, distances[:, [int(0.95 * len(values))]])
    return np.maximum(clipped.mean(axis=1) / 0.779, 1e-30)


def _medians(values: np.ndarray) -> np.ndarray:
    # A whole sort along rows is vectorised, and several times quicker than `np.median`.
    return np.sort(np.ascontiguousarray(values.T))[:, len(values) // 2]


def standardized(points: Points) -> tuple[Points, np.ndarray, np.ndarray]:
    """Points whose positions and gradients have equal spreads, with the centres and scales used."""
    centers, widths = _medians(points.positions), spread(points.positions)
    scales = np.minimum(np.sqrt(widths / spread(points.gradients)), 2 * widths)
    return Points((points.positions - centers) / scales, points.gradients * scales), centers, scales


def tamed(points: Points) -> Points:
    """Centred points, with the few whose gradients are huge scaled down to the others' size."""
    sizes = np.sqrt(np.mean((points.gradients / spread(points.gradients)) ** 2, axis=1))
    limit = 2 * np.quantile(sizes, 0.9)
    weights = (limit / np.maximum(sizes, max(limit, 1e-30)))[:, None]
    centered = (each - np.sum(weights**2 * each, axis=0) / np.sum(weights**2) for each in points)
    return Points(*(weights * each for each in centered))
