"""Whether the chains pass into and out of every mode that has weight."""

import numpy as np
from scipy.special import softmax

from makla_jax.base.problems import Problem
from makla_jax.checks.evidence import Evidence
from makla_jax.kernels.charts import locate

# A mode matters if its share of the draws is this part of `epsilon`.
_PART_OF_EPSILON = 0.5
# Chains that meet would leave a mode many times over in this many mean meeting times.
_ENOUGH_MEETING_TIMES = 100
# A mode that the warm-up gave this weight should get at least this fraction of it in the draws.
_CLEAR_WEIGHT, _LEAST_FRACTION = 0.1, 0.01
_MOST_DRAWS = 64


def closed_modes(evidence: Evidence) -> Problem | None:
    charts = evidence.tuning.charts
    if len(charts) == 1:
        return None
    positions, spacing = evidence.spaced_positions(_MOST_DRAWS)
    labels, count = locate(charts, positions), len(charts)
    visits = np.bincount(labels.ravel(), minlength=count)
    before, after = labels[:, :-1], labels[:, 1:]
    entries, exits = (
        np.bincount(each[before != after], minlength=count) for each in (after, before)
    )
    weights = softmax([chart.log_weight for chart in charts])

    if evidence.mixing.num_unmet:
        # There is no bound in any case, so this only names the cause.
        is_closed = (visits > 0) & (np.minimum(entries, exits) <= _LEAST_FRACTION * visits)
    else:
        enough = _ENOUGH_MEETING_TIMES * (evidence.mixing.meeting_times.mean() + spacing)
        is_watched = np.bincount(before.ravel(), minlength=count) * spacing > enough
        # Nobody need leave a mode that holds all but a sliver of the mass.
        least = _PART_OF_EPSILON * evidence.epsilon * labels.size
        is_shared = np.minimum(visits, labels.size - visits) > least
        is_closed = is_watched & is_shared & (entries * exits == 0)
        is_missed = (weights > _CLEAR_WEIGHT) & (visits < _LEAST_FRACTION * weights * labels.size)
        is_closed |= is_missed & (weights * labels.size * spacing > enough)
    if not is_closed.any():
        return None
    message = (
        f"There is no bound: the warm-up found {count} modes, and chains seldom or never jump into "
        f"and out of {is_closed.sum()} of them, so the shares of the draws may be wrong. Jumps "
        "need modes of like shape, up to a linear map. Remove a symmetry with a constraint, "
        "reparameterise so that each mode is nearer normal, or sample each mode apart."
    )
    return Problem("closed_mode", message, True)
