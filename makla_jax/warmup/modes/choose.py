"""Chooses between one kernel for the whole target and jumps between its modes."""

from collections.abc import Iterator

from makla_jax.base.keys import Stream
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import to_host
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.modes.fit import Fit, fit_groups
from makla_jax.warmup.modes.groups import Group, outline
from makla_jax.warmup.modes.jumping import spread_starts, with_jumps
from makla_jax.warmup.modes.search import Visited
from makla_jax.warmup.modes.seeds import groups_apart
from makla_jax.warmup.request import Request
from makla_jax.warmup.settle import settle
from makla_jax.warmup.tune import Tuned, tune

# The settled chains go on as they are if the only mode that is left holds this share of them.
_NEARLY_ALL = 0.9


def tune_for_modes(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    settled: Ensemble,
    groups: list[Group],
    request: Request,
) -> tuple[Tuned, Visited]:
    """The first candidate that serves, or else the very first, and where its chains go.

    `groups` are the modes that the kernel may need.
    """
    first = None
    for tuned, visited, is_suitable in _candidates(
        chains, stream, kernel, settled, groups, request
    ):
        if is_suitable and not tuned.pilot.num_unmet:
            return tuned, visited
        first = first or (tuned, visited)
    assert first is not None
    return first


def _candidates(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    settled: Ensemble,
    groups: list[Group],
    request: Request,
) -> Iterator[tuple[Tuned, Visited, bool]]:
    """Kernels with their pilots, the likeliest first. Each is tuned only when it is asked for."""

    def as_one(name: str, ensemble: Ensemble) -> tuple[Tuned, Visited]:
        tuned = tune(chains, stream.child(name), kernel, ensemble, request)
        return tuned, lambda: [outline(to_host(ensemble.state), ensemble.preconditioner)]

    if has_tried_one := not groups:
        tuned, visited = as_one("tune", settled)
        yield tuned, visited, True
        if not (groups := groups_apart(chains, stream.child("apart"), kernel, settled)):
            return
    fit = fit_groups(chains, stream.child("fit"), kernel, groups)
    if len(fit.groups) == 1:
        if not has_tried_one:
            share = fit.groups[0].outline.holds(settled.state).mean()
            if share < _NEARLY_ALL or not settled.has_settled:
                settled = _settle_again(chains, stream, kernel, fit)
            yield *as_one("tune", settled), True
        return
    if fit.is_connected and not has_tried_one:
        # The groups may be two parts of one funnel, which a map with scales serves far better.
        tuned, visited = as_one("tune", _settle_again(chains, stream, kernel, fit))
        yield tuned, visited, bool(getattr(tuned.tuning.transform, "scales", ()))
    for tuned in with_jumps(chains, stream.child("jumps"), kernel, fit, request):
        yield tuned, lambda: [group.outline for group in fit.groups], True
    if not (fit.is_connected or has_tried_one):
        # A funnel's top may lie so far from its mass that no chain passed between them.
        yield *as_one("tune", _settle_again(chains, stream, kernel, fit)), True


def _settle_again(
    chains: ChainRunner, stream: Stream, kernel: KineticLangevin, fit: Fit
) -> Ensemble:
    source, heaviest = stream.child("settle again"), fit.groups[0].ensemble
    state, count = spread_starts(source, fit), len(heaviest.state.position)
    again = settle(chains, source, heaviest.configure(kernel), state, heaviest.step_size, count)
    return again._replace(
        num_steps=heaviest.num_steps + again.num_steps,
        num_replaced=heaviest.num_replaced + again.num_replaced,
    )
