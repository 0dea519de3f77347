"""Chooses between one kernel for the whole target and jumps between its modes."""

from makla_jax.base.keys import Stream
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import to_host
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.warmup.ensemble import Ensemble
from makla_jax.warmup.maps.learned import Reparameterization
from makla_jax.warmup.modes.fit import Fit, fit_groups
from makla_jax.warmup.modes.groups import Group, outline
from makla_jax.warmup.modes.jumping import spread_starts, tune_jumps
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
    """The frozen kernel, and where its chains go. `groups` are the modes that it may need."""

    def as_one(name: str, ensemble: Ensemble) -> tuple[Tuned, Visited]:
        tuned = tune(chains, stream.child(name), kernel, ensemble, request)
        return tuned, lambda: [outline(to_host(ensemble.state), ensemble.preconditioner)]

    def with_jumps(name: str, fit: Fit) -> tuple[Tuned, Visited]:
        tuned = tune_jumps(chains, stream.child(name), kernel, fit, request)
        return tuned, lambda: [group.outline for group in fit.groups]

    def settle_again(fit: Fit) -> Ensemble:
        source, heaviest = stream.child("settle again"), fit.groups[0].ensemble
        state, count = spread_starts(source, fit), len(settled.state.position)
        again = settle(chains, source, heaviest.configure(kernel), state, heaviest.step_size, count)
        return again._replace(
            num_steps=heaviest.num_steps + again.num_steps,
            num_replaced=heaviest.num_replaced + again.num_replaced,
        )

    if groups:
        fit = fit_groups(chains, stream.child("fit"), kernel, groups)
        if len(fit.groups) == 1:
            is_same = fit.groups[0].outline.holds(settled.state).mean() >= _NEARLY_ALL
            is_same &= settled.has_settled
            return as_one("tune", settled if is_same else settle_again(fit))
        if not fit.is_connected:
            return with_jumps("jumps", fit)
        # The groups may be two parts of one funnel, which a learned map serves far better.
        first = as_one("tune", settle_again(fit))
        transform = first[0].tuning.transform
        has_scales = isinstance(transform, Reparameterization) and transform.scales
        if has_scales and not first[0].pilot.num_unmet:
            return first
        second = with_jumps("jumps", fit)
    else:
        first = as_one("tune", settled)
        groups = groups_apart(chains, stream.child("apart"), kernel, settled, first[0].pilot)
        if not groups:
            return first
        fit = fit_groups(chains, stream.child("fit"), kernel, groups)
        if len(fit.groups) == 1:
            return first
        second = with_jumps("jumps", fit)
    return first if second[0].pilot.num_unmet else second
