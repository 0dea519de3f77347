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
_BLOCK_SIZE = 2**22


def worst_effective_size(positions: np.ndarray, num_stretches: int = _NUM_STRETCHES) -> float:
    """The least effective size among the coordinates and their centred squares.

    It comes from the spread of the chains' means, since a truncated sum of autocorrelations
    underrates chains that oscillate. Few chains are cut into stretches that stand in for chains.
    """
    num_chains, num_draws, dimension = positions.shape
    num_pieces = min(-(-num_stretches // num_chains), num_draws)
    width = max(_BLOCK_SIZE // (num_chains * num_draws), 1)
    if is_on_device(positions):
        return float(to_host(_least_size(positions, num_pieces)))
    blocks = (positions[..., start : start + width] for start in range(0, dimension, width))
    return float(min(_least_size(block, num_pieces) for block in blocks))


@portable(1)
def _least_size(positions: Any, num_pieces: int) -> Any:
    xp, (num_chains, num_draws, _) = array_module(positions), positions.shape
    count, length = num_chains * num_pieces, num_draws // num_pieces
    values = (
        positions[:, num_draws - num_pieces * length :].astype(float).reshape(count, length, -1)
    )
    values = values - values.mean(axis=(0, 1))
    # Scaling keeps the squares of squares from overflowing or vanishing.
    values = values / xp.abs(values).max(axis=(0, 1))
    sizes = []
    for each in (values, values**2):
        between = each.mean(axis=1).var(axis=0) * count / max(count - 1, 1)
        sizes.append(count * each.var(axis=(0, 1)) / between + 1)
    # A coordinate that is constant or overflows has no figure, and more draws would not help.
    return xp.where(xp.isnan(xp.stack(sizes)), np.inf, xp.stack(sizes)).min()


def draws_needed(positions: np.ndarray) -> int:
    """The draws of each chain that should be enough: those that there are, if they are."""
    num_draws, size = positions.shape[1], worst_effective_size(positions)
    if size >= EFFECTIVE_DRAWS:
        return num_draws
    return math.ceil(num_draws * min(_MARGIN * EFFECTIVE_DRAWS / size, _MOST_GROWTH))
