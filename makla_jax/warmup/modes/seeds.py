"""The first groups of chains: in the basins that scouts found, and wherever else chains went."""

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.residence import to_host
from makla_jax.engine.starts import are_usable
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.loop import launch
from makla_jax.warmup.modes.groups import Group, outline
from makla_jax.warmup.modes.search import MOST_MODES, Search, has_weight
from makla_jax.warmup.modes.split import RANGES, split_chains
from makla_jax.warmup.modes.survey import Survey

# The step size with which chains begin in a basin, in the units of its survey.
FIRST_STEP = 0.7
# Chains lie within a basin's scale if they are, in each direction, at most this many times wider.
_WIDER = 20.0


def in_basin(density: BatchedDensity, stream: Stream, basin: Survey, count: int) -> State:
    """Draws from the basin's normal fit, without velocities."""
    return _mended(_draw(density, stream, basin, count), basin)


def _draw(density: BatchedDensity, stream: Stream, basin: Survey, count: int) -> State:
    normals = stream.generator().standard_normal((count, len(basin.top)))
    positions = (basin.top + basin.preconditioner.color(normals)).astype(density.layout.dtype)
    return State(positions, None, *density.evaluate(positions, stays=True))


def _mended(state: State, basin: Survey) -> State:
    """The survey's own points replace unusable ones."""
    is_usable = are_usable(state.position, state.logdensity, state.logdensity_grad)
    if len(unusable := np.flatnonzero(~is_usable)):
        state, spares = to_host(state), take(basin.points, unusable % len(basin.points.position))
        for field in ("position", "logdensity", "logdensity_grad"):
            getattr(state, field)[unusable] = getattr(spares, field)
    return state


def are_in_place(found: Search, state: State) -> bool:
    """Whether the states already look like draws from the only mode, which is nearly normal."""
    if len(found.heavy) != 1 or not (basin := found.heavy[0]).is_normal:
        return False
    return bool(outline(basin.points, basin.preconditioner, basin.top).holds(state).all())


def seed_groups(
    density: BatchedDensity, stream: Stream, found: Search, settled: Ensemble
) -> list[Group]:
    """A group for each basin of weight, and one of the settled chains that are in none of them.

    There are no groups if the settled chains already cover the only such basin.
    """
    everyone = outline(settled.state, settled.preconditioner)
    basins = [each for each in found.heavy[:MOST_MODES] if has_weight(each, everyone.log_mass)]
    if not basins or (len(basins) == 1 and _covers(Group(settled, everyone), basins[0])):
        return []
    groups, count = [], len(settled.state.position)
    drawn = [_draw(density, stream.child(index), each, count) for index, each in enumerate(basins)]
    for basin, state in zip(basins, to_host(drawn), strict=True):
        state = _mended(state, basin)
        ensemble = settled._replace(
            state=state, step_size=FIRST_STEP, preconditioner=basin.preconditioner
        )
        groups.append(Group(ensemble, outline(state, basin.preconditioner, basin.top)))
    strays = np.flatnonzero(~np.any([each.holds(settled.state) for _, each in groups], axis=0))
    return groups + [_group_of(settled, strays)] * bool(len(strays))


def groups_apart(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble
) -> list[Group]:
    """The groups into which the chains fall by themselves, if there are several."""
    parts = split_chains(to_host(launch(chains, stream, kernel, ensemble, RANGES).trace))
    return [_group_of(ensemble, rows) for rows in parts] if 1 < len(parts) <= MOST_MODES else []


def _covers(chains: Group, basin: Survey) -> bool:
    """Whether the chains visit the basin, and are not spread over far more than it."""
    with np.errstate(all="ignore"):
        apart = basin.preconditioner.whiten(chains.ensemble.state.position - basin.top)
        is_wider = not np.mean(apart**2, axis=0).max() < _WIDER**2
    return chains.outline.holds(basin.points).mean() > 0.5 and not is_wider


def _group_of(ensemble: Ensemble, rows: np.ndarray) -> Group:
    """Some of the chains, with copies to make up their number."""
    ensemble = to_host(ensemble).rows(np.resize(rows, len(ensemble.state.position)))
    return Group(ensemble, outline(ensemble.state, ensemble.preconditioner))
