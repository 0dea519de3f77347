"""Each mode's position and share, from the draws."""

import numpy as np

from makla_jax.api.sites import Sites
from makla_jax.base.pytrees import take
from makla_jax.engine.executor import Executor
from makla_jax.kernels.charts import locate
from makla_jax.report.fields import Mode
from makla_jax.warmup.tuning import Tuning

# A median is taken over evenly spaced draws with at most about this many numbers in all.
_MOST_NUMBERS = 2**18


def describe_modes(
    sites: Sites, executor: Executor, tuning: Tuning, positions: np.ndarray
) -> tuple[Mode, ...]:
    """The modes that hold some of the flat (chain, draw, coordinate) positions, largest first."""
    if not positions.size:
        return ()
    labels = locate(tuning.charts, positions)
    counts = np.bincount(labels.ravel())
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    medians = []
    for label in order:
        chains, draws = np.nonzero(labels == label)
        stride = -(-len(chains) // max(_MOST_NUMBERS // positions.shape[2], 64))
        medians.append(np.median(positions[chains[::stride], draws[::stride]], axis=0))
    values = sites.constrain(executor, np.stack(medians)[None])
    return tuple(
        Mode(take(values, (0, rank)), float(counts[label] / labels.size))
        for rank, label in enumerate(order)
    )
