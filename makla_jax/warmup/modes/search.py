"""The search as a whole: which basins have weight, and what that means for the chains."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.base.pytrees import take
from makla_jax.engine.density import BatchedDensity
from makla_jax.kernels.base import State
from makla_jax.warmup.ensemble import typical_range
from makla_jax.warmup.modes.basins import Basins
from makla_jax.warmup.modes.climb import Ends, Evaluate
from makla_jax.warmup.modes.evaluation import climber, forgiving, forgiving_values
from makla_jax.warmup.modes.groups import Outline
from makla_jax.warmup.modes.prior import Prior
from makla_jax.warmup.modes.scouts import FEW_RARE_BASINS, Sources, send_scouts
from makla_jax.warmup.modes.survey import Survey, stands_alone, survey
from makla_jax.warmup.request import Request, WarmStart

# A step's work grows with the modes, and so does the warm-up's. Four labels make 24.
MOST_MODES = 32
# Scouts climb from this many of the user's own random starts. They find a basin to which 1% of
# those lead 24 times in 25.
_NUM_OWN_STARTS = 320
# The host can afford to climb from, or survey, about this many coordinates in all.
_MOST_COORDINATES = 2**17
# A basin is left out if it seems to hold less than this share, with a margin for each dimension
# since a normal fit can miss that much of a heavy-tailed mode.
_NEGLIGIBLE_SHARE, _MARGIN_PER_DIMENSION = 1e-5, 0.5
# A target is rugged if, after all the scouts, the next has this chance of finding a new basin.
_RUGGED_SHARE = 0.05
# A scout is at a wall, and not at an overflow in a neck, if it can move this far and lose little.
_ROOM, _NUM_NUDGES = 1e-3, 8
_MOST_AT_WALLS = 64

# Gives the outlines of the chains' modes. It may have to fetch the chains from an accelerator.
Visited = Callable[[], list[Outline]]


class Search(NamedTuple):
    """What the scouts found.

    Attributes:
        basins: All of them, whatever their mass.
        heavy: Those that may have weight, the heaviest first.
        at_walls: Points at which scouts were stopped by the edge of the support.
        is_plain: Whether all signs are of one mode that is nearly normal, which is `heavy[0]`.
        num_scouts: How many were sent.
    """

    basins: Basins
    heavy: list[Survey]
    at_walls: np.ndarray
    is_plain: bool
    num_scouts: int


def search(density: BatchedDensity, stream: Stream, request: Request, prior: Prior) -> Search:
    """Send out scouts, and survey the basins that they reach."""
    evaluate, generator = forgiving(density), stream.generator()
    dimension = density.layout.dimension
    affordable = max(_MOST_COORDINATES // dimension, 8)
    count = min(_NUM_OWN_STARTS, affordable) if request.initial.is_random else 1
    sources = Sources(
        request.initial.draw(density, stream.child("own"), count)[0],
        prior.draw,
        forgiving(density, splits=False),
        prior.likelihood is not None,
        _known_modes(request.warm_start),
    )
    with np.errstate(all="ignore"):
        climb = climber(density, prior.likelihood)
        basins, lost, num_scouts = send_scouts(evaluate, climb, generator, sources)
        rows = np.argsort(-basins.log_masses)[: min(3 * MOST_MODES, affordable)]
        heavy = survey(evaluate, generator, take(basins, rows))
        heavy = [each for each in heavy if has_weight(each, heavy[0].outline.log_mass)]
        at_walls = _at_walls(evaluate, generator, lost)
        is_plain = (
            len(heavy) == 1
            and heavy[0].is_normal
            and not len(at_walls)
            and not _leads_elsewhere(heavy[0], lost)
            and request.warm_start is None
            and not request.initial.is_random
            and stands_alone(forgiving_values(density), generator, heavy[0])
        )
    return Search(basins, heavy, at_walls, is_plain, num_scouts)


def has_weight(basin: Survey, best_log_mass: float) -> bool:
    margin = _MARGIN_PER_DIMENSION * len(basin.top) - math.log(_NEGLIGIBLE_SHARE)
    return basin.outline.log_mass_at_most > best_log_mass - margin


def unexplored(found: Search, visited: Visited) -> tuple[Problem, ...]:
    """The problem, if any, with the basins that the chains do not visit."""
    basins = found.basins
    is_rare = basins.counts == 1
    if is_rare.sum() <= FEW_RARE_BASINS and len(found.heavy) <= MOST_MODES:
        return ()
    tops = State(basins.tops, None, basins.logdensities, np.zeros_like(basins.tops))
    is_apart = ~np.any([mode.holds(tops) for mode in visited()], axis=0)
    num_rare, num_arrived = np.sum(is_rare & is_apart), basins.counts.sum()
    left_out = [
        basin
        for basin in found.heavy[MOST_MODES:]
        if np.any(is_apart & (basins.tops == basin.top).all(axis=1))
        and basin.outline.log_mass > found.heavy[0].outline.log_mass + math.log(_NEGLIGIBLE_SHARE)
    ]
    if left_out:
        message = (
            f"There is no bound: the target has at least {MOST_MODES + len(left_out)} modes that "
            f"may have weight, and chains can jump between only {MOST_MODES}. The usual cause is a "
            "symmetry, such as mixture components that switch labels. Remove it with a "
            "constraint, for example by ordering the components' means."
        )
        return (Problem("too_many_modes", message, True),)
    if num_rare > max(FEW_RARE_BASINS, _RUGGED_SHARE * num_arrived):
        message = (
            f"There is no bound: the target is rugged. {found.num_scouts:,} scouts found "
            f"{len(basins.tops):,} local modes, {num_rare:,} of them only once, so there are "
            "probably more, and one of those may hold most of the mass. The draws are from the "
            "best that were found. An unknown frequency does this, and so do many mixture "
            "components that switch labels. Narrow the prior, or remove a symmetry with a "
            "constraint."
        )
        return (Problem("rugged", message, True),)
    return ()


def _known_modes(earlier: WarmStart | None) -> np.ndarray | None:
    """A point in each of an earlier result's modes, unless its search had found many more."""
    if earlier is None:
        return None
    known = earlier.positions[:1]
    if len(charts := earlier.tuning.charts) > 1:
        known = np.stack([chart.forward(np.zeros(known.shape[1])) for chart in charts])
    return known if earlier.tuning.num_basins <= len(known) + FEW_RARE_BASINS else None


def _at_walls(evaluate: Evaluate, generator: np.random.Generator, lost: Ends) -> np.ndarray:
    """The best ends of scouts that a wall stopped. A mode that leans on one has no top."""
    blocked = take(lost, lost.is_blocked)
    blocked = take(blocked, np.argsort(-blocked.logdensities)[: 2 * _MOST_AT_WALLS])
    count, dimension = blocked.positions.shape
    if not count:
        return blocked.positions
    nudges = _ROOM * generator.standard_normal((_NUM_NUDGES, count, dimension))
    values = evaluate((blocked.positions + nudges).reshape(-1, dimension))[0].reshape(-1, count)
    is_level = np.abs(values - blocked.logdensities) < 1
    is_wall = is_level.any(axis=0) & ~(values > blocked.logdensities - 100).all(axis=0)
    is_high = blocked.logdensities > blocked.logdensities[0] - typical_range(dimension)
    return blocked.positions[is_wall & is_high][:_MOST_AT_WALLS]


def _leads_elsewhere(basin: Survey, lost: Ends) -> bool:
    """Whether a scout with no top ended as high as the basin's draws, but outside it."""
    is_high = lost.logdensities > basin.points.logdensity.min() - typical_range(len(basin.top))
    radii = np.linalg.norm(basin.preconditioner.whiten(lost.positions - basin.top), axis=1)
    return bool(np.any(is_high & (radii > 2 * basin.outline.radius)))
