"""Looks at the density around the chains, for faults that the chains only avoid."""

from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.pytrees import inner
from makla_jax.checks.evidence import Evidence
from makla_jax.engine.residence import portable, to_host

# Enough points to find a region that one step in a few hundred would enter.
_NUM_POINTS = 4096
# In whitened units: the gradient hardly changes over it, and the value changes by about as much.
_SHORT_LENGTH = 0.1
# A smooth density never misses by this much over that length, so a large share that do is a fault.
_LARGEST_MISMATCH, _MOST_MISMATCHED_SHARE = 0.02, 0.4
# Over so short a move, a smooth density almost never stays level or bends by as much as it changes.
_MOST_JAGGED_SHARE = 0.15
# Rounding is measured along lines from this many draws, in moves too short for curvature to show.
_NUM_LINES, _NUM_MOVES, _TINY_LENGTH = 48, 5, 0.03
# For independent normal errors in the values, their sd over the median deviation of five changes.
_SD_PER_DEVIATION = 1.14


class _Points(NamedTuple):
    positions: np.ndarray
    logdensities: np.ndarray
    gradients: np.ndarray


def leaves_without_gradient(evidence: Evidence) -> list[str]:
    """Those whose gradient is not finite at nearby points that a chain should often accept."""
    here, layout = evidence.ensemble, evidence.density.layout
    generator, mass = evidence.stream.generator(), np.zeros(layout.dimension)
    for _ in range(-(-_NUM_POINTS // len(here.position))):
        there = _nearby(evidence, generator, evidence.tuning.step_size)
        is_finite = np.isfinite(there.logdensities) & np.isfinite(there.positions).all(axis=1)
        # A stand-in for -inf, such as -1e30, weighs nothing.
        rises = there.logdensities[is_finite] - here.logdensity[is_finite]
        mass += np.exp(np.minimum(rises, 0)) @ ~np.isfinite(there.gradients[is_finite])
    return layout.leaf_names(mass > 0.5)


def is_out_of_step_with_gradient(evidence: Evidence) -> bool:
    """Whether the value changes otherwise than the gradient says, by more than curvature can."""
    return _is_out_of_step(*_short_moves(evidence))


def is_rounded_inside(evidence: Evidence) -> bool:
    """Whether the value is out of step because it is jagged. A wrong gradient leaves it smooth."""
    here, ahead = _short_moves(evidence)
    if not _is_out_of_step(here, ahead):
        return False
    behind = _evaluate(evidence, 2 * here.positions - ahead.positions)
    with np.errstate(all="ignore"):
        bends = np.abs(ahead.logdensities + behind.logdensities - 2 * here.logdensities)
    is_jagged = np.isfinite(bends) & (bends > _SHORT_LENGTH)
    is_flat = ahead.logdensities == here.logdensities
    return bool(np.mean(is_jagged | is_flat) > _MOST_JAGGED_SHARE)


def rounding_error(evidence: Evidence) -> float:
    """The typical sd of the noise in the log density, counted up to 1.

    Along short lines, each change of the value is compared with what the gradient foretold. A wrong
    gradient errs alike in every move of a line, so only the spread of the errors counts.
    """
    last = evidence.draws.position[:, -1]
    here = _evaluate(evidence, last[:: -(-len(last) // _NUM_LINES)])
    with np.errstate(all="ignore"):
        moves = np.arange(_NUM_MOVES + 1)[:, None, None] * _random_moves(
            evidence, here, _TINY_LENGTH
        )
        lines = np.asarray(here.positions + moves, here.positions.dtype)
        found = evidence.density.evaluate(np.concatenate(lines), stays=True)
        errors = to_host(_errors_along(found, np.diff(lines, axis=0))).astype(np.float64)
        # A true step in the density shows in one move of a few lines. Rounding shows in most moves
        # of some lines, or, if it makes a staircase, in some moves of most lines.
        deviations = _SD_PER_DEVIATION * np.median(abs(errors - np.median(errors, axis=0)), axis=0)
        sds = np.stack([deviations, np.sqrt(errors.var(axis=0) / 2)])
    in_most_moves, in_any_move = np.minimum(np.nan_to_num(sds), 1)
    return float(max(in_most_moves.mean(), np.median(in_any_move)))


@portable()
def _errors_along(found: tuple[Any, Any], moves: np.ndarray) -> Any:
    """Each move's change in value less that by the trapezoid rule, as (move, line)."""
    values, gradients = (each.reshape(len(moves) + 1, -1, *each.shape[1:]) for each in found)
    return values[1:] - values[:-1] - inner(gradients[1:] + gradients[:-1], moves) / 2


def _short_moves(evidence: Evidence) -> tuple[_Points, _Points]:
    """The ensemble, and points so near it that the gradient foretells only a small change.

    Their `gradients` hold only the slopes along the moves, which are less to fetch.
    """
    position, _, logdensity, gradient = evidence.ensemble
    here = _Points(position, logdensity.astype(np.float64), gradient)
    if gradient is None:
        here = _evaluate(evidence, position)
    with np.errstate(all="ignore"):
        moved = (position + _random_moves(evidence, here, _SHORT_LENGTH)).astype(position.dtype)
        values, gradients = evidence.density.evaluate(moved, stays=True)
        values, slopes = to_host((values, _slopes(gradients, moved - position)))
        here = here._replace(gradients=_slopes(here.gradients, moved - position))
    return here, _Points(moved, values.astype(np.float64), slopes)


_slopes = portable()(inner)


def _random_moves(evidence: Evidence, here: _Points, length: float) -> np.ndarray:
    """Neither a move's whitened length nor the change that the gradient foretells exceeds this."""
    noise = evidence.stream.generator().standard_normal(here.positions.shape)
    with np.errstate(all="ignore"):
        moves = evidence.tuning.preconditioner.color(noise / np.sqrt(noise.shape[1]))
        slopes = np.abs(np.sum(moves * here.gradients, axis=1, keepdims=True))
        return length * moves / np.maximum(slopes, 1)


def _is_out_of_step(here: _Points, there: _Points) -> bool:
    with np.errstate(all="ignore"):
        first, last = here.gradients, there.gradients
        mismatch = np.abs(there.logdensities - here.logdensities - (first + last) / 2)
        is_unexplained = mismatch > _LARGEST_MISMATCH + np.abs(last - first)
    return bool(np.mean(is_unexplained & np.isfinite(mismatch)) > _MOST_MISMATCHED_SHARE)


def _nearby(evidence: Evidence, generator: np.random.Generator, length: float) -> _Points:
    positions = evidence.ensemble.position
    noise = generator.standard_normal(positions.shape)
    with np.errstate(all="ignore"):
        moved = positions + length * evidence.tuning.preconditioner.color(noise)
        return _evaluate(evidence, np.asarray(moved, positions.dtype))


def _evaluate(evidence: Evidence, positions: np.ndarray) -> _Points:
    logdensities, gradients = evidence.density.evaluate(positions)
    return _Points(positions, logdensities.astype(np.float64), gradients)
