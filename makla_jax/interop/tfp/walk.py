"""The work behind `from_tfp`. Importing this module imports TensorFlow Probability.

The model is walked one component at a time. Its own `log_prob` would broadcast the components'
batch axes against each other, and so count a prior once for every observation.
"""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from tensorflow_probability.substrates.jax import distributions as tfd
from tensorflow_probability.substrates.jax.experimental.distributions import IncrementLogProb

from makla_jax.interop import sites
from makla_jax.interop.arguments import ModelError
from makla_jax.interop.fixed import FixedValues
from makla_jax.interop.sites import Position
from makla_jax.interop.starts import place_values, scatter
from makla_jax.interop.tfp.supports import Chart, chart, find_hidden, find_outside, unwrapped
from makla_jax.targets.target import Target

P = ParamSpec("P")
T = TypeVar("T")
# Chooses a latent component's unconstrained value, given its name, distribution and chart.
Place = Callable[[str, tfd.Distribution, Chart], ArrayLike]

# Bijectors share one cache in the whole process, so two threads must not trace models at once.
_CACHE_LOCK = threading.RLock()
# How far a start may be from the nearest point of its support, as a share of its size. It allows
# for a direction or a simplex that is written to three decimals.
_START_TOLERANCE = 1e-2


class _Site(NamedTuple):
    """One component at one position. Only a latent one has `unconstrained`."""

    role: Literal["latent", "observed", "deterministic", "factor"]
    distribution: tfd.Distribution
    value: Any
    unconstrained: Any = None
    log_jacobian: Any = 0.0
    excess: Any = 0.0


def _exclusive(fn: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(fn)
    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with _CACHE_LOCK:
            return fn(*args, **kwargs)

    return locked


def build_target(model: tfd.JointDistribution, pins: dict[str, Any]) -> Target:
    names = model._flat_resolve_names()
    if unknown := [name for name in pins if name not in names]:
        raise ValueError(
            f"The model has no component {sites.quoted(unknown)}. It has {sites.quoted(names)}."
        )
    for name, value in pins.items():
        if any(map(np.ma.is_masked, jax.tree.leaves(value))):
            raise sites.masked_array_error(name, "`tfd.Masked`")
        if any(np.asarray(leaf).dtype.kind not in "biuf" for leaf in jax.tree.leaves(value)):
            raise ValueError(f"`{name}` must hold only numbers. Give categories as integer codes.")
    observed: Position = {}

    shapes: dict[str, tuple[int, ...]] = {}

    @_exclusive
    def unconstrained() -> Position:
        walked = _walk(model, pins, lambda _, __, chart: jnp.zeros(chart.shape), observed)
        latent = {name: site for name, site in walked.items() if site.role == "latent"}
        shapes.update({name: jnp.shape(site.value) for name, site in latent.items()})
        return {name: site.unconstrained for name, site in latent.items()}

    origin = {name: np.zeros(x.shape, x.dtype) for name, x in jax.eval_shape(unconstrained).items()}
    if not origin:
        raise sites.no_latent_error()
    sites.require_coordinates(origin)
    return Target(
        logdensity_fn=Partial(functools.partial(_log_density, model), pins),
        initial_position=origin,
        constrain=Partial(functools.partial(_constrain, model), pins),
        log_likelihood=Partial(functools.partial(_pointwise, model), pins) if observed else None,
        observed_data={name: np.asarray(value) for name, value in observed.items()},
        explain=functools.partial(_explain, model, pins),
        draw_prior=Partial(functools.partial(_draw_prior, model), pins),
        unconstrain=functools.partial(
            place_values,
            shapes=shapes,
            origin=origin,
            invert=functools.partial(_invert_values, model, pins),
        ),
        is_counted=FixedValues(functools.partial(_is_counted, model, pins), origin),
        log_prior=Partial(functools.partial(_log_prior, model), pins),
        log_excess=functools.partial(_log_excess, model, pins, origin),
    )


@_exclusive
def _draw_prior(model: tfd.JointDistribution, pins: Position, rng_key: jax.Array) -> Position:
    keys = (jax.random.fold_in(rng_key, count) for count in itertools.count())

    def draw(name: str, distribution: tfd.Distribution, chart: Chart) -> jax.Array:
        key = next(keys)
        try:
            free = chart.inverse(jnp.copy(distribution.sample(seed=key)))
        # An improper prior has no sampler, and a user's own distribution may have a broken one.
        except Exception:
            return scatter(key, chart.shape, jnp.result_type(float))
        # A vague prior's draws can underflow onto the edge of the support.
        return jnp.where(jnp.isfinite(free), free, 0)

    walked = _walk(model, pins, draw)
    return {name: s.unconstrained for name, s in walked.items() if s.role == "latent"}


@_exclusive
def _invert_values(
    model: tfd.JointDistribution, pins: Position, values: Position, position: Position
) -> Position:
    def place(name: str, distribution: tfd.Distribution, chart: Chart) -> jax.Array:
        if name not in values:
            return position[name]
        value = _fresh(values[name], distribution.dtype)
        free = chart.inverse(value)
        is_outside = jnp.any(find_outside(distribution, value))
        if find_hidden(distribution) is None and free.size < value.size:
            # The inverse reads only some entries of a simplex or a matrix, and takes any others.
            error = jnp.abs(chart.forward(jnp.copy(free))[0] - value)
            is_outside |= jnp.max(error) > _START_TOLERANCE * jnp.max(jnp.abs(value))
        return jnp.where(is_outside, jnp.nan, free)

    walked = _walk(model, pins, place)
    return {name: walked[name].unconstrained for name in values}


@_exclusive
def _is_counted(model: tfd.JointDistribution, pins: Position, position: Position) -> Position:
    counted = {}
    for name, site in _walk(model, pins, _at(position)).items():
        if site.role == "observed":
            distribution = _elementwise(site.distribution)
            if (is_hidden := find_hidden(distribution)) is not None:
                event_axes = range(len(distribution.batch_shape), is_hidden.ndim)
                counted[name] = ~is_hidden.all(tuple(event_axes))
    return counted


def _log_excess(model: tfd.JointDistribution, pins: Position, origin: Position) -> float:
    @_exclusive
    def total(position: Position) -> Any:
        return sum(site.excess for site in _walk(model, pins, _at(position)).values())

    return float(jax.jit(total)(origin))


def _log_density(model: tfd.JointDistribution, pins: Position, position: Position) -> Any:
    return sum(_terms(model, pins, position).values())


def _log_prior(model: tfd.JointDistribution, pins: Position, position: Position) -> Any:
    return sum(term for name, term in _terms(model, pins, position).items() if name in position)


@_exclusive
def _terms(model: tfd.JointDistribution, pins: Position, position: Position) -> dict[str, Any]:
    terms = {}
    for name, site in _walk(model, pins, _at(position)).items():
        if site.role != "deterministic":
            terms[name] = jnp.sum(site.distribution.log_prob(site.value)) + site.log_jacobian
        if site.role == "observed":
            # Many of TFP's densities stay finite outside their support.
            is_outside = jnp.any(find_outside(site.distribution, site.value))
            terms[name] = jnp.where(is_outside, -jnp.inf, terms[name])
    return terms


@_exclusive
def _constrain(model: tfd.JointDistribution, pins: Position, position: Position) -> dict[str, Any]:
    walked = _walk(model, pins, _at(position))
    return {name: s.value for name, s in walked.items() if s.role in ("latent", "deterministic")}


@_exclusive
def _pointwise(model: tfd.JointDistribution, pins: Position, position: Position) -> dict[str, Any]:
    walked = _walk(model, pins, _at(position))
    return {
        name: _elementwise_log_prob(site.distribution, site.value)
        for name, site in walked.items()
        if site.role == "observed"
    }


def _explain(model: tfd.JointDistribution, pins: Position, position: Position) -> str | None:
    @_exclusive
    def outside(position: Position) -> dict[str, Any]:
        walked = _walk(model, pins, _at(position))
        return {
            k: find_outside(s.distribution, s.value)
            for k, s in walked.items()
            if s.role == "observed"
        }

    for name, is_outside in jax.device_get(jax.jit(outside)(position)).items():
        if is_outside.any():
            return sites.outside_support(name, is_outside, "mask them with `tfd.Masked`")
    return sites.explain_terms(functools.partial(_terms, model, pins), position)


def _at(position: Position) -> Place:
    return lambda name, _, __: position[name]


def _walk(
    model: tfd.JointDistribution, pins: Position, place: Place, observed: Position | None = None
) -> dict[str, _Site]:
    """Every component, the latent ones where `place` says. `observed` is filled with the data."""
    walked: dict[str, _Site] = {}

    def visit(name: str, distribution: tfd.Distribution, pin: Any) -> Any:
        if isinstance(distribution, tfd.JointDistribution):
            names = distribution._flat_resolve_names()
            parts = [None] * len(names) if pin is None else distribution._model_flatten(pin)
            values = visit_all(distribution, [f"{name}.{part}" for part in names], parts)
            return distribution._model_unflatten(values)
        if isinstance(distribution, IncrementLogProb):
            nothing = jnp.zeros((*distribution.batch_shape, 0))
            walked[name] = _Site("factor", distribution, nothing)
        elif not jax.tree_util.all_leaves([distribution.dtype]):
            raise ModelError(
                f"{name!r} has several parts but is not a JointDistribution. Make its parts "
                "components of the model, and transform them with `tfd.Deterministic`."
            )
        elif pin is None:
            walked[name] = _latent(name, distribution, place)
        else:
            walked[name] = _Site("observed", distribution, _as_value(pin, distribution))
            if observed is not None:
                observed[name] = pin
        return walked[name].value

    def visit_all(joint: Any, names: list[str], parts: Any) -> list[Any]:
        components = joint._model_coroutine()
        values: list[Any] = []
        for name, pin in zip(names, parts, strict=True):
            component = components.send(values[-1] if values else None)
            is_root = isinstance(component, tfd.JointDistribution.Root)
            values.append(visit(name, component.distribution if is_root else component, pin))
        return values

    names = model._flat_resolve_names()
    visit_all(model, names, [pins.get(name) for name in names])
    return walked


def _latent(name: str, distribution: tfd.Distribution, place: Place) -> _Site:
    if isinstance(unwrapped(distribution), tfd.Deterministic | tfd.VectorDeterministic):
        return _Site("deterministic", distribution, distribution.sample(seed=jax.random.key(0)))
    onto = chart(name, distribution)
    unconstrained = _fresh(place(name, distribution, onto), distribution.dtype)
    value, log_jacobian = onto.forward(unconstrained)
    return _Site("latent", distribution, value, unconstrained, log_jacobian, onto.excess)


def _as_value(pin: Any, distribution: tfd.Distribution) -> jax.Array:
    """Data in the distribution's dtype, unless that would round them to whole numbers."""
    is_float = jnp.issubdtype(distribution.dtype, jnp.floating)
    stays_float = not is_float and jnp.issubdtype(jnp.result_type(pin), jnp.floating)
    return _fresh(pin, jnp.result_type(pin) if stays_float else distribution.dtype)


def _fresh(value: Any, dtype: Any) -> jax.Array:
    # Bijectors cache by identity: the same array again would bring back another trace's result.
    return jnp.copy(jnp.asarray(value, jax.dtypes.canonicalize_dtype(dtype)))


def _elementwise_log_prob(distribution: tfd.Distribution, value: jax.Array) -> Any:
    """The log probability with independent axes as batch axes, where the values allow that."""
    shape = np.broadcast_shapes(value.shape, tuple(distribution.event_shape))
    return _elementwise(distribution).log_prob(jnp.broadcast_to(value, shape))


def _elementwise(distribution: tfd.Distribution) -> tfd.Distribution:
    while isinstance(distribution, tfd.Independent) or (
        isinstance(distribution, tfd.Sample) and not tuple(distribution.distribution.batch_shape)
    ):
        distribution = distribution.distribution
    return distribution
