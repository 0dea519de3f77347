"""From cold starts to the bulk of the target."""

import math

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.residence import to_host
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.ensemble import Ensemble, typical_range
from makla_jax.warmup.loop import Seen, Window, take_window
from makla_jax.warmup.modes.basins import Basins
from makla_jax.warmup.modes.evaluation import forgiving
from makla_jax.warmup.modes.groups import NEGLIGIBLE_SHARE, outline
from makla_jax.warmup.modes.search import has_weight
from makla_jax.warmup.modes.survey import survey
from makla_jax.warmup.moments import MAX_SCALE
from makla_jax.warmup.step_size import LONGEST_STEP

MAX_WINDOWS = 200
_WINDOW = Window(8, weight=0.5, is_cold=True)
# Stillness is judged over this many windows, and stragglers over twice as many.
_WINDOWS_PER_LOOK = 2
# Of the chains that go on after the first look, this share are those farthest from the others.
_OUTLYING_SHARE = 0.25
# A chain is still descending if, at its present pace, it would catch up within this many reviews.
_PATIENCE = 8
# Nobody waits for such a chain within this many typical ranges of the median potential. It will
# arrive during the tuning, and in a funnel some always seem to be descending.
_NEAR = 1.5
# Stragglers have seen little of their basin, so it may be this much wider in every direction.
_HIDDEN_WIDTH = 10
# A survey takes several gradients for each coordinate, so no more than this many in all get one.
_MOST_SURVEYED = 1024


def settle(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    state: State,
    initial_step_size: float | None,
    num_chains: int,
    max_windows: int = MAX_WINDOWS,
) -> Ensemble:
    """Run windows until the potentials stop falling and the preconditioner stops moving.

    All the starts take the first few steps. Then only `num_chains` of them go on.
    """
    if initial_step_size is None:
        # The first step then moves no coordinate by much more than 1.
        state = to_host(state)
        steps = np.maximum(np.abs(state.logdensity_grad).max(axis=1), 4, dtype=float) ** -0.5
    else:
        steps = np.full(len(state.position), min(initial_step_size, LONGEST_STEP))
    ensemble = Ensemble(state, LONGEST_STEP, kernel.preconditioner, own_steps=steps)
    at_look = at_review = -to_host(state.logdensity).astype(float)
    dimension = state.position.shape[1]

    for count in range(1, max_windows + 1):
        ensemble, seen = take_window(chains, stream.child(count), kernel, ensemble, _WINDOW)
        if count % _WINDOWS_PER_LOOK:
            continue
        fall, at_look = np.median(at_look - seen.potentials), seen.potentials
        # In equilibrium a potential has standard deviation √(d/2), so a small part is no drift.
        is_still = seen.is_still and abs(fall) < 0.5 + 0.3 * math.sqrt(dimension / 2)
        has_settled = is_still and np.ptp(at_look) <= typical_range(dimension)
        generator, rows = stream.child(count).child("review").generator(), None
        if len(at_look) > num_chains:
            rows = _choose_survivors(generator, to_host(ensemble.state.position), num_chains)
        elif not has_settled and count % (2 * _WINDOWS_PER_LOOK) == 0:
            # Nobody can be judged against chains that are still falling themselves.
            if np.median(at_review - at_look) <= typical_range(dimension):
                is_last = is_still or count == max_windows
                rows, is_waiting = _review(
                    chains.density, generator, ensemble, seen, at_review, is_last
                )
                num_replaced = int(np.sum(rows != np.arange(len(rows))))
                ensemble = ensemble._replace(num_replaced=ensemble.num_replaced + num_replaced)
                has_settled = is_still and not (is_waiting or num_replaced)
            at_review = at_look
        if rows is not None:
            ensemble, at_look, at_review = ensemble.rows(rows), at_look[rows], at_review[rows]
        if has_settled:
            return ensemble._replace(own_steps=math.inf, has_settled=True)
    return ensemble._replace(own_steps=math.inf)


def _review(
    density: BatchedDensity,
    generator: np.random.Generator,
    ensemble: Ensemble,
    seen: Seen,
    earlier: np.ndarray,
    is_last: bool,
) -> tuple[np.ndarray, bool]:
    """The chain that takes each one's place, and whether any is worth waiting for.

    A high potential alone convicts no chain, since a wide mode has one too. A straggler is replaced
    only if even a generous estimate of its basin's mass is negligible. The stragglers' own spread
    gives one at no cost. Before settling ends, a survey of each basin gives a closer one.
    """
    potentials, dimension = seen.potentials, density.layout.dimension
    rows, excess = np.arange(len(potentials)), potentials - np.sort(potentials)[1]
    is_typical = excess <= typical_range(dimension)
    is_descending = (earlier - potentials) * _PATIENCE > excess
    is_far = potentials - np.median(potentials) > _NEAR * typical_range(dimension)
    is_waiting = bool((is_descending & is_far).any())
    if not len(stragglers := rows[~is_typical & ~is_descending]):
        return rows, is_waiting
    state, preconditioner = to_host(ensemble.state), ensemble.preconditioner
    best, own = (outline(take(state, at), preconditioner) for at in (is_typical, stragglers))
    heights = state.logdensity[stragglers].astype(float)
    at_most = own.log_mass_at_most + heights - heights.mean() + dimension * math.log(_HIDDEN_WIDTH)
    is_light = at_most < best.log_mass + math.log(NEGLIGIBLE_SHARE)
    convicts, doubtful = list(stragglers[is_light]), stragglers[~is_light]
    if is_last and not is_waiting and 0 < len(doubtful) * dimension <= _MOST_SURVEYED:
        gradients = to_host(seen.points[1])[doubtful].astype(float)
        places = take(state, doubtful)
        convicts += list(doubtful[_are_light(density, generator, places, gradients, best.log_mass)])
    rows[convicts] = generator.choice(np.flatnonzero(is_typical), len(convicts))
    return rows, is_waiting


def _are_light(
    density: BatchedDensity,
    generator: np.random.Generator,
    state: State,
    gradients: np.ndarray,
    best_log_mass: float,
) -> np.ndarray:
    """By a survey around each chain. Its window's `gradients` give the first scales."""
    positions, is_light = state.position.astype(float), np.zeros(len(gradients), bool)
    # A top lies about d/2 above the draws around it.
    heights = state.logdensity + density.layout.dimension / 2
    with np.errstate(all="ignore"):
        scales = np.minimum(np.mean(gradients**2, axis=1) ** -0.5, MAX_SCALE)
        basins = Basins(positions, heights, scales, state.logdensity_grad, np.ones(len(heights)))
        for basin in survey(forgiving(density), generator, basins):
            if not has_weight(basin, best_log_mass):
                is_light |= (positions == basin.top).all(axis=1)
    return is_light


def _choose_survivors(
    generator: np.random.Generator, positions: np.ndarray, count: int
) -> np.ndarray:
    """Mostly random chains; then, in turn, whichever lies farthest from all that are chosen.

    So a few chains that have set off for another mode are not lost.
    """
    points = positions - np.median(positions.astype(float), axis=0)
    points = np.clip(points / (np.median(np.abs(points), axis=0) + 1e-100), -1e100, 1e100)
    squares = (points**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * points @ points.T
    chosen = list(generator.permutation(len(points))[: round(count * (1 - _OUTLYING_SHARE))])
    while len(chosen) < count:
        nearest = distances[chosen].min(axis=0)
        nearest[chosen] = -np.inf
        chosen.append(np.argmax(nearest))
    return np.array(chosen)
