"""Signs in the draws that the chains miss a region, which the pairs then missed too."""

import numpy as np
import scipy.special

from makla_jax.base.problems import Problem
from makla_jax.checks.evidence import Evidence
from makla_jax.engine.chain_program import STUCK_AFTER
from makla_jax.estimators.diagnostics import rank_rhat

# The chance that each statistical test here fails a sound run, over all the coordinates together.
_FALSE_ALARM_RATE = 1e-4
# A well-tuned chain never diverges, but a heavy tail may make it do so once in a while.
_MOST_DIVERGENT_SHARE, _DIVERGENCES_FORGIVEN = 1e-3, 2
# Chains stick at the mouth of a neck that holds several times this share of the mass.
_MOST_STUCK_SHARE = 1.5e-3
# If chains never enter some region, mean gradient × sd estimates the standardised density at its
# edge. Below this, the mass beyond the edge is small beside the usual `epsilon`.
_LARGEST_IMBALANCE = 0.01
# Split R-hat needs two draws in each half of a chain. More than this many add cost and no power.
_FEWEST_DRAWS_FOR_RHAT, _MOST_DRAWS_FOR_RHAT = 4, 64
# Meeting times bound the autocorrelation time only roughly, so it is allowed to be this much more.
_AUTOCORRELATION_SLACK = 1.5


def high_rhat(evidence: Evidence) -> Problem | None:
    """Chains that meet soon also forget their past soon, so their halves must look alike."""
    positions, spacing = evidence.spaced_positions(_MOST_DRAWS_FOR_RHAT)
    num_chains, num_draws, dimension = positions.shape
    if evidence.mixing.num_unmet or num_draws < _FEWEST_DRAWS_FOR_RHAT:
        return None
    rhat = float(np.nan_to_num(rank_rhat(positions), nan=1.0, posinf=np.inf).max())
    mean_meeting_time = evidence.mixing.meeting_times.mean()
    if rhat <= largest_rhat(mean_meeting_time / spacing, num_chains, num_draws, dimension):
        return None
    message = (
        f"The draws disagree with the bound: R-hat is {rhat:.2f}, more than such quick meetings "
        "allow. Some chains are held in a region that the pairs missed, so there is no bound. "
        "Raise `num_pairs`, or reparameterise the model."
    )
    return Problem("rhat", message, True)


def largest_rhat(meeting_time: float, num_chains: int, num_draws: int, dimension: int) -> float:
    """The R-hat that chains in equilibrium exceed at `_FALSE_ALARM_RATE`.

    Two draws are correlated no more than about the chance that a pair is still apart over the time
    between them. So the autocorrelation time is at most about 1 + 2 × the mean `meeting_time`,
    given in draws. That limits the share of the variance that lies between the means of half
    chains. The estimated ratio of that share to the rest follows an F law.
    """
    half, num_halves = num_draws // 2, 2 * num_chains
    # For correlations that fall exponentially, this is the variance of a half chain's mean.
    lengths = half / (_AUTOCORRELATION_SLACK * (meeting_time + 0.5))
    share = 2 * (lengths + np.expm1(-lengths)) / lengths**2
    freedom_within = num_halves * np.clip(lengths / 2, 1, half - 1)
    quantile = scipy.special.fdtri(
        num_halves - 1, freedom_within, 1 - _FALSE_ALARM_RATE / dimension
    )
    return float(np.sqrt(1 + quantile * share / (1 - share)))


def stuck_chains(evidence: Evidence) -> Problem | None:
    """Chains stick at the mouth of a region too narrow to enter, and leave that region out."""
    mixing = evidence.mixing
    num_lag_steps = mixing.lag * mixing.num_pairs
    num_stuck = evidence.totals.counts.num_stuck.sum() + mixing.stuck_share * num_lag_steps
    share = num_stuck / (evidence.num_steps + num_lag_steps)
    if share <= _MOST_STUCK_SHARE:
        return None
    message = (
        f"The draws disagree with the bound: chains spent {share:.2%} of their steps stuck, after "
        f"{STUCK_AFTER} rejections in a row. The target has a region, such as the neck of a "
        "funnel, that is too narrow for the step size. The draws probably miss part of it, and the "
        "bound cannot see what no chain visits. Reparameterise the model (non-centre hierarchies)."
    )
    return Problem("stuck", message, True)


def gradient_imbalance(evidence: Evidence) -> Problem | None:
    """Under a smooth target the mean gradient is 0. A region that chains cannot enter tips it."""
    totals, num_chains = evidence.totals, len(evidence.draws.position)
    has_walls = totals.counts.num_non_finite.sum() > _MOST_DIVERGENT_SHARE * evidence.num_steps
    if totals.gradient is None or has_walls or num_chains < 2:
        return None
    means = totals.gradient.astype(np.float64) / totals.num_steps
    mean, error = np.abs(means.mean(axis=0)), means.std(axis=0, ddof=1) / np.sqrt(num_chains)
    spread = evidence.spaced_positions(16)[0].std(axis=(0, 1), dtype=np.float64)
    quantile = scipy.special.stdtrit(num_chains - 1, 1 - _FALSE_ALARM_RATE / (2 * len(mean)))
    is_tipped = (mean > quantile * error) & (mean * spread > _LARGEST_IMBALANCE)
    if not is_tipped.any():
        return None
    message = (
        "The draws disagree with the bound: the mean gradient with respect to "
        f"{', '.join(evidence.density.layout.leaf_names(is_tipped))} is not 0, as it would be "
        "under a smooth target. The chains probably miss a narrow region, such as the neck of a "
        "funnel, and the bound cannot see what no chain visits. Reparameterise the model "
        "(non-centre hierarchies)."
    )
    return Problem("gradient_imbalance", message, True)


def divergences(evidence: Evidence) -> Problem | None:
    counts, num_steps = evidence.totals.counts, evidence.num_steps
    # A step that leaves the support is an ordinary rejection, however often it happens.
    count = int((counts.num_divergent - counts.num_non_finite).sum())
    if count <= max(_MOST_DIVERGENT_SHARE * num_steps, _DIVERGENCES_FORGIVEN):
        return None
    message = (
        f"{count:,} of {num_steps:,} steps diverged. The target has a region, such as the neck of "
        "a funnel, that is too narrow for the step size; the draws may miss it, and the bound "
        "cannot see what no chain visits. Reparameterise the model."
    )
    return Problem("divergences", message, True)
