"""How many draws a call takes when the user does not say."""

import math
from typing import Any

import numpy as np

from makla_jax.base.pytrees import array_module
from makla_jax.engine.residence import is_on_device, portable, to_host

# With this many effective draws a mean is known to 0.016 of a standard deviation.
EFFECTIVE_DRAWS = 4000
# The means of this many stretches give an effective size to within 9%.
_NUM_STRETCHES = 256
# A little more than the estimate asks for, so that one more round usually suffices.
_MARGIN = 1.1
# An estimate from short chains is rough, so a round lengthens them by at most this factor.
_MOST_GROWTH = 4
# Draws are clipped this far out. Otherwise one chain's excursion into a long tail, whose square
# outweighs thousands of other draws, would decide the length.
_MOST_DEVIATIONS = 3
_BLOCK_SIZE = 2**22


def worst_effective_size(positions: Any, draws: slice = slice(None)) -> float:
    """The least effective size of some `draws`, among the coordinates and their centred squares.

    It comes from the spread of the chains' means, since a truncated sum of autocorrelations
    underrates chains that oscillate. Few chains are cut into stretches that stand in for chains.
    """
    num_chains, num_slots, dimension = positions.shape
    first, last, _ = draws.indices(num_slots)
    num_pieces = min(-(-_NUM_STRETCHES // num_chains), last - first)
    length = (last - first) // num_pieces
    first = last - num_pieces * length
    if not is_on_device(positions):
        positions, first = positions[:, first:last], 0
    # A mask in place of a slice keeps the shapes on a device the same for any number of draws.
    is_in_piece = (np.arange(positions.shape[1]) - first) // length == np.arange(num_pieces)[
        :, None
    ]
    if is_on_device(positions):
        return float(to_host(_least_size(positions, is_in_piece)))
    width = max(_BLOCK_SIZE // (num_chains * positions.shape[1]), 1)
    blocks = (positions[..., start : start + width] for start in range(0, dimension, width))
    return float(min(_least_size(block, is_in_piece) for block in blocks))


@portable()
def _least_size(positions: Any, is_in_piece: Any) -> Any:
    xp, count = array_module(positions), len(positions) * len(is_in_piece)
    weights = is_in_piece / is_in_piece.sum(axis=1, keepdims=True)
    values = positions.astype(float)
    values = values - (weights @ values).mean(axis=(0, 1))
    values = xp.where(is_in_piece.any(axis=0)[:, None], values, 0)
    # Scaling keeps the squares of squares from overflowing or vanishing.
    values = values / xp.abs(values).max(axis=(0, 1))
    reach = _MOST_DEVIATIONS * xp.sqrt((weights @ (values * values)).mean(axis=(0, 1)))
    values = xp.clip(values, -reach, reach)
    means, squares = weights @ values, weights @ (values := values * values)
    sizes = []
    for first, second in ((means, squares), (squares, weights @ (values * values))):
        variance = second.mean(axis=(0, 1)) - first.mean(axis=(0, 1)) ** 2
        sizes.append(max(count - 1, 1) * variance / first.var(axis=(0, 1)) + 1)
    # A coordinate that is constant or overflows has no figure, and more draws would not help.
    return xp.where(xp.isnan(xp.stack(sizes)), np.inf, xp.stack(sizes)).min()


def draws_needed(positions: Any, skipped: int, count: int) -> int:
    """The draws of each chain that should be enough: the `count` after `skipped`, if they are."""
    size = worst_effective_size(positions, slice(skipped, skipped + count))
    if size >= EFFECTIVE_DRAWS:
        return count
    return math.ceil(count * min(_MARGIN * EFFECTIVE_DRAWS / size, _MOST_GROWTH))
