"""From points to a map, by Fisher divergence alone. This serves where Laplace's design does not."""

import dataclasses
from typing import NamedTuple

import numpy as np

from makla_jax.engine.density import BatchedDensity
from makla_jax.kernels.layers import Partners
from makla_jax.kernels.preconditioners import Dense, Preconditioner
from makla_jax.kernels.transforms import Map
from makla_jax.warmup.geometry import initial_preconditioner, update_preconditioner
from makla_jax.warmup.maps.conditionals import fit_conditionals
from makla_jax.warmup.maps.marginals import fit_marginals
from makla_jax.warmup.maps.parents import choose_locations, choose_scales
from makla_jax.warmup.maps.partners import choose_pairs, fit_partners
from makla_jax.warmup.maps.points import Points, standardized, tamed
from makla_jax.warmup.maps.scales import MAX_PARENTS, curvature_changes, scalar_sites

# More would slow the fit, and add little to a few dozen terms for each coordinate.
_MOST_POINTS = 640
# Partners make each step dearer, so by themselves they must leave at most this share of divergence.
_PARTNERS_SHARE = 0.85


class Fit(NamedTuple):
    """A map, the parents that may change scales, the whitening of w, and the divergence left."""

    map: Map
    scales: list[int]
    preconditioner: Preconditioner
    divergence: float


def fit_map(
    density: BatchedDensity,
    generator: np.random.Generator,
    points: Points,
    tails: Points | None = None,
    earlier: Fit | None = None,
) -> Fit | None:
    """The map that brings the chains' `points`, and any `tails` beyond them, nearest a normal.

    It is `None` if the points are so wild that the fit fails.
    """
    is_scalar = scalar_sites(density.layout)
    try:
        partners = _find_partners(points, tails, is_scalar, earlier)
        if partners is not None:
            points, tails = points.pulled_back(partners), tails and tails.pulled_back(partners)

        def gradients(positions: np.ndarray) -> np.ndarray:
            if partners is None:
                return density.evaluate(positions)[1]
            positions = partners.forward(positions)
            return partners.pull_back(positions, density.evaluate(positions)[1]).gradient

        changes = curvature_changes(gradients, generator, points).total
        choices = [choose_scales(points, _whitened(points), changes, is_scalar)]
        if earlier is not None and set(choices[0]) <= set(earlier.scales):
            choices = [earlier.scales]
        elif not is_scalar[choices[0]].all() and 1 < is_scalar.sum() <= MAX_PARENTS:
            # Effects that are tied to their scales can pass for scales themselves.
            order = dict.fromkeys([*choices[0], *np.argsort(-changes).tolist()])
            choices.append([each for each in order if is_scalar[each]])
        fits = [
            _fit_with(points, tails, scales, choose_locations(points, scales, is_scalar))
            for scales in choices
        ]
    except (np.linalg.LinAlgError, ValueError):
        return None
    fits = [fit for fit in fits if np.isfinite(fit.divergence)]
    best = min(fits, key=lambda fit: fit.divergence, default=None)
    return best and best._replace(map=dataclasses.replace(best.map, partners=partners))


def refit_map(points: Points, tails: Points, earlier: Fit) -> Fit:
    """A map with the parents of `earlier`, which also fits the `tails`."""
    map, partners = earlier.map, None
    parents = map.conditionals.parents[np.isfinite(map.conditionals.widths)].tolist()
    try:
        if map.partners is not None:
            few, num_typical = with_tails(points, tails)
            partners = fit_partners(few, map.partners.pairs, num_typical)
            points, tails = points.pulled_back(partners), tails.pulled_back(partners)
        fit = _fit_with(points, tails, earlier.scales, parents[len(earlier.scales) :])
    except (np.linalg.LinAlgError, ValueError):
        return earlier
    fit = fit._replace(map=dataclasses.replace(fit.map, partners=partners))
    return fit if np.isfinite(fit.divergence) else earlier


def with_tails(points: Points, tails: Points | None) -> tuple[Points, int]:
    """Some of the chains' points followed by the tails, and the number of the former."""
    rows = np.unique(np.linspace(0, len(points.positions) - 1, _MOST_POINTS).astype(int))
    parts = [points.rows(rows)] + ([] if tails is None else [tails])
    return Points(*map(np.concatenate, zip(*parts, strict=True))), len(rows)


def divergence(points: Points, preconditioner: Preconditioner) -> float:
    """The Fisher divergence from a whitened normal, with little weight on the worst points."""
    residuals = preconditioner.whiten(points.positions) + preconditioner.whiten_gradient(
        points.gradients
    )
    return float(np.linalg.norm(residuals - np.median(residuals, axis=0), axis=1).mean() ** 2)


def linear_divergence(points: Points) -> float:
    """The least `divergence` that a linear map reaches."""
    points = standardized(points)[0]
    return divergence(points, whitening(points))


def whitening(points: Points) -> Preconditioner:
    start = initial_preconditioner(points.positions.shape[1])
    return update_preconditioner(start, *tamed(points), 1.0)[0]


def _find_partners(
    points: Points, tails: Points | None, is_scalar: np.ndarray, earlier: Fit | None
) -> Partners | None:
    """An earlier map's pairs stay, so that one program serves and the rounds only add to them."""
    old = [] if earlier is None or earlier.map.partners is None else earlier.map.partners.pairs
    taken = {each for pair in old for each in pair}
    pairs = old + [pair for pair in choose_pairs(points, is_scalar) if not taken & set(pair)]
    if not pairs:
        return None
    few, num_typical = with_tails(points, tails)
    partners = fit_partners(few, pairs, num_typical)
    if old:
        return partners
    share = linear_divergence(points.pulled_back(partners)) / linear_divergence(points)
    return partners if share < _PARTNERS_SHARE else None


def _fit_with(points: Points, tails: Points | None, scales: list[int], locations: list[int]) -> Fit:
    origin = points.positions.mean(axis=0)
    few, num_typical = with_tails(points, tails)
    few = few._replace(positions=few.positions - origin)
    conditionals = fit_conditionals(few, scales + locations, len(scales), num_typical)
    marginals = fit_marginals(few.pulled_back(conditionals), num_typical)
    found = Map(
        marginals, conditionals.padded(min(MAX_PARENTS, len(origin))), Preconditioner(), origin
    )
    inner = points.pulled_back(found)
    preconditioner = whitening(inner)
    return Fit(found, scales, preconditioner, divergence(inner, preconditioner))


def _whitened(points: Points) -> Points:
    points = standardized(points)[0]
    linear = whitening(points)
    if isinstance(linear, Dense):
        # The symmetric root keeps each whitened coordinate as near as can be to the user's.
        left, values, _ = np.linalg.svd(linear.factor)
        linear = Dense(left * values @ left.T, left / values @ left.T)
    return standardized(
        Points(linear.whiten(points.positions), linear.whiten_gradient(points.gradients))
    )[0]
