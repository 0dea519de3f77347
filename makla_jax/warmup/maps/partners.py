"""Finding and fitting scales that each serve one coordinate, as a horseshoe's local ones do."""

import numpy as np

from makla_jax.kernels.layers import Partners
from makla_jax.warmup.maps.parents import signs_of_dependence
from makla_jax.warmup.maps.points import Points, standardized
from makla_jax.warmup.maps.regression import BATCH, Design, regress

# The search is over all pairs of coordinates.
_MAX_DIMENSION = 2048
# A dependence counts from this many standard errors, if it explains this much Fisher divergence.
_STANDARD_ERRORS, _LEAST_GAIN = 5.0, 0.03
# A parent with more children than this is everyone's, and fewer pairs fit among everyone's parents.
_MOST_CHILDREN, _FEWEST_PAIRS = 2, 4
# So few pairs cost a step next to nothing.
_LEAST_ROOM = 32


def choose_pairs(points: Points, is_scalar: np.ndarray) -> list[tuple[int, int]]:
    """Disjoint pairs of a parent and its child. There are none unless there are several."""
    if len(is_scalar) > _MAX_DIMENSION:
        return []
    gains = np.zeros((len(is_scalar),) * 2)
    for regressors, targets in signs_of_dependence(points.positions, standardized(points)[0]):
        halves = zip(np.array_split(regressors, 2), np.array_split(targets, 2), strict=True)
        first, second = (left.T @ right / len(left) for left, right in halves)
        noise = np.mean((first - second) ** 2) / 4
        gains += first * second * ((first + second) ** 2 / 4 > _STANDARD_ERRORS**2 * noise)
    np.fill_diagonal(gains, 0)
    # Each dependence shows both ways, but more clearly from the parent to the child.
    gains *= gains > np.maximum(gains.T, _LEAST_GAIN)
    is_alike = gains > gains.max(axis=1, keepdims=True) / 3
    is_shared = is_scalar | (is_alike.sum(axis=1) > _MOST_CHILDREN)
    gains[is_shared], gains[:, is_shared] = 0, 0
    pairs: list[tuple[int, int]] = []
    taken: set[int] = set()
    for parent, child in sorted(np.argwhere(gains).tolist(), key=lambda at: -gains[at[0], at[1]]):
        if not {parent, child} & taken:
            pairs.append((parent, child))
            taken |= {parent, child}
    return pairs if len(pairs) >= _FEWEST_PAIRS else []


def fit_partners(points: Points, pairs: list[tuple[int, int]], num_typical: int) -> Partners:
    """The layer, padded to a power of two so that later rounds seldom need another program."""
    parents, children = np.array(pairs, np.int32).T
    values = points.positions[:, parents]
    centers, widths = values[:num_typical].mean(axis=0), values[:num_typical].std(axis=0)
    standard, batches = ((values - centers) / widths).T[..., None], []
    for rows in np.array_split(np.arange(len(pairs)), -(-len(pairs) // BATCH)):
        batches.append(regress(Design(standard[rows], 1), points.columns(children[rows])))
    terms = (np.concatenate(each, axis=1) for each in zip(*batches, strict=True))
    layer = Partners(parents, children, centers, widths, *terms)
    return layer.padded(max(1 << (len(pairs) - 1).bit_length(), _LEAST_ROOM))
