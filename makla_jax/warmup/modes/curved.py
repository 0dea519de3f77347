"""A learned map for each mode, where a linear one would leave a neck closed or the pairs slow."""

import dataclasses

import jax
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import to_host
from makla_jax.kernels.base import State
from makla_jax.kernels.charts import force_limit_for
from makla_jax.kernels.jumps import Chart, Jumps
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.maps.learned import Reparameterization
from makla_jax.warmup.maps.padding import with_like_shapes
from makla_jax.warmup.modes.fit import Fit, are_heavy, make_charts
from makla_jax.warmup.modes.groups import Group, outline
from makla_jax.warmup.request import Request
from makla_jax.warmup.step_size import friction_for
from makla_jax.warmup.tune import Tuned, tune

# Each mode's map costs a warm-up of its own, and every step evaluates all the maps.
_MOST_MODES = 8
# A mode that allows a longer step than this is too nearly normal to have a neck.
_EASY_STEP_SIZE = 0.55
# The maps are given up if their regions take more than this share of a mode's chains from it.
_MOST_DISPLACED = 0.05


def learn_maps(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, fit: Fit, request: Request
) -> tuple[Fit, Jumps] | None:
    """The modes with a map each, if the stiffest one needs a map. Their chains have moved on."""
    groups, step_sizes = fit.groups, np.array([group.ensemble.step_size for group in fit.groups])
    is_easy = step_sizes[are_heavy(groups)].min() > _EASY_STEP_SIZE
    if request.reparameterize is False or (request.reparameterize is None and is_easy):
        return None
    if len(groups) > _MOST_MODES:
        return None
    request = request._replace(warm_start=None, integrator=kernel.integrator)
    learned: dict[int, tuple[Group, Chart, float]] = {}
    for index in np.argsort(step_sizes).tolist():
        tuned = tune(chains, stream.child(index), kernel, groups[index].ensemble, request)
        if not isinstance(transform := tuned.tuning.transform, Reparameterization):
            return None
        learned[index] = *_read(groups[index], tuned, transform), transform.step_size
        # One program steps in every mode, so if one has a map they all need one.
        request = request._replace(reparameterize=True)

    heaviest_first = sorted(learned.values(), key=lambda each: -each[0].outline.log_mass)
    moved, charts, steps = zip(*heaviest_first, strict=True)
    maps = with_like_shapes([chart.map for chart in charts])
    charts = tuple(
        dataclasses.replace(chart, map=map, log_weight=linear.log_weight)
        for chart, map, linear in zip(charts, maps, make_charts(moved), strict=True)
    )
    if len({str(jax.tree.map(np.shape, chart)) for chart in charts}) > 1:
        return None
    jumps = Jumps(charts, min(steps), friction_for(min(steps)), kernel.integrator)
    for index, group in enumerate(moved):
        if np.mean(jumps.locate(group.ensemble.state.position) != index) > _MOST_DISPLACED:
            return None
    # The draws that were misplaced were judged by regions that no longer apply.
    misplaced = [take(each, slice(0)) for each in fit.misplaced]
    return fit._replace(groups=list(moved), misplaced=misplaced), jumps


def _read(group: Group, tuned: Tuned, transform: Reparameterization) -> tuple[Group, Chart]:
    """The group with the mass that it shows through its map, and a chart with no weight yet."""
    state, volume = to_host(tuned.state), transform.map.basis.log_volume()
    with np.errstate(all="ignore"):
        pulled = transform.map.pull_back(
            state.position.astype(float), state.logdensity_grad.astype(float)
        )
    inner = State(pulled.position, None, state.logdensity + pulled.log_det, pulled.gradient)
    shape = outline(inner, transform.preconditioner)
    moved = Group(
        group.ensemble._replace(state=state, num_steps=tuned.tuning.num_steps),
        group.outline._replace(log_mass=shape.log_mass + volume),
    )
    volume += transform.preconditioner.log_volume()
    limit = force_limit_for(transform.divergence)
    return moved, Chart(shape.centre, transform.preconditioner, volume, 0.0, transform.map, limit)
