"""The first groups of chains: in the basins that scouts found, and wherever else chains went."""

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.residence import to_host
from makla_jax.engine.starts import are_usable, refresh_velocities
from makla_jax.estimators.bounds import Mixing
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.modes.groups import Group, outline
from makla_jax.warmup.modes.search import MOST_MODES, Search, has_weight
from makla_jax.warmup.modes.split import split_chains
from makla_jax.warmup.modes.survey import Survey

# The step size with which chains begin in a basin, in the units of its survey.
FIRST_STEP = 0.7
# Chains lie within a basin's scale if they are, in each direction, at most this many times wider.
_WIDER = 20.0
# To tell groups apart, each chain shows its range by this many points over this many steps.
_NUM_POINTS, _NUM_STEPS = 16, 128


def in_basin(density: BatchedDensity, stream: Stream, basin: Survey, count: int) -> State:
    """Draws from the basin's normal fit. The survey's own points replace unusable ones."""
    normals = stream.generator().standard_normal((count, len(basin.top)))
    positions = (basin.top + basin.preconditioner.color(normals)).astype(density.layout.dtype)
    values, gradients = density.evaluate(positions, stays=True)
    state = State(positions, None, values, gradients)
    if len(unusable := np.flatnonzero(~are_usable(positions, values, gradients))):
        state, spares = to_host(state), take(basin.points, unusable % len(basin.points.position))
        for field in ("position", "logdensity", "logdensity_grad"):
            getattr(state, field)[unusable] = getattr(spares, field)
    return refresh_velocities(stream, state)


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
    for index, basin in enumerate(basins):
        state = to_host(in_basin(density, stream.child(index), basin, count))
        ensemble = settled._replace(
            state=state, step_size=FIRST_STEP, preconditioner=basin.preconditioner
        )
        groups.append(Group(ensemble, outline(state, basin.preconditioner, basin.top)))
    strays = np.flatnonzero(~np.any([each.holds(settled.state) for _, each in groups], axis=0))
    return groups + [_group_of(settled, strays)] * bool(len(strays))


def groups_apart(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, ensemble: Ensemble, pilot: Mixing
) -> list[Group]:
    """The groups into which the chains fall by themselves, if their pairs did not meet."""
    if not pilot.num_unmet:
        return []
    trace = chains.run(
        stream,
        ensemble.configure(kernel),
        refresh_velocities(stream, ensemble.state),
        _NUM_STEPS,
        thin=_NUM_STEPS // _NUM_POINTS,
        keep=("position", "logdensity"),
    ).trace
    parts = split_chains(trace)
    return [_group_of(ensemble, rows) for rows in parts] if 1 < len(parts) <= MOST_MODES else []


def _covers(chains: Group, basin: Survey) -> bool:
    """Whether the chains visit the basin, and are not spread over far more than it."""
    with np.errstate(all="ignore"):
        apart = basin.preconditioner.whiten(chains.ensemble.state.position - basin.top)
        is_wider = not np.mean(apart**2, axis=0).max() < _WIDER**2
    return chains.outline.holds(basin.points).mean() > 0.5 and not is_wider


def _group_of(ensemble: Ensemble, rows: np.ndarray) -> Group:
    """Some of the chains, with copies to make up their number."""
    state = take(to_host(ensemble.state), np.resize(rows, len(ensemble.state.position)))
    return Group(ensemble._replace(state=state), outline(state, ensemble.preconditioner))
