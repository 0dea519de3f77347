"""The work behind `from_numpyro`. Importing this module imports NumPyro."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import util

from makla_jax.base.derivatives.rewriting import with_derivatives
from makla_jax.base.optional import load_adapter
from makla_jax.interop import sites
from makla_jax.interop.arguments import BoundModel, ModelError, bind
from makla_jax.interop.derivatives import refuse_gradient, require_gradient
from makla_jax.interop.fixed import FixedValues
from makla_jax.interop.numpyro import runs, starts
from makla_jax.interop.numpyro.outline import Outline, read_outline
from makla_jax.interop.numpyro.runs import HANDLER_LOCK, Deterministic, Trace
from makla_jax.interop.numpyro.supports import MASK_REMEDY, find_outside
from makla_jax.interop.sites import Position
from makla_jax.targets.target import Target


def build_target(
    model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Target:
    bound, outline = bind(model, tuple(args), dict(kwargs), read_outline)
    if outline.discrete:
        enumeration().check_structure(outline, bound)

    def over_data(fn: Callable[..., Any]) -> Partial:
        # The data are the leaves, so that new data of the same shapes compile nothing.
        return Partial(functools.partial(fn, outline), bound)

    origin = outline.origin()
    sites.require_coordinates(origin)
    try:
        require_gradient(functools.partial(_terms, outline, bound), origin)
    except ModelError as error:
        if "callbacks do not support JVP" not in str(error):
            raise
        # A likelihood from outside JAX is no mistake until a kernel asks for its gradient.
        outline.gradient_error = f"{error} `random_walk` needs no gradient."
    observed: Mapping[str, Any] = outline.observed
    if any(value is None for value in observed.values()):
        # The model computes them, as in `obs=jnp.log(y)`. Those that move with it are not data.
        observed = FixedValues(functools.partial(_observed_values, outline, bound), origin)
    is_counted = FixedValues(functools.partial(_is_counted, outline, bound), origin)
    return Target(
        logdensity_fn=over_data(with_derivatives(_log_density)),
        initial_position=origin,
        constrain=over_data(_constrain),
        log_likelihood=over_data(_log_likelihood) if outline.observed else None,
        observed_data=observed,
        dims=outline.dims,
        explain=functools.partial(_explain, outline, bound),
        draw_prior=over_data(starts.draw_prior),
        unconstrain=functools.partial(starts.unconstrain, outline, bound),
        is_counted=is_counted if outline.masked else {},
        improper_priors=tuple(outline.improper),
        log_prior=over_data(_log_prior),
    )


def read_target(target: Target) -> tuple[Outline, BoundModel]:
    """The outline and the model of a target from `build_target`."""
    match target.logdensity_fn:
        case Partial(func=func, args=(BoundModel() as model,)):
            return func.args[0], model  # type: ignore[attr-defined]
    raise ValueError("This needs a target that `from_numpyro` made.")


def find_start(rng_key: jax.Array, target: Target, init_strategy: Callable[..., Any]) -> Position:
    """NumPyro's own search for a start, on a target from `build_target`."""
    _, model = read_target(target)
    search = functools.partial(
        util.initialize_model, rng_key, Deterministic(model), init_strategy=init_strategy
    )
    with HANDLER_LOCK:
        try:
            return search().param_info.z
        except ValueError:
            # The model may have no reverse-mode gradient. Any other error will come again.
            return search(forward_mode_differentiation=True).param_info.z


def enumeration() -> ModuleType:
    return load_adapter("makla_jax.interop.numpyro.enumeration", "funsor", "funsor")


def _log_density(outline: Outline, model: BoundModel, position: Position) -> jax.Array:
    if outline.gradient_error:
        position = refuse_gradient(position, outline.gradient_error)
    free, angles, value = outline.split_angles(position)
    placed = handlers.substitute(Deterministic(model), data=angles)
    if outline.discrete:
        value += enumeration().log_density(outline, placed, free)
        trace = outline.trace_at(model, position)
    else:
        with HANDLER_LOCK, handlers.trace() as trace:
            value -= util.potential_energy(placed, (), {}, free)
    # Not every `log_prob` is -inf outside its support, and none is with validation off.
    for name in outline.unchecked:
        if name not in outline.parents:
            value = jnp.where(jnp.any(find_outside(trace[name])), -jnp.inf, value)
    return jnp.asarray(value + sum(_spare_term(trace, name, x) for name, x in free.items()))


def _log_prior(outline: Outline, model: BoundModel, position: Position) -> jax.Array:
    """A site that depends on a summed-out one has no term of its own, and is left out."""
    free, _, value = outline.split_angles(position)
    trace = outline.trace_at(model, position)
    for name in [name for name in position if name not in outline.parents]:
        fn, drawn, scale = (trace[name][key] for key in ("fn", "value", "scale"))
        term = fn.log_prob(drawn)
        value += jnp.sum(term if scale is None else scale * term)
        if name in free:
            value += jnp.sum(biject_to(fn.support).log_abs_det_jacobian(free[name], drawn))
            value += _spare_term(trace, name, free[name])
    return jnp.asarray(value)


def _spare_term(trace: Trace, name: str, free: jax.Array) -> jax.Array | int:
    """A standard normal density for the coordinates that `obs_mask` makes and nothing reads.

    It gives a latent value even to the entries that are observed. Left flat, as in NumPyro, these
    would make the posterior improper, and no pair would meet.
    """
    stem = name.removesuffix("_unobserved")
    if stem == name or stem not in trace or f"{stem}_observed" not in trace:
        return 0
    site = trace[name]
    is_spare = runs.is_counted(trace[f"{stem}_observed"]["fn"]) & ~runs.is_counted(site["fn"])
    batch_ndim = jnp.ndim(site["value"]) - site["fn"].event_dim
    terms = jax.scipy.stats.norm.logpdf(free).sum(tuple(range(batch_ndim, jnp.ndim(free))))
    return jnp.sum(jnp.where(is_spare, terms, 0))


def _constrain(outline: Outline, model: BoundModel, position: Position) -> Position:
    return {
        name: site["value"]
        for name, site in outline.trace_at(model, position).items()
        if name in position or (site["type"] == "deterministic" and name not in outline.parents)
    }


def _observed_values(outline: Outline, model: BoundModel, position: Position) -> Position:
    observed = runs.observed_sites(outline.trace_at(model, position))
    return {name: site["value"] for name, site in observed.items()}


def _log_likelihood(outline: Outline, model: BoundModel, position: Position) -> Position:
    observed = runs.observed_sites(outline.trace_at(model, position))
    pointwise = {name: site["fn"].log_prob(site["value"]) for name, site in observed.items()}
    if any(name in outline.parents for name in observed):
        for name, value in enumeration().log_likelihood(outline, model, position).items():
            pointwise[name] = value.reshape(pointwise[name].shape)
    return pointwise


def _is_counted(outline: Outline, model: BoundModel, position: Position) -> Position:
    trace = outline.trace_at(model, position)
    scales = {name: trace[name]["scale"] for name in outline.masked}
    return {
        name: runs.is_counted(trace[name]["fn"]) & (scale is None or scale != 0)
        for name, scale in scales.items()
    }


@with_derivatives
def _terms(outline: Outline, model: BoundModel, position: Position) -> Position:
    """Each site's log probability, for messages that must name a site."""
    found = {}
    for name, site in outline.trace_at(model, position).items():
        if site["type"] == "sample":
            term = site["fn"].log_prob(site["value"])
            if name in outline.parents:
                # This run tries one value of the discrete sites, which may well be impossible.
                term = jnp.where(jnp.isneginf(term), 0, term)
            found[name] = jnp.sum(term)
    return found


def _explain(outline: Outline, model: BoundModel, position: Position) -> str | None:
    def outside(position: Position) -> Position:
        observed = runs.observed_sites(outline.trace_at(model, position))
        return {k: find_outside(site) for k, site in observed.items() if k not in outline.parents}

    for name, is_outside in jax.device_get(jax.jit(outside)(position)).items():
        if is_outside.any():
            return sites.outside_support(name, is_outside, MASK_REMEDY)
    return sites.explain_terms(functools.partial(_terms, outline, model), position)
