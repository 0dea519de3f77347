"""Fits each mode's coordinates and region to plain chains that run in it.

The chains are free to leave. A group whose chains keep leaving for another is no separate mode.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRun, ChainRunner
from makla_jax.engine.residence import to_host
from makla_jax.kernels.base import State
from makla_jax.kernels.charts import Chart, locate
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.loop import SHORT_WINDOW, Window, draws_of, launch, update
from makla_jax.warmup.modes.groups import NEGLIGIBLE_SHARE, Group, outline

_MAX_WINDOWS = 24
# The next window, by the number of calm ones so far.
_WINDOWS = tuple(Window(SHORT_WINDOW, weight, weight + 0.3) for weight in (0.7, 0.5, 0.3))
# From this window on, a group whose log mass gains less than this has arrived, calm or not.
_PATIENCE, _LEAST_GAIN = 8, 0.1
# If this share of a group's chains leaves in two windows running, a plain kernel mixes the two.
_MOST_LEAVING = 1 / 3
# A mode that is lighter than this has no say in the kernel, since a jump can always leave it.
_LIGHT_SHARE = 1e-3
# This much of the weight goes by the roots of the shares, so that a share that was put too low
# costs little. Spread evenly, it would hand a heavy mode's tails to a negligible one.
_SPREAD_SHARE = 0.1


class Fit(NamedTuple):
    """The groups that remain, the heaviest first.

    Attributes:
        groups: Each has chains within its own mode.
        misplaced: For each, its last window's draws that lie in another mode's region and are
            unlike that mode's own. The kernel with jumps might never go there.
        is_connected: Whether any chain passed from one heavy mode to another.
    """

    groups: list[Group]
    misplaced: list[State]
    is_connected: bool


def shares(groups: Sequence[Group]) -> np.ndarray:
    return softmax([group.outline.log_mass for group in groups])


def are_heavy(groups: Sequence[Group]) -> np.ndarray:
    return shares(groups) >= _LIGHT_SHARE


def make_charts(groups: Sequence[Group]) -> tuple[Chart, ...]:
    estimates = np.maximum(shares(groups), NEGLIGIBLE_SHARE**2)
    weights = (1 - _SPREAD_SHARE) * estimates + _SPREAD_SHARE * softmax(np.log(estimates) / 2)
    return tuple(
        Chart(each.centre, each.preconditioner, each.preconditioner.log_volume(), math.log(weight))
        for (_, each), weight in zip(groups, weights, strict=True)
    )


def fit_groups(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, groups: list[Group]
) -> Fit:
    """Run windows until every group is calm, or only one is left."""
    num_calm, was_leaking = 0, np.zeros(len(groups), bool)
    misplaced, is_connected = [take(group.ensemble.state, slice(0)) for group in groups], False
    for count in range(_MAX_WINDOWS):
        if len(groups) == 1 or num_calm == len(_WINDOWS):
            break
        sources = [stream.child(count).child(index) for index in range(len(groups))]
        window, charts = _WINDOWS[num_calm], make_charts(groups)
        ensembles = zip(sources, (group.ensemble for group in groups), strict=True)
        runs = to_host([launch(chains, source, kernel, each, window) for source, each in ensembles])
        refits, misplaced, flows = [], [], np.zeros((len(groups), len(groups)))
        for index, draws in enumerate(map(draws_of, runs)):
            regions = locate(charts, draws.position)
            has_left = np.zeros(regions.shape, bool)
            for other in set(np.unique(regions)) - {index}:
                is_there = regions == other
                has_left[is_there] = groups[other].outline.holds(take(draws, is_there))
                flows[index, other] = np.mean((is_there & has_left)[:, -1])
            misplaced.append(take(draws, (regions != index) & ~has_left))
            refits.append(_refit(sources[index], groups[index], runs[index], window, has_left))
        chains.monitor.progress.report("warm-up: modes", (count + 1) * window.length, None)

        before = np.array([group.outline.log_mass for group in groups])
        groups, is_calm = [group for group, _ in refits], np.array([calm for _, calm in refits])
        gains = [group.outline.log_mass for group in groups] - before
        is_leaking = flows.sum(axis=1) > _MOST_LEAVING
        has_arrived = is_calm | (count >= _PATIENCE) & (gains < _LEAST_GAIN)
        is_kept = _survivors(groups, flows, is_leaking & was_leaking, has_arrived)
        num_calm = num_calm + 1 if (is_kept & is_calm & ~is_leaking).all() else 0
        rows = sorted(np.flatnonzero(is_kept), key=lambda row: -groups[row].outline.log_mass)
        heavy = np.compress(are_heavy([groups[row] for row in rows]), rows)
        is_connected = bool(flows[np.ix_(heavy, heavy)].any() or (is_connected and is_kept.all()))
        groups, misplaced = [groups[row] for row in rows], [misplaced[row] for row in rows]
        was_leaking = is_leaking[rows]
    return Fit(groups, misplaced, is_connected)


def _refit(
    stream: Stream, group: Group, run: ChainRun, window: Window, has_left: np.ndarray
) -> tuple[Group, bool]:
    """The group as the chains that stayed show it, and whether that is much as it was."""
    is_own, rows = ~has_left.any(axis=1), np.arange(len(has_left))
    if not is_own.any():
        return group, False
    ensemble, seen = update(group.ensemble, run, window, is_own)
    is_gone = has_left[:, -1]
    rows[is_gone] = stream.child("stayers").generator().choice(rows[~is_gone], is_gone.sum())
    shape = outline(take(draws_of(run), ~has_left), ensemble.preconditioner)
    drift = abs(shape.log_mass - group.outline.log_mass)
    is_level = drift < 0.5 + 0.1 * math.sqrt(len(shape.centre))
    is_calm = bool(seen.is_still and seen.excess < math.log(1.5) and is_level)
    return Group(ensemble.rows(rows)._replace(has_settled=is_calm), shape), is_calm


def _survivors(
    groups: list[Group], flows: np.ndarray, is_leaky: np.ndarray, has_arrived: np.ndarray
) -> np.ndarray:
    """Which groups are neither negligible nor part of another."""
    least = max(group.outline.log_mass for group in groups) + math.log(NEGLIGIBLE_SHARE)
    # Chains that are still on their way have not yet shown their mode's mass.
    is_kept = ~has_arrived | [group.outline.log_mass_at_most > least for group in groups]
    is_needed = np.zeros_like(is_kept)
    for index in np.argsort(-flows.sum(axis=1)):
        heir = np.argmax(flows[index])
        is_spent = is_leaky[index] or math.isclose(flows[index].sum(), 1)
        if is_spent and is_kept[heir] and not is_needed[index]:
            is_kept[index], is_needed[heir] = False, True
    return is_kept
