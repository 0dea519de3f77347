"""Mass in a neck that the chains approach but cannot enter.

Chains stop short of such a neck because their steps are rejected there. So wherever the outermost
draws along a coordinate are often rejected, that coordinate is held at a ladder of values, from
among the draws to beyond them, while short steps move the others. The mean gradient on each rung is
the slope of the coordinate's marginal log density, which thermodynamic integration turns into mass.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.base.pytrees import take
from makla_jax.checks.evidence import Evidence
from makla_jax.engine.residence import to_host
from makla_jax.engine.starts import are_usable
from makla_jax.kernels.base import State
from makla_jax.kernels.charts import locate
from makla_jax.kernels.kinetic import makla
from makla_jax.kernels.preconditioners import Dense, Diagonal, LowRank, Preconditioner
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.loop import Window, launch, update
from makla_jax.warmup.step_size import CAUTIOUS_STEP

# The bound is void if the draws surely lack this part of `epsilon`.
_MOST_MISSING = 0.5
_STANDARD_ERRORS = 3.0
# A tail is probed if steps from this share of the draws, the outermost, are accepted at less than
# this fraction of the usual rate. Only the worst few tails are.
_OUTERMOST_SHARE, _FEWEST_OUTERMOST, _LOW_ACCEPTANCE, _MOST_TAILS = 0.003, 32, 0.6, 2
# Only so many modes are probed, those with the most draws.
_MOST_MODES = 4
# The tails are sought among draws with about this many numbers in all.
_MOST_NUMBERS = 2**21
# The draws between these two quantiles give the marginal density at the first rung.
_OUTER_LEVEL, _INNER_LEVEL = 0.08, 0.16
_FEWEST_DRAWS = 1000
# That density is known only to a few percent, and so is the draws' share of a tail.
_CAUTION = 0.88
# Rungs are this many standard deviations apart. The ladder ends at one that holds less than this
# part of `epsilon`.
_SPACING, _MOST_RUNGS, _SLIGHT_MASS = 0.4, 12, 0.1
_NUM_CHAINS = 64
# On each rung, chains adapt their own step sizes over some windows, and then measure.
_WINDOWS = [Window(length, is_cold=True, longest_step=CAUTIOUS_STEP) for length in (8, 8, 8, 48)]
# If more steps than this share leave the support, the slope lacks the term that a wall adds.
_MOST_NON_FINITE = 0.02


class Tail(NamedTuple):
    """One end of a coordinate's range. `sign` is -1 for the lower end."""

    coordinate: int
    sign: int


class _Mode(NamedTuple):
    """The run's flat draws, the mode of each, and the mode that is being probed."""

    positions: np.ndarray
    labels: np.ndarray
    label: int

    @property
    def is_own(self) -> np.ndarray:
        return self.labels == self.label


def unentered_neck(evidence: Evidence) -> Problem | None:
    if evidence.mixing.num_unmet:
        return None
    positions, acceptance = _flat_draws(evidence)
    labels = locate(evidence.tuning.charts, positions)
    counts = np.bincount(labels)
    for label in np.argsort(-counts)[:_MOST_MODES].tolist():
        if counts[label] < _FEWEST_DRAWS:
            break
        mode, stream = _Mode(positions, labels, label), evidence.stream.child(label)
        for index, tail in enumerate(stiff_tails(*take((positions, acceptance), mode.is_own))):
            with np.errstate(all="ignore"):
                for mass, seen in _probe(evidence, stream.child(index), mode, tail):
                    if mass - seen > _MOST_MISSING * evidence.epsilon:
                        return _problem(evidence, tail, mass, seen)
    return None


def stiff_tails(positions: np.ndarray, acceptance: np.ndarray) -> list[Tail]:
    """The tails from which steps are seldom accepted, the worst first."""
    count = max(round(_OUTERMOST_SHARE * len(positions)), _FEWEST_OUTERMOST)
    order = np.argpartition(positions, (count, -count), axis=0)
    rates = np.stack([acceptance[rows].mean(axis=0) for rows in (order[:count], order[-count:])])
    worst = zip(*np.unravel_index(np.argsort(rates, None)[:_MOST_TAILS], rates.shape), strict=True)
    limit = _LOW_ACCEPTANCE * acceptance.mean()
    return [Tail(int(at), 2 * int(end) - 1) for end, at in worst if rates[end, at] < limit]


def _probe(
    evidence: Evidence, stream: Stream, mode: _Mode, tail: Tail
) -> Iterator[tuple[float, float]]:
    """After each rung, a low estimate of the mass beyond some point, and the draws' share there.

    Chains that lag behind the ladder make the density seem to fall faster, never slower.
    """
    density, tuning = evidence.density, evidence.tuning
    all_depths = tail.sign * mode.positions[:, tail.coordinate].astype(np.float64)
    positions, depths = take((mode.positions, all_depths), mode.is_own)
    inner, outer = np.quantile(depths, [1 - _INNER_LEVEL, 1 - _OUTER_LEVEL])
    if not outer > inner:
        return
    first, spacing = (inner + outer) / 2, _SPACING * depths.std()
    log_first = np.log(mode.is_own.mean() * (_INNER_LEVEL - _OUTER_LEVEL) / (outer - inner))
    band = np.flatnonzero((depths >= inner) & (depths <= outer))
    points = positions[stream.generator().choice(band, _NUM_CHAINS)].astype(np.float64)
    held, direction = _hold(_whitening(evidence, mode), tail)
    kernel = makla(
        density.traced, 1.0, 1.0, held, tuning.integrator.replace("position", "velocity")
    )
    ensemble = Ensemble(evidence.ensemble, 1.0, held, own_steps=tuning.step_size)
    slopes = []
    is_counted = mode.is_own
    for rung in range(_MOST_RUNGS):
        moves = first + rung * spacing - tail.sign * points[:, tail.coordinate]
        points = (points + moves[:, None] * direction).astype(positions.dtype)
        state = State(points, None, *density.evaluate(points))
        if not are_usable(points, state.logdensity, state.logdensity_grad).all():
            return
        ensemble = ensemble._replace(state=state)
        for index, window in enumerate(_WINDOWS):
            source = stream.child(rung).child(index)
            run = to_host(launch(evidence.chains, source, kernel, ensemble, window))
            ensemble, _ = update(ensemble, run, window)
        if run.counts.num_non_finite.mean() > _MOST_NON_FINITE * run.num_steps:
            return
        points = run.state.position
        slopes.append(run.total / run.num_steps @ direction)
        # Where the ladder leads into another mode, that mode's draws show the mass.
        is_counted |= np.isin(mode.labels, locate(evidence.tuning.charts, points))
        if rung < 2:
            continue
        # Each chain has its own integral, so their spread gives the error.
        rises = np.cumsum(spacing * (np.array(slopes[1:]) + slopes[:-1]) / 2, axis=0)
        errors = rises.std(axis=1, ddof=1) / np.sqrt(_NUM_CHAINS)
        heights = _CAUTION * np.exp(log_first + rises.mean(axis=1) - _STANDARD_ERRORS * errors)
        # A straight line in log density between rungs, at its middle, errs on the low side.
        masses = np.cumsum((spacing * np.sqrt(heights[1:] * heights[:-1]))[::-1])[::-1]
        is_beyond = all_depths[:, None] > first + spacing * np.arange(1, rung)
        seen = np.mean(is_beyond & is_counted[:, None], axis=0)
        worst = np.argmax(masses - seen)
        yield masses[worst], seen[worst]
        if not spacing * heights[-1] > _SLIGHT_MASS * evidence.epsilon:
            return


def _hold(preconditioner: Preconditioner, tail: Tail) -> tuple[Preconditioner, np.ndarray]:
    """A factor that leaves the coordinate alone, and how all move as it goes one unit outward.

    The factor has no inverse, which a chain's steps do not need.
    """
    assert isinstance(preconditioner, Dense | Diagonal | LowRank)
    axis = np.arange(preconditioner.dimension) == tail.coordinate
    row = preconditioner.whiten_gradient(axis.astype(float))
    direction = preconditioner.color(row) / (row @ row)
    held: Preconditioner
    if isinstance(preconditioner, Dense):
        factor = (preconditioner.factor - np.outer(direction, row)) * ~axis[:, None]
        held = Dense(factor, preconditioner.inverse_factor)
    else:
        held = dataclasses.replace(preconditioner, scales=preconditioner.scales * ~axis)
    return held, tail.sign * direction


def _whitening(evidence: Evidence, mode: _Mode) -> Preconditioner:
    """A linear whitening of the mode, in the user's coordinates."""
    if mode.label == 0:
        return evidence.tuning.preconditioner
    if (chart := evidence.tuning.charts[mode.label]).map is None:
        return chart.preconditioner
    return Diagonal(mode.positions[mode.is_own].std(axis=0, dtype=np.float64))


def _flat_draws(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Some of the draws, and the acceptance rate of the steps that follow each."""
    draws = evidence.draws
    num_draws = draws.position.shape[1]
    kept = np.arange(0, max(num_draws - 1, 1), -(-draws.position.size // _MOST_NUMBERS))
    positions = draws.position[:, kept].reshape(-1, draws.position.shape[2])
    acceptance = draws.acceptance_rate[:, np.minimum(kept + 1, num_draws - 1)].ravel()
    return positions, acceptance


def _problem(evidence: Evidence, tail: Tail, mass: float, seen: float) -> Problem:
    layout = evidence.density.layout
    (name,) = layout.leaf_names(np.arange(layout.dimension) == tail.coordinate)
    message = (
        f"The draws disagree with the bound: a probe with short steps found at least {mass:.1%} of "
        f"the mass at {'low' if tail.sign < 0 else 'high'} values of {name}, where only {seen:.1%} "
        "of the draws lie. That is a neck too narrow for the step size, and the bound cannot see "
        "what no chain visits. Reparameterise the model (non-centre hierarchies)."
    )
    return Problem("neck", message, True)
