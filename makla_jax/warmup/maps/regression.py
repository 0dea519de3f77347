"""Fitting coordinates' locations and scales as functions of their parents.

If y given the parents is normal with mean m and sd s, then s·g + (y - m)/s is 0 at every point,
wherever the points come from. So each coordinate is a small least-squares problem of its own.
"""

import itertools

import numpy as np

from makla_jax.kernels.layers import NUM_FEATURES, features
from makla_jax.warmup.maps.points import Points, spread, standardized

# Coordinates are fitted in batches of this many, whose arrays fit in a cache.
BATCH = 48
_NUM_ITERATIONS = 7
# Successive points of a chain are alike, so this many count as one when terms are judged.
_POINTS_PER_DRAW = 4.0
# Even an exact fit keeps this much noise, so that terms that the points leave open stay small.
_LEAST_NOISE = 1e-4
# The mean of log |z| for a unit normal z, negated.
_LOG_NORMAL_DEFICIT = 0.635
# A parent makes a neck if the log scale that it gives a child has this standard deviation. That is
# known well enough after a few iterations.
_NECK_RESCALING, _FIRST_FIXED_ANCHOR = 0.5, 2
_FIXED_VARIANCE = 1e-18
_ANCHOR, _LOG_SCALE, _OFFSET = _BLOCKS = range(3)


class Design:
    """The regressors of three blocks of terms: the anchor, the log scale and the offset.

    A group of terms is kept or dropped as a whole: one parent's line, or its bends, in one block.

    Args:
        standard: The parents, as (point, parent), or as (coordinate, point, parent) if each
            coordinate has its own.
        num_curved: Only so many of the first parents may change a scale or act through a bend.
    """

    def __init__(self, standard: np.ndarray, num_curved: int) -> None:
        count = standard.shape[-1]
        regressors = np.concatenate([np.ones((*standard.shape[:-1], 1)), features(standard)], -1)
        parent, feature = np.divmod(np.arange(count * NUM_FEATURES), NUM_FEATURES)
        is_line, is_curved = feature == 0, parent < num_curved
        masks = (is_line, is_curved, is_line | is_curved)
        self.columns = [np.flatnonzero([True, *mask]) for mask in masks]
        self.blocks = [regressors[..., columns] for columns in self.columns]
        ends = np.cumsum([0, *map(len, self.columns)])
        self.size, self.places = ends[-1], [slice(*pair) for pair in itertools.pairwise(ends)]
        kinds = np.array([-1, *(2 * parent + ~is_line)])
        labels = np.concatenate([3 * kinds[self.columns[block]] + block for block in _BLOCKS])
        self.same_group = (labels[:, None] == labels).astype(float)
        # The offset has every regressor in use, so all the Gram matrices come from its products.
        used = self.columns[_OFFSET]
        left, right = (used[each] for each in np.triu_indices(len(used)))
        self._products = regressors[..., left] * regressors[..., right]
        self._product = np.zeros((regressors.shape[-1],) * 2, int)
        self._product[left, right] = self._product[right, left] = np.arange(len(left))

    def predict(self, terms: np.ndarray, block: int, rows: np.ndarray | slice) -> np.ndarray:
        """One block's values, as (coordinate, point). `terms` are those of these `rows`."""
        regressors = (
            self.blocks[block] if self.blocks[block].ndim == 2 else self.blocks[block][rows]
        )
        return _times(terms[:, self.places[block]], np.swapaxes(regressors, -1, -2))

    def rescaling(self, terms: np.ndarray) -> np.ndarray:
        """The sd of each parent's part in the log scale, as (coordinate, parent)."""
        regressors, own = self.blocks[_LOG_SCALE], terms[:, self.places[_LOG_SCALE]]
        spreads = np.zeros((len(terms), len(self.columns[_ANCHOR]) - 1))
        for parent in range(own.shape[1] // NUM_FEATURES):
            part = slice(1 + parent * NUM_FEATURES, 1 + (parent + 1) * NUM_FEATURES)
            values = _times(own[:, part], np.swapaxes(regressors[..., part], -1, -2))
            spreads[:, parent] = values.std(axis=1)
        return spreads

    def project(self, values: np.ndarray, block: int) -> np.ndarray:
        return _times(values, self.blocks[block])

    def gram(self, weights: np.ndarray, first: int, second: int) -> np.ndarray:
        """Σ weight · (first block's regressors) ⊗ (second's), for each coordinate."""
        product = self._product[np.ix_(self.columns[first], self.columns[second])]
        return _times(weights, self._products)[:, product]


def regress(design: Design, points: Points) -> list[np.ndarray]:
    """Each block's terms, as (term, coordinate), by Gauss-Newton on a robust loss.

    Terms that only fit noise would add up in their parent's curvature, so each group has a prior
    that its own evidence sets (MacKay's automatic relevance determination).
    """
    own, centers, scales = standardized(points)
    positions, gradients = (np.ascontiguousarray(each.T) for each in own)
    terms = np.zeros((len(positions), design.size))
    terms[:, design.places[_LOG_SCALE]] = _rough_log_scales(design, gradients)
    variances = np.ones_like(terms)
    variances[:, design.places[_ANCHOR]] = spread(own.positions)[:, None] ** 2
    diagonal = np.arange(design.size)
    is_free = np.isin(diagonal, [design.places[block].start for block in (_ANCHOR, _LOG_SCALE)])

    def evaluate(terms: np.ndarray, rows: np.ndarray | slice) -> tuple[np.ndarray, ...]:
        anchor, log_scale, offset = (design.predict(terms, block, rows) for block in _BLOCKS)
        scale = np.exp(np.clip(log_scale, -60, 60))
        force, apart = scale * gradients[rows], (positions[rows] - anchor) / scale
        residual = force + apart - offset
        return residual, np.sqrt(1 + residual**2), scale, force - apart

    current = residual, root, scale, by_scale = evaluate(terms, slice(None))
    for iteration in range(_NUM_ITERATIONS):
        noise = np.maximum(np.mean(residual**2 / root, axis=1, keepdims=True), _LEAST_NOISE)
        precisions = np.where(is_free, 1e-6, _POINTS_PER_DRAW * noise / variances)
        # Until the anchor is in place, the residuals say nothing of the scale.
        slopes = (-1 / scale, by_scale * (iteration > 0), np.array(-1.0))
        normal, gradient = _normal_equations(design, residual, 1 / root, slopes)
        normal[:, diagonal, diagonal] *= 1 + 1e-10
        normal[:, diagonal, diagonal] += precisions
        inverse = np.linalg.inv(normal)
        step = -_times(gradient + precisions * terms, inverse)

        loss = root.sum(axis=1) + np.sum(precisions * terms**2, axis=1) / 2
        pending = np.arange(len(terms))
        for length in (1, 0.4, 0.1):
            trial = terms[pending] + length * step[pending]
            found = evaluate(trial, pending)
            penalty = np.sum(precisions[pending] * trial**2, axis=1) / 2
            is_better = found[1].sum(axis=1) + penalty < loss[pending]
            for old, new in zip((terms, *current), (trial, *found), strict=True):
                old[pending[is_better]] = new[is_better]
            pending = pending[~is_better]
        determined = np.clip(1 - precisions * inverse[:, diagonal, diagonal], 1e-9, 1)
        variances = (terms**2 @ design.same_group) / (determined @ design.same_group)
        variances = np.clip(variances, 1e-8, 1e8)
        if iteration >= _FIRST_FIXED_ANCHOR:
            # A neck narrows to one point. Any drift along its own parent would be magnified there.
            by_parent = variances[:, design.places[_ANCHOR]][:, 1:]
            by_parent[design.rescaling(terms) > _NECK_RESCALING] = _FIXED_VARIANCE

    anchor, log_scale, offset = (terms[:, place].T for place in design.places)
    anchor *= scales
    anchor[0] += centers
    log_scale[0] += np.log(scales)
    return [anchor, log_scale, offset]


def _normal_equations(
    design: Design, residual: np.ndarray, weights: np.ndarray, slopes: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The loss's curvature and gradient, given the residuals' slopes by each block's value."""
    normal = np.empty((len(residual), design.size, design.size))
    weighted = [weights * slope for slope in slopes]
    for first, second in itertools.combinations_with_replacement(_BLOCKS, 2):
        product = weighted[first] * slopes[second]
        if first == second == _LOG_SCALE:
            # Newton's own term, without which a noisy fit overshoots its scale.
            product += weights * residual**2
        block = design.gram(product, first, second)
        normal[:, design.places[first], design.places[second]] = block
        normal[:, design.places[second], design.places[first]] = block.swapaxes(1, 2)
    parts = [design.project(weighted[block] * residual, block) for block in _BLOCKS]
    return normal, np.concatenate(parts, axis=1)


def _rough_log_scales(design: Design, gradients: np.ndarray) -> np.ndarray:
    """A gradient is about 1 / scale. Newton's method would need a step for each factor of e."""
    targets = -np.log(np.abs(gradients) + 1e-3) - _LOG_NORMAL_DEFICIT
    normal = design.gram(np.ones_like(targets), _LOG_SCALE, _LOG_SCALE)
    normal += _POINTS_PER_DRAW * np.diag(np.arange(normal.shape[-1]) > 0)
    return np.linalg.solve(normal, design.project(targets, _LOG_SCALE)[..., None])[..., 0]


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each row times the one matrix, or times its own."""
    return rows @ matrices if matrices.ndim == 2 else (rows[:, None] @ matrices)[:, 0]
