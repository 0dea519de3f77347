"""Faults in how the model is computed, which chains avoid or absorb and so would never show."""

import numpy as np

from makla_jax.base.problems import Problem
from makla_jax.checks.evidence import Evidence
from makla_jax.checks.probes import is_rounded_inside, leaves_without_gradient, rounding_error
from makla_jax.warmup.starts import hidden_region

# The next four limits are multiples of the user's `epsilon`.
# Numbers that are spaced by s, in the log density or in posterior sds, move the target by about
# s / 8 in total variation. Noise of sd s in the log density moves it by about 0.4 s.
_COARSEST_ROUNDING, _LARGEST_PRODUCT_ERROR, _LARGEST_NOISE = 5, 1, 1.5
_MOST_ROUNDED_SHARE = 0.3
# A step cannot be retraced from a point that rounding moves this far in the sampler's coordinates.
_LARGEST_WHITENED_ERROR = 0.1
# The share of such points is judged on draws with at most about this many numbers in all.
_MOST_NUMBERS = 2**19
# Rounding can cause each of these kinds of problem, whose own messages would blame the model.
_SYMPTOMS = (
    "unmet",
    "short_lag",
    "stuck",
    "gradient_imbalance",
    "neck",
    "rhat",
    "divergences",
    "closed_mode",
    "rugged",
    "too_many_modes",
)
_FLOAT64 = (
    "float64 throughout (call jax.config.update('jax_enable_x64', True) before building the model, "
    "and set no `dtype` or `floatX` to float32)"
)


def missing_gradient(evidence: Evidence) -> Problem | None:
    # A step into such a region has an energy error that is not finite.
    if not evidence.totals.counts.num_non_finite.any():
        return None
    leaves = leaves_without_gradient(evidence)
    return hidden_region("next to the chains", leaves) if leaves else None


def rounded_products(evidence: Evidence) -> Problem | None:
    """If the user has lowered the precision of matrix products, see what that did to the target."""
    exact = evidence.density.at_full_precision(evidence.ensemble.position)
    if exact is None:
        return None
    error = float(np.std(evidence.ensemble.logdensity.astype(np.float64) - exact))
    if error <= _LARGEST_PRODUCT_ERROR * evidence.epsilon:
        return None
    message = (
        f"Rounding in the model's matrix products changes its log density by about {error:.2g}, so "
        "the draws are from a rounded target. Raise `jax.default_matmul_precision`, or leave it "
        "unset."
    )
    return Problem("rounding", message, True)


def coarse_rounding(evidence: Evidence) -> Problem | None:
    positions, logdensities = evidence.draws.position[:, -1], evidence.draws.logdensity[:, -1]
    is_single = positions.dtype == np.float32
    remedy = f"Use {_FLOAT64}, or" if is_single else "So"
    coarsest = _COARSEST_ROUNDING * evidence.epsilon
    spacing = float(np.median(np.spacing(np.abs(logdensities))))
    if spacing > coarsest:
        message = (
            f"Rounding exceeds the energy error: the log density, near "
            f"{np.median(logdensities):.3g}, moves in steps of {spacing:.2g} in "
            f"{logdensities.dtype}, so the draws are from a rounded target. "
            f"{remedy} drop the large constant terms from the log density."
        )
        return Problem("rounding", message, True)
    spacings = np.median(np.spacing(np.abs(positions)), axis=0).astype(np.float64)
    spreads = evidence.ensemble.position.astype(np.float64).std(axis=0)
    if (spacings > coarsest * spreads).any():
        message = (
            f"Rounding in {positions.dtype} is coarse beside the spread of some coordinate, "
            f"so the draws may be biased. {remedy} centre that coordinate near 0."
        )
        return Problem("rounding", message, True)
    if (share := _share_moved_by_rounding(evidence)) > _MOST_ROUNDED_SHARE * evidence.epsilon:
        message = (
            f"Rounding in {positions.dtype} is coarse beside the target's narrowest width at "
            f"{share:.1%} of the draws, as in a neck that lies far from 0, so the draws may be "
            f"biased. {remedy} centre the coordinates near 0."
        )
        return Problem("rounding", message, True)
    return None


def rounding_inside(evidence: Evidence) -> Problem | None:
    is_single = evidence.density.layout.dtype == np.float32
    is_noisy = is_single and rounding_error(evidence) > _LARGEST_NOISE * evidence.epsilon
    if not (is_noisy or is_rounded_inside(evidence)):
        return None
    message = (
        "Rounding inside the model makes the log density jagged, so the draws are from a rounded "
        "target. That happens where large terms cancel, a matrix is nearly singular, or a part has "
        f"less precision than the position. Use {_FLOAT64}, or drop the large constant terms."
    )
    return Problem("rounding", message, True)


def blame_rounding(evidence: Evidence, problems: list[Problem]) -> list[Problem]:
    """If rounding was found, put it first, and cut its symptoms down to what was seen."""
    found = [problem for problem in problems if problem.kind == "rounding"]
    # Chains that drift away for ever reach coarse numbers too, but not as the cause.
    if not found or (not evidence.tuning.has_settled and coarse_rounding(evidence)):
        return problems

    def reword(problem: Problem) -> Problem:
        if problem.kind not in _SYMPTOMS or evidence.mixing.is_partial:
            return problem
        seen = problem.message.partition(". ")[0].removesuffix(".")
        return problem._replace(message=f"{seen}. The likely cause is rounding.")

    return [*found, *(reword(problem) for problem in problems if problem not in found)]


def _share_moved_by_rounding(evidence: Evidence) -> float:
    generator, draws = evidence.stream.generator(), evidence.draws.position
    count = min(draws[..., 0].size, max(_MOST_NUMBERS // draws.shape[2], 1))
    rows = generator.choice(draws[..., 0].size, count, replace=False)
    positions = draws[np.unravel_index(rows, draws.shape[:2])]
    errors = generator.choice([-0.5, 0.5], positions.shape) * np.spacing(np.abs(positions))
    with np.errstate(all="ignore"):
        both = np.concatenate([positions, positions + errors], dtype=np.float64)
        exact, rounded = np.split(evidence.kernel.whiten_positions(both), 2)
        return float(np.mean(np.abs(rounded - exact).max(axis=1) > _LARGEST_WHITENED_ERROR))
