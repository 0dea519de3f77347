"""Whether chains fall into groups that never reach each other."""

import numpy as np

from makla_jax.engine.chains import Trace
from makla_jax.warmup.loop import Window

# Each chain shows its range by this many points over this many steps.
RANGES = Window(256, num_draws=16)


def split_chains(trace: Trace) -> list[np.ndarray]:
    """The chains of each group, largest first, along whichever summary splits the chains best.

    The summaries are each coordinate, the direction in which the chains' means differ most, and
    the log density, which tells apart modes that differ only in width.
    """
    positions = trace.position.astype(np.float64)
    within = np.sqrt(positions.var(axis=1).mean(axis=0)) + 1e-100
    means = positions.mean(axis=1)
    with np.errstate(all="ignore"):
        apart = np.nan_to_num((means - means.mean(axis=0)) / within, posinf=0, neginf=0)
        direction = np.linalg.svd(apart, full_matrices=False)[2][0] / within
        summaries = np.dstack([positions, positions @ direction, trace.logdensity])
        lows, highs = np.quantile(summaries, [0.1, 0.9], axis=1)
        splits = [_split(low, high) for low, high in zip(lows.T, highs.T, strict=True)]
    return min(splits, key=lambda groups: len(groups[0]))


def _split(lows: np.ndarray, highs: np.ndarray) -> list[np.ndarray]:
    """The runs of intervals, broken wherever a gap is wide for those beside it."""
    order = np.argsort(lows)
    lows, highs = lows[order], highs[order]
    gaps = lows[1:] - np.maximum.accumulate(highs)[:-1]
    # Chains that merely move slowly leave many small gaps, none large beside the whole range.
    is_break = gaps > max(np.median(highs - lows), (highs.max() - lows[0]) / 10)
    return sorted(np.split(order, np.flatnonzero(is_break) + 1), key=len, reverse=True)
