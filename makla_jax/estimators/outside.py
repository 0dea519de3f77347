"""What the pairs of an outside kernel show: a bound on what, or why there is none."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.outside import NUM_PILOT_STARTS, Fitted, fit_outside, step_alone
from makla_jax.engine.starts import Initial
from makla_jax.estimators.bounds import Mixing
from makla_jax.kernels.outside import Outside

# The test of invariance takes this many draws of each of this many chains.
_NUM_CHAINS, _NUM_DRAWS = 128, 32
# How often that test may accuse a sound kernel.
_FALSE_ALARM_RATE = 1e-4
# Pairs that ended at under this share of the distance that they had half way were still closing.
_CLOSING_RATIO = 0.5


def fit_to_starts(
    density: BatchedDensity, stream: Stream, kernel: Outside, start: Initial
) -> Fitted:
    """`fit_outside`, from the law in which the chains will start."""
    states = start.law(density, kernel)(stream.child("starts"), NUM_PILOT_STARTS)
    return fit_outside(density, stream, kernel, states.position)


def judge_outside(
    density: BatchedDensity, stream: Stream, fitted: Fitted, start: Initial, mixing: Mixing
) -> tuple[Mixing, tuple[Problem, ...], int]:
    """The pairs' `Mixing` as it should be reported, and its problems.

    Also returns the gradients of the move's pilot and of these checks.
    """
    kernel, stream, spent = fitted.kernel, stream.child("invariance"), fitted.num_gradients
    sizes = kernel.step_size * kernel.preconditioner.color(np.ones(density.layout.dimension))
    about = f"the outside step followed by a random-walk move of size {np.median(sizes):.1g}"
    mixing = dataclasses.replace(mixing, about=about)
    if mixing.is_partial:
        return mixing, (), spent
    if still := tuple(density.layout.leaf_names(fitted.is_still)) or mixing.frozen_leaves:
        message = (
            f"The outside step stands still in {', '.join(still)}, or moves there without using "
            "its key, so meetings prove nothing. Check that it updates every coordinate, and that "
            "it accepts some proposals from these starts."
        )
        unmet = np.full(mixing.num_pairs, np.inf)
        mixing = dataclasses.replace(mixing, meeting_times=unmet, frozen_leaves=still)
        return mixing, (Problem("frozen", message, True),), spent
    if mixing.num_unmet:
        return mixing, (Problem("unmet", _describe_unmet(mixing), True),), spent

    starts = start.law(density, kernel)(stream.child("starts"), _NUM_CHAINS).position
    draws, num_steps = _settled_draws(density, stream, fitted, starts, mixing)
    spent += num_steps * _NUM_CHAINS * kernel.gradients_per_step
    if (sign := _find_imbalance(density, stream.child("balance"), draws)) is None:
        return mixing, (), spent
    message = (
        f"The outside step seems not to leave `logdensity_fn` invariant: {sign}. Bounds and "
        "estimates are then about the kernel's own equilibrium, and not the target. Check that "
        "both use one density, and that the step has a correct Metropolis filter."
    )
    problem = Problem("not_invariant", message, False)
    return dataclasses.replace(mixing, is_adjusted=False), (problem,), spent


def _describe_unmet(mixing: Mixing) -> str:
    length = mixing.group_distances.shape[1]
    steps = np.array([0, length // 2, length - 1])
    num_apart = (mixing.meeting_times > steps[:, None]).sum(axis=1)
    first, halfway, last = mixing.group_distances.sum(axis=0)[steps] / num_apart
    count = (
        f"{mixing.num_unmet} of {mixing.num_pairs} pairs were unmet after {length:,} "
        f"steps, and {last:.2g} apart on average, against {first:.2g} at first."
    )
    if last < _CLOSING_RATIO * halfway or num_apart[2] < _CLOSING_RATIO * num_apart[1]:
        return f"{count} Common noise was still drawing the chains together: raise `max_steps`."
    return (
        f"{count} Common noise does not draw this kernel's chains together, or does so only very "
        "slowly. That need not mean that it mixes badly. HMC, NUTS and MALA contract at short "
        "enough steps within one mode. For a random walk, use `random_walk`."
    )


def _settled_draws(
    density: BatchedDensity, stream: Stream, fitted: Fitted, positions: np.ndarray, mixing: Mixing
) -> tuple[np.ndarray, int]:
    """(draw, chain, coordinate) positions of the outside step alone, and the steps taken."""
    generator, times = stream.generator(), mixing.meeting_times
    # A meeting takes several times as long as forgetting a start does.
    burn_in, thin = int(times.max()), max(int(np.median(times)) // _NUM_DRAWS, 1)
    draws = []
    for num_steps in [burn_in] + [thin] * _NUM_DRAWS:
        for _ in range(num_steps):
            positions = step_alone(density, fitted.step, generator, positions).position
        draws.append(positions)
    return np.stack(draws), burn_in + thin * _NUM_DRAWS


def _find_imbalance(density: BatchedDensity, stream: Stream, draws: np.ndarray) -> str | None:
    """A sign that the draws are not the target's, if there is one. It needs no gradient.

    From the target, a Metropolis move goes from x to y as often as from y to x. So any quantity
    that changes sign when the two are swapped has mean 0 over the accepted moves.
    """
    (num_draws, num_chains, dimension), generator = draws.shape, stream.generator()
    # The first draws only shape the moves, and the moves are tried from the later ones.
    pool, points = draws[0].astype(np.float64), draws[1:].reshape(-1, dimension)
    here = density.logdensities(points)
    if not np.isfinite(here).all():
        return "it goes where the log density is not finite"
    ends = generator.integers(num_chains, size=(2, len(points)))
    moves = (pool[ends[0]] - pool[ends[1]]) / np.sqrt(2 * dimension)
    low, centre, high = np.quantile(pool, [0.25, 0.5, 0.75], axis=0)

    def features(positions: np.ndarray) -> np.ndarray:
        bounded = np.tanh((positions - centre) / (high - low))
        return np.concatenate([bounded, bounded**2], axis=1)

    flows: Any = 0.0
    with np.errstate(all="ignore"):
        # Opposite moves cancel most of each other's noise.
        for moved in (points + moves, points - moves):
            gain = np.nan_to_num(density.logdensities(moved) - here, nan=-np.inf)
            changes = np.column_stack([np.tanh(gain), features(moved) - features(points)])
            flows = flows + np.exp(np.minimum(gain, 0))[:, None] * changes
        means = flows.reshape(num_draws - 1, num_chains, -1).mean(axis=0)
        scores = np.nan_to_num(means.mean(axis=0) / means.std(axis=0, ddof=1) * num_chains**0.5)
    limit = -scipy.special.stdtrit(num_chains - 1, _FALSE_ALARM_RATE / (2 * len(scores)))
    worst = int(np.argmax(np.abs(scores)))
    if abs(scores[worst]) <= limit:
        return None
    subject = "the log density of its draws"
    if worst:
        is_spread, coordinate = divmod(worst - 1, dimension)
        (leaf,) = density.layout.leaf_names(np.arange(dimension) == coordinate)
        subject = f"the {'spread' if is_spread else 'centre'} of {leaf}"
    return f"{subject} is off by {abs(scores[worst]):.0f} standard errors"
