"""Coordinates in which chains cannot move. From one start they agree there without having mixed."""

import numpy as np

from makla_jax.kernels.base import Kernel

# Chains that move at all spread over far more than this share of a step.
_LEAST_SPREAD = 1e-3
# Fewer chains than this might lie that close by chance, or have rejected every step.
FEWEST_MOVED = 16
# From an accelerator only this many are fetched.
ENOUGH_CHAINS = 64


def frozen_coordinates(kernel: Kernel, positions: np.ndarray) -> np.ndarray:
    """A mask of those in which all the rows agree, before or after whitening."""
    # A step moves a chain by its size or, for a kernel that is a diffusion, by the root of that.
    reach = min(kernel.step_size, kernel.step_size**0.5)
    with np.errstate(all="ignore"):
        apart = positions - positions[0]
        spreads = kernel.whiten_positions(positions).std(axis=0)
    return (spreads < _LEAST_SPREAD * reach) | ~apart.any(axis=0)
