"""Values of the scales that cover their posterior, each with Laplace's approximation to the rest.

First climb Laplace's marginal, if the chains are far from its top. Then cover it by population
Monte Carlo. That needs no chain, so it reaches into necks.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from makla_jax.warmup.maps.laplace import Laplace, Newton
from makla_jax.warmup.maps.points import Points, spread

# Proposals are Student's with these degrees of freedom, and this many times the variance found.
_FREEDOM, _INFLATION = 5, 1.3
_MOST_CLIMBS, _MOST_ROUNDS, _MOST_GRADIENTS = 20, 12, 100_000
# Newton's method may take this many iterations from the chains, and then from a neighbour's mode.
_COLD_ITERATIONS, _WARM_ITERATIONS = 14, 8
# So many lanes first show whether Newton's method converges at all.
_TRIAL_LANES = 8
# A round has half the lanes where each costs more than this many numbers, or gradients.
_LANES, _COSTLY_LANE, _MANY_COLORS = 64, 4000, 32
# The approximation is given up when a mode is found in less than this share of a round's lanes.
_LEAST_FOUND = 0.35
# A value this far below the best log marginal, plus 1 for each scale, is 5 sds out or more.
_DEPTH = 12.0
# The rim has a round for each scale, up to a limit, and reaches to this multiple of that depth.
_MOST_RIMS, _RIM_DEPTH = 3, 2.0
# A climb tries these multiples of the way to a parabola's top, which is at most so many sds away.
_STRIDES, _REACH = 2.0 ** np.arange(-5, 2), 30.0
# A climb ends when so many of its clouds have been too wide.
_MOST_FAILURES = 3
# One parabola may change a width by this factor.
_MOST_CHANGE = 4.0


class Design(NamedTuple):
    """Approximations, and the share of the posterior that each stands for."""

    laplace: Laplace
    weights: np.ndarray


class _Student(NamedTuple):
    center: np.ndarray
    root: np.ndarray

    @classmethod
    def matching(cls, values: np.ndarray, weights: np.ndarray, extra: np.ndarray) -> "_Student":
        """With the moments of the weighted values, and some `extra` covariance."""
        center = weights @ values
        covariance = _INFLATION * (weights * (values - center).T) @ (values - center)
        return cls(center, np.linalg.cholesky(covariance + extra))

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        radii = np.sqrt(_FREEDOM / generator.chisquare(_FREEDOM, (count, 1)))
        return self.center + radii * generator.normal(size=(count, len(self.root))) @ self.root.T

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (values - self.center).T).T

    def logdensity(self, values: np.ndarray) -> np.ndarray:
        tail = np.log1p(np.sum(self.whiten(values) ** 2, axis=1) / _FREEDOM)
        return -(_FREEDOM + len(self.root)) / 2 * tail - np.log(np.diag(self.root)).sum()


def find_design(newton: Newton, generator: np.random.Generator, points: Points) -> Design | None:
    """Start from the chains' `points`. It is `None` if modes are not found or cannot be weighed."""
    scales, budget = newton.scales, newton.density.num_gradients + _MOST_GRADIENTS
    starts = generator.choice(points.positions, _TRIAL_LANES)
    curvatures = np.broadcast_to(spread(points.gradients) ** 2, starts.shape)
    known = _successes(newton.solve(starts, curvatures, _COLD_ITERATIONS))
    if len(known.modes) < _LEAST_FOUND * _TRIAL_LANES:
        return None
    if not scales:
        return Design(known, np.full(len(known.modes), 1 / len(known.modes)))
    values = points.positions[:, scales]
    weights, extra = np.full(len(values), 1 / len(values)), np.diag(values.var(axis=0)) / 100
    law = _Student.matching(values, weights, extra)
    # Among draws, a log density has the sd √(k/2).
    if known.log_marginals.std() > 1 + math.sqrt(2 * len(scales)):
        widths = np.minimum(spread(values), 1 / spread(points.gradients[:, scales]))
        law, known = _climb(newton, generator, known, np.diag(widths), budget)
    design = _cover(newton, generator, law, known, budget)
    return design and _with_rim(newton, generator, design)


def _climb(
    newton: Newton, generator: np.random.Generator, known: Laplace, root: np.ndarray, budget: int
) -> tuple[_Student, Laplace]:
    """Newton's method on the scales, by parabolas through small clouds around the best value."""
    scales, count = newton.scales, len(newton.scales)
    (left, right), num_failures = np.triu_indices(count), 0
    for _ in range(_MOST_CLIMBS):
        known = _rows(known, np.argmax(known.log_marginals, keepdims=True))
        law = _Student(known.modes[0, scales], root)
        cloud = generator.normal(size=(count + len(left) + 2, count))
        cloud = law.center + np.vstack([cloud, -cloud]) @ root.T
        known = _joined(known, _successes(_solve_near(newton, law, known, cloud)))
        if len(known.modes) <= _LEAST_FOUND * 2 * len(cloud):
            # The cloud reached too far for Newton's method, and a parabola would say nothing.
            root, num_failures = root / _MOST_CHANGE, num_failures + 1
            if num_failures == _MOST_FAILURES:
                break
            continue
        standard = law.whiten(known.modes[:, scales])
        products = standard[:, left] * standard[:, right]
        regressors = np.column_stack([np.ones(len(standard)), standard, products])
        terms = np.linalg.lstsq(regressors, known.log_marginals - known.log_marginals[0])[0]
        halved = np.zeros((count, count))
        halved[left, right] = -terms[1 + count :]
        curvatures, axes = np.linalg.eigh(halved + halved.T)
        curvatures = np.maximum(np.abs(curvatures), _MOST_CHANGE**-2)
        move = terms[1 : 1 + count] @ axes / np.sqrt(curvatures)
        root = root @ axes / np.sqrt(np.minimum(curvatures, _MOST_CHANGE**2))
        move = (
            law.root @ axes @ (move / np.sqrt(curvatures) / max(np.linalg.norm(move) / _REACH, 1))
        )
        line = _solve_near(newton, law, known, law.center + np.outer(_STRIDES, move))
        height, known = known.log_marginals[0], _joined(known, _successes(line))
        is_level = known.log_marginals.max() < height + 1 + count / 2
        if (
            is_level and curvatures.min() > _MOST_CHANGE**-2
        ) or newton.density.num_gradients > budget:
            break
    top = known.modes[np.argmax(known.log_marginals), scales]
    return _Student(top, np.linalg.cholesky(_INFLATION * root @ root.T)), known


def _cover(
    newton: Newton, generator: np.random.Generator, law: _Student, known: Laplace, budget: int
) -> Design | None:
    """Draw values, weigh them against all the proposals so far, and fit the next proposal."""
    density, count = newton.density, len(newton.scales)
    lanes = _count_lanes(newton)
    laws, pool, wanted = [], _rows(known, slice(0)), 30 + 15 * count
    for _ in range(_MOST_ROUNDS):
        found = _successes(_solve_near(newton, law, known, law.draw(generator, lanes)))
        if len(found.modes) < _LEAST_FOUND * lanes:
            return None
        laws.append(law)
        pool = _joined(pool, found)
        # Only the values that matter are kept, since each holds several arrays of the model's size.
        least = min(
            pool.log_marginals.max() - _DEPTH - count, np.sort(pool.log_marginals)[-lanes // 3]
        )
        pool = known = _rows(pool, pool.log_marginals >= least)
        values = pool.modes[:, newton.scales]
        mixture = scipy.special.logsumexp([each.logdensity(values) for each in laws], axis=0)
        log_weights = pool.log_marginals - mixture
        if _effective_size(log_weights) > wanted or density.num_gradients > budget:
            break
        # Weights are tempered until enough of them count, and a little of the last proposal stays.
        enough = min(6 + 2 * count, 0.7 * len(values))
        powers = (
            each for each in 0.7 ** np.arange(60) if _effective_size(each * log_weights) > enough
        )
        log_tempered = next(powers, 0.0) * log_weights
        extra = law.root @ law.root.T / _effective_size(log_tempered)
        law = _Student.matching(values, scipy.special.softmax(log_tempered), extra)
    if _effective_size(log_weights) < wanted / 4:
        return None
    return Design(pool, scipy.special.softmax(log_weights))


def _with_rim(newton: Newton, generator: np.random.Generator, design: Design) -> Design:
    """Add values of no weight far out, so that the map is fitted wherever chains may go."""
    (known, weights), count = design, len(newton.scales)
    values, lanes = known.modes[:, newton.scales], _count_lanes(newton)
    law = _Student.matching(values, weights, np.diag(values.var(axis=0)) / 100)
    top, deepest = known.log_marginals.max(), _DEPTH + count
    rows = generator.choice(len(values), lanes * min(count, _MOST_RIMS))
    # A log density falls with a power of the distance between 1, in a neck, and 2.
    ratios = (
        generator.uniform(0.4, 1, len(rows)) * deepest / (top + 0.5 - known.log_marginals[rows])
    )
    stretches = np.maximum(ratios, 1) ** generator.uniform(0.5, 0.75, len(rows))
    jittered = values[rows] + 0.2 * generator.normal(size=(len(rows), count)) @ law.root.T
    rim = law.center + stretches[:, None] * (jittered - law.center)
    for some in np.array_split(rim, len(rim) // lanes):
        found = _solve_near(newton, law, known, some)
        known = _joined(known, _rows(found, found.log_marginals > top - _RIM_DEPTH * deepest))
    return Design(known, np.pad(weights, (0, len(known.modes) - len(weights))))


def _count_lanes(newton: Newton) -> int:
    size = len(newton.elimination.pattern.rows) + newton.density.layout.dimension
    if size > _COSTLY_LANE or newton.num_colors > _MANY_COLORS:
        return _LANES // 2
    # On an accelerator the visits to the host cost more than the lanes.
    return 4 * _LANES if newton.density.executor.is_accelerator else _LANES


def _solve_near(newton: Newton, law: _Student, known: Laplace, values: np.ndarray) -> Laplace:
    """At new values of the scales, each from the nearest known mode."""
    old = law.whiten(known.modes[:, newton.scales])
    nearest = np.argmin(np.sum(old**2, axis=1) - 2 * law.whiten(values) @ old.T, axis=1)
    starts = known.modes[nearest]
    starts[:, newton.scales] = values
    return newton.solve(starts, known.curvatures[nearest], _WARM_ITERATIONS)


def _rows(laplace: Laplace, index: np.ndarray | slice) -> Laplace:
    return Laplace(*(each[index] for each in laplace))


def _successes(laplace: Laplace) -> Laplace:
    return _rows(laplace, np.isfinite(laplace.log_marginals))


def _joined(first: Laplace, second: Laplace) -> Laplace:
    return Laplace(*map(np.concatenate, zip(first, second, strict=True)))


def _effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(scipy.special.softmax(log_weights) ** 2))
