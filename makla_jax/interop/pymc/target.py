"""A PyMC model's `Target`. Import this module through `loading.load_translator`."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pymc
from jax.typing import DTypeLike
from pymc.backends.arviz import find_constants, find_observations
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Cast

from makla_jax.base.precision import check_float_dtype, float_mode
from makla_jax.interop import sites
from makla_jax.interop.arguments import ModelError
from makla_jax.interop.derivatives import require_gradient
from makla_jax.interop.pymc.angles import Angles
from makla_jax.interop.pymc.improper import improper_priors
from makla_jax.interop.pymc.prior import Prior
from makla_jax.interop.pymc.snapshot import Snapshot, using_pytensor
from makla_jax.interop.pymc.starts import Starts
from makla_jax.interop.pymc.translation import Translation
from makla_jax.targets.target import Target

Data = TypeVar("Data", bound=Mapping)


def build_target(
    model: pymc.Model, dtype: DTypeLike | None = None, unreported: Collection[str] = ()
) -> Target:
    """See `from_pymc`. The draws leave out the deterministics that are `unreported`."""
    _check_variables(model)
    # An accelerator is many times slower in float64, or lacks it, so there JAX's mode decides.
    is_double = any(value.dtype == "float64" for value in model.value_vars)
    if dtype is None and is_double and jax.default_backend() == "cpu":
        dtype = np.float64
    with float_mode(None if dtype is None else check_float_dtype(dtype)):
        return _translate(model, dtype, unreported)


def _translate(model: pymc.Model, dtype: DTypeLike | None, unreported: Collection[str]) -> Target:
    with using_pytensor():
        snapshot = Snapshot(model)
        factors = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        terms = _log_probs(model, factors)
        reported = [*model.free_RVs, *(x for x in model.deterministics if x.name not in unreported)]
        site_values = Translation(snapshot, _by_name(reported, snapshot.of_values(reported)))
        log_probs = Translation(snapshot, {name: term.sum() for name, term in terms.items()})
        pointwise = Translation(snapshot, {rv.name: terms[rv.name] for rv in model.observed_RVs})
        point = model.initial_point(random_seed=0)
        observed = {name: np.array(value) for name, value in find_observations(model).items()}
        constants = {name: np.array(value) for name, value in find_constants(model).items()}
    start = {value.name: _as_start(point[value.name], value) for value in snapshot.value_vars}
    sites.require_coordinates(start)
    angles = Angles(snapshot, start)
    origin = angles.position(start)
    constrain, totals = angles.before(site_values), angles.before(log_probs)
    # An operation with no JAX form or no derivative should fail now, not during the run.
    drawn = jax.eval_shape(constrain, origin)
    require_gradient(totals, origin)
    shapes = {rv.name: drawn[rv.name].shape for rv in snapshot.free_rvs}

    def log_prior(position: sites.Position) -> jax.Array:
        own = totals(position)
        return jnp.asarray(sum(own[name] for name in shapes) + angles.log_term(position))

    return Target(
        logdensity_fn=lambda position: sum(totals(position).values()) + angles.log_term(position),
        initial_position=origin,
        constrain=constrain,
        log_likelihood=angles.before(pointwise) if model.observed_RVs else None,
        observed_data=observed,
        constant_data=constants,
        dims={
            name: [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(axes)]
            for name, axes in model.named_vars_to_dims.items()
        },
        coords={axis: list(labels) for axis, labels in model.coords.items() if labels is not None},
        finish_arviz=functools.partial(_label_as_pymc_does, _mixed_labels(model)),
        explain=functools.partial(sites.explain_terms, totals),
        draw_prior=Prior(snapshot, start, angles),
        unconstrain=Starts(snapshot, start, angles, shapes, log_probs),
        dtype=dtype,
        improper_priors=improper_priors(snapshot),
        log_prior=log_prior if len(factors) > len(shapes) else None,
    )


def _log_probs(model: pymc.Model, factors: Sequence[Variable]) -> dict[str, Variable]:
    try:
        return _by_name(factors, model.logp(factors, sum=False))
    # A missing log CDF, a user's function and a mismatched library each fail in their own way.
    except Exception as error:
        names = [rv.name for rv in model.basic_RVs if not _has_log_prob(rv)]
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ModelError(
            f"PyMC itself cannot find the log probability of {sites.quoted(names) or 'this model'} "
            f"({cause}), so `model.logp()` fails too. A censored or truncated distribution needs a "
            "log CDF, and a marginalised model needs a pymc-extras that suits this PyMC."
        ) from error


def _has_log_prob(rv: Variable) -> bool:
    try:
        pymc.logp(rv, rv.type(), warn_rvs=False)
    except Exception:
        return False
    return True


def _mixed_labels(model: pymc.Model) -> dict[str, np.ndarray]:
    """The labels that mix text with numbers, as the text that PyMC makes of them."""
    return {
        axis: text
        for axis, labels in model.coords.items()
        if labels is not None
        and 0 < sum(isinstance(label, str) for label in labels) < len(labels)
        and all(map(np.isscalar, labels))
        and (text := np.array(labels)).dtype.kind == "U"
    }


def _label_as_pymc_does(labels: Mapping[str, np.ndarray], data: Data) -> Data:
    """PyMC would take other labels for new ones, and predict from the prior along their axis."""
    for group in data:
        coords = data[group].coords
        coords.update({axis: text for axis, text in labels.items() if axis in coords})
    return data


def _check_variables(model: pymc.Model) -> None:
    if not model.free_RVs:
        raise sites.no_latent_error()
    discrete = set(model.discrete_value_vars)
    if names := [rv.name for rv in model.free_RVs if model.rvs_to_values[rv] in discrete]:
        raise sites.discrete_error(
            names, "with `pm.Mixture`, or with `marginalize` from the package pymc-extras"
        )
    for rv in model.observed_RVs:
        _check_whole_numbers(rv.name, model.rvs_to_values[rv])


def _check_whole_numbers(name: str, value: Variable) -> None:
    """Refuse fractions and NaN in `pm.Data` that PyMC would silently cast to counts."""
    operation = getattr(value.owner.op, "scalar_op", None) if value.owner else None
    if isinstance(operation, Cast) and np.dtype(value.dtype).kind in "iu":
        (source,) = value.owner.inputs
        if isinstance(source, SharedVariable):
            data = source.get_value()
            if np.any(is_outside := data != np.round(data)):
                raise ModelError(sites.outside_support(name, is_outside, "leave them out"))


def _by_name(variables: Sequence[Variable], expressions: Sequence[Variable]) -> dict[str, Variable]:
    return {x.name: expression for x, expression in zip(variables, expressions, strict=True)}


def _as_start(value: np.ndarray, variable: Variable) -> np.ndarray:
    return np.where(np.isfinite(value), value, 0).astype(variable.dtype)
