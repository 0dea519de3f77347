"""Fitting the layer in which a few parents move and rescale all the other coordinates."""

import dataclasses

import numpy as np

from makla_jax.kernels.layers import Conditionals
from makla_jax.warmup.maps.points import Points
from makla_jax.warmup.maps.regression import BATCH, Design, regress


def fit_conditionals(
    points: Points, parents: list[int], num_curved: int, num_typical: int
) -> Conditionals:
    """Children first, and then each parent in reverse order with its descendants mapped away.

    Only the first `num_curved` parents may change a scale or act through a bend. Only the first
    `num_typical` points are the chains' own.
    """
    dimension, count = points.positions.shape[1], len(parents)
    typical = points.positions[:num_typical, parents]
    layer = dataclasses.replace(
        Conditionals.identity(dimension, count),
        parents=np.array(parents, np.int32),
        centers=typical.mean(axis=0),
        widths=typical.std(axis=0).clip(1e-30),
    )
    standard = (points.positions[:, parents] - layer.centers) / layer.widths

    def fit(design: Design, columns: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Fill in the terms of these columns, and return what they pass on to the parents."""
        own = Points(points.positions[:, columns], gradients)
        anchor, log_scale, offset = regress(design, own)
        layer.anchor[: len(anchor), columns] = anchor
        layer.log_scale[np.ix_(design.columns[1], columns)] = log_scale
        layer.offset[np.ix_(design.columns[2], columns)] = offset
        return layer.restricted(columns).passed_on(standard, *own)

    received = points.gradients[:, parents].copy()
    children, design = np.setdiff1d(np.arange(dimension), parents), Design(standard, num_curved)
    for start in range(0, len(children), BATCH):
        columns = children[start : start + BATCH]
        received += fit(design, columns, points.gradients[:, columns])
    for rank in reversed(range(count)):
        design = Design(standard[:, :rank], num_curved)
        received += fit(design, layer.parents[[rank]], received[:, [rank]])
    return layer
