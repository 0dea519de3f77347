"""How many draws a call takes when the user does not say."""

import math

import numpy as np

from makla_jax.estimators.diagnostics import effective_size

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
    length, least = num_draws // num_pieces, math.inf
    width = max(_BLOCK_SIZE // (num_chains * num_draws), 1)
    for start in range(0, dimension, width):
        block = positions[:, num_draws - num_pieces * length :, start : start + width]
        block = block.reshape(num_chains * num_pieces, length, -1)
        with np.errstate(all="ignore"):
            squares = (block - block.mean(axis=(0, 1), dtype=np.float64)) ** 2
        # A coordinate that is constant or overflows has no figure, and more draws would not help.
        for values in (block, squares):
            least = np.nanmin(effective_size(values), initial=least)
    return float(least)


def draws_needed(positions: np.ndarray) -> int:
    """The draws of each chain that should be enough: those that there are, if they are."""
    num_draws, size = positions.shape[1], worst_effective_size(positions)
    if size >= EFFECTIVE_DRAWS:
        return num_draws
    return math.ceil(num_draws * min(_MARGIN * EFFECTIVE_DRAWS / size, _MOST_GROWTH))
