"""Checks of the meeting times, and the likely cause when pairs do not meet."""

import numpy as np

from makla_jax.base.problems import Problem
from makla_jax.checks.evidence import Evidence
from makla_jax.checks.faults import coarse_rounding
from makla_jax.checks.probes import is_out_of_step_with_gradient
from makla_jax.engine.chains import Trace
from makla_jax.estimators.bounds import describe_frozen, pair_shortage
from makla_jax.warmup.modes.split import RANGES, split_chains

_MOST_NAMED = 3
# A chain sticks where it stays put for this many steps. It takes a few such chains to show where.
_STICKING_STEPS, _FEWEST_STICKING = 12, 3
# A coordinate is named if they stick, on average, within this outer share of its draws.
_OUTER_SHARE = 0.1


def too_few_pairs(num_pairs: int, epsilon: float, confidence: float) -> tuple[Problem, ...]:
    shortage = pair_shortage(num_pairs, epsilon, confidence)
    return (Problem("too_few_pairs", f"There is no bound. {shortage}", True),) if shortage else ()


def unmet_pairs(evidence: Evidence) -> Problem | None:
    mixing = evidence.mixing
    if mixing.frozen_leaves:
        return Problem("frozen", f"There is no bound. {describe_frozen(mixing)}", True)
    if not mixing.num_unmet:
        return None
    if mixing.is_partial:
        message = "There is no bound, since the call was stopped before its pairs had finished."
        return Problem("unmet", f"{message} Repeat it, with its `checkpoint` if it had one.", True)
    message = (
        f"There is no bound: {mixing.num_unmet} of {mixing.num_pairs} pairs had not met after "
        f"{mixing.max_steps:,} steps, so the draws may be far from the target. "
    )
    return Problem("unmet", message + _why_unmet(evidence) + _where_stuck(evidence), True)


def short_lag(evidence: Evidence) -> Problem | None:
    mixing = evidence.mixing
    if not mixing.has_short_lag:
        return None
    message = (
        f"There is no bound: one pair took {mixing.meeting_times.max():,} steps to meet, far more "
        f"than the pilot foresaw, so the lag of {mixing.lag:,} is short and the confidence limit "
        "may be too low. The target probably has a region in which chains are seldom caught, but "
        "then for long. Reparameterise the model."
    )
    return Problem("short_lag", message + _where_stuck(evidence), True)


def _why_unmet(evidence: Evidence) -> str:
    has_settled = evidence.tuning.has_settled
    # Chains that drift away for ever reach coarse numbers too, but not as the cause.
    if has_settled and coarse_rounding(evidence):
        return "The likely cause is rounding."
    if not has_settled and np.ptp(evidence.ensemble.logdensity) == 0:
        return "The density is flat, so the target is improper. Give it a proper prior."
    if is_out_of_step_with_gradient(evidence):
        return (
            "The log density does not change as its gradient says. Rounding inside the model does "
            "that, where large terms cancel or a part has less precision than the position: use "
            "float64 throughout (jax.config.update('jax_enable_x64', True)), or drop the large "
            "constant terms. So does a wrong custom gradient, or a stop_gradient."
        )
    trace = _ranges(evidence)
    if trace is None:
        return "Let the run finish to learn the likely cause."
    sizes = [len(rows) for rows in split_chains(trace)]
    slowest = _name_slowest(evidence, trace.position)
    if len(sizes) > 1:
        return (
            "The chains fall into groups that do not reach each other (of "
            f"{', '.join(map(str, sizes))} chains), and differ most in {slowest}. The target "
            "probably has several modes, or a narrow region in which chains stick, and the share "
            "of draws in each reflects the starts, not its mass. Remove a symmetry with a "
            "constraint, reparameterise, sample each mode apart, or use tempering."
        )
    if not has_settled:
        return (
            f"The chains were still drifting when the warm-up ended, and differ most in {slowest}. "
            "The target may be improper, far from the starts, or shaped like a funnel. Check the "
            "priors, start nearer, or reparameterise it (non-centre hierarchies)."
        )
    return (
        f"The chains move most slowly in {slowest}. Probably the curvature varies too much there "
        "for one step size, or the tails are very long. Reparameterise the model (non-centre "
        "hierarchies, take logs of scales), or raise `max_steps`."
    )


def _where_stuck(evidence: Evidence) -> str:
    """A sentence on the coordinate in whose tail chains stay put, if there is one."""
    positions, gap = evidence.draws.position, -(-_STICKING_STEPS // evidence.thin)
    is_still = (positions[:, gap:, 0] == positions[:, :-gap, 0]) & (
        evidence.draws.logdensity[:, gap:] == evidence.draws.logdensity[:, :-gap]
    )
    chains = np.flatnonzero(is_still.any(axis=1))[: RANGES.num_draws]
    if len(chains) < _FEWEST_STICKING:
        return ""
    places = positions[chains, is_still[chains].argmax(axis=1)]
    levels = np.mean([positions[:, -1] < place for place in places], axis=(0, 1))
    worst = np.argmax(np.abs(levels - 0.5))
    if _OUTER_SHARE < levels[worst] < 1 - _OUTER_SHARE:
        return ""
    (name,) = evidence.density.layout.leaf_names(np.arange(len(levels)) == worst)
    return f" Chains stick at {'low' if levels[worst] < 0.5 else 'high'} values of {name}."


def _ranges(evidence: Evidence) -> Trace | None:
    """A few spaced points of each chain. After Ctrl-C no steps are taken, so the draws serve."""
    draws = evidence.draws
    if not evidence.chains.monitor.is_interrupted:
        return evidence.chains.run(
            evidence.stream,
            evidence.kernel,
            evidence.ensemble,
            RANGES.length,
            thin=RANGES.length // RANGES.num_draws,
            keep=("position", "logdensity"),
        ).trace
    stride = draws.position.shape[1] // RANGES.num_draws
    if not stride or draws.position.shape[1] * evidence.thin < RANGES.length:
        return None
    return Trace(draws.position[:, ::stride], logdensity=draws.logdensity[:, ::stride])


def _name_slowest(evidence: Evidence, positions: np.ndarray) -> str:
    """The leaves in which chains' means differ most, beside how far each chain moves."""
    with np.errstate(all="ignore"):
        positions = positions.astype(np.float64)
        ratios = positions.mean(axis=1).var(axis=0) / positions.var(axis=1).mean(axis=0)
    ratios, names = np.nan_to_num(ratios), []
    for index in np.argsort(-ratios)[: np.sum(ratios >= ratios.max() / 2)][:100]:
        names += evidence.density.layout.leaf_names(np.arange(len(ratios)) == index)
    return ", ".join(list(dict.fromkeys(names))[:_MOST_NAMED])
