"""`sample_pymc`: a call shaped like `pm.sample` and like Bambi's `model.fit`."""

import dataclasses
import inspect
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.api.extend import extend
from makla_jax.api.sample import sample
from makla_jax.base.checks import ConvergenceWarning, check_count, warn
from makla_jax.base.optional import require
from makla_jax.base.precision import float_mode
from makla_jax.interop.pymc.bambi import bambi_target
from makla_jax.interop.pymc.model import from_pymc
from makla_jax.interop.sites import quoted
from makla_jax.report.pooling import pool
from makla_jax.report.result import Result
from makla_jax.targets.target import Target

# The arguments of `pm.sample` and `model.fit` that tune NUTS, or that say where and how it runs.
_UNUSED = frozenset(
    """backend blas_cores callback compile_kwargs compute_convergence_checks cores
    discard_tuned_samples inference_method init jitter_max_retries keep_warning_stat max_treedepth
    mp_ctx n_init nuts nuts_sampler nuts_sampler_kwargs progressbar_theme step target_accept trace
    tune""".split()  # noqa: SIM905
)
# The arguments of `sample` that this call sets itself.
_TAKEN = frozenset(
    {"rng_key", "logdensity_fn", "initial_position", "initial_values", "sites", "progress"}
)
_IDATA_KWARGS = ("log_likelihood", "log_prior", "coords", "dims", "include_transformed")


def sample_pymc(
    draws: int = 1000,
    chains: int | None = 4,
    random_seed: Any = None,
    model: Any = None,
    progressbar: bool | str = True,
    *,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    quiet: bool = False,
    return_inferencedata: bool = True,
    omit_offsets: bool = True,
    include_response_params: bool = False,
    dtype: Any = None,
    **options: Any,
) -> Any:
    """Stand in for `pm.sample`, or for Bambi's `model.fit`.

    It runs `sample`, pools the chains as `Result.to_arviz` does, and thins or extends them to the
    size that was asked for. Only a run that is stopped early returns fewer draws.

    Args:
        draws: The draws of each chain that is returned.
        chains: The chains that are returned. Many more run.
        random_seed: An integer, a sequence of them, a NumPy generator or a JAX key. By default,
            each call has new random numbers.
        model: A `pymc.Model` or a `bambi.Model`. Inside a `with model:` block it may be left out.
        progressbar: Whether to show progress.
        initvals: Starts for any of the free variables, or a list of such dicts.
        var_names: The variables to keep. By default, all.
        idata_kwargs: Any of `log_likelihood`, `log_prior`, `coords`, `dims` and
            `include_transformed`, as for `pm.to_inference_data`.
        quiet: Whether to leave out the progress bar, and the notice of unused arguments.
        return_inferencedata: It must be true.
        omit_offsets: As for Bambi's `model.fit`.
        include_response_params: As for Bambi's `model.fit`.
        dtype: As for `from_pymc`.
        **options: Arguments of `sample`, such as `epsilon` or `checkpoint`. Those of `pm.sample`
            that mean nothing here, such as `tune`, are ignored with a warning.

    Returns:
        An `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x. Its attributes `bound`,
        `mixing_time` and `problems` are as from `Result.to_arviz`.

    Examples:
        >>> import pymc as pm, makla_jax as mj
        >>> with pm.Model():
        ...     mean = pm.Normal("mean")
        ...     data = mj.sample_pymc(500, random_seed=0, progressbar=False)
        >>> data.posterior["mean"].shape, data.attrs["mixing_time"] < 100
        ((4, 500), True)
    """
    pymc = require("pymc", "pymc")
    if hasattr(draws, "free_RVs") or _is_bambi(draws):
        raise ValueError("The first argument is `draws`. Pass the model as `model=model`.")
    draws = check_count("draws", draws)
    chains = 4 if chains is None else check_count("chains", chains)
    if not return_inferencedata:
        raise ValueError(
            "`return_inferencedata` must be true, since there is no MultiTrace. For plain arrays, "
            "use `sample(rng_key, from_pymc(model)).draws`."
        )
    extras = dict(idata_kwargs or {})
    ignored = [f"idata_kwargs[{name!r}]" for name in extras if name not in _IDATA_KWARGS]
    options = _read_options(options, chains, ignored)
    bambi_model = model if _is_bambi(model) else None
    if bambi_model is not None:
        if not hasattr(model, "compute_log_prior") and extras.pop("log_prior", None):
            ignored.append("idata_kwargs['log_prior']")
        target, model = bambi_target(model, dtype, omit_offsets), model.backend.model
    else:
        target, model = from_pymc(model, dtype=dtype), pymc.modelcontext(model)
    target = dataclasses.replace(
        target,
        dims={**target.dims, **(extras.get("dims") or {})},
        coords={**target.coords, **(extras.get("coords") or {})},
    )
    options |= _read_starts(initvals, model, target, ignored)
    if ignored and not quiet:
        warnings.warn(
            f"sample_pymc ignores {', '.join(ignored)}, for which it has no use.", stacklevel=2
        )

    options |= {"sites": var_names, "progress": bool(progressbar) and not quiet}
    result = _draw_enough(_as_seed(random_seed), target, chains * draws, options)
    result = pool(result, chains, draws)
    if extras.get("include_transformed"):
        result = dataclasses.replace(result, draws=_with_transformed(result, model))
    data = _to_arviz(result, extras.get("log_likelihood", False))
    if wanted := extras.get("log_prior"):
        if bambi_model is not None:
            bambi_model.compute_log_prior(data)
        else:
            names = None if wanted is True else wanted
            pymc.stats.compute_log_prior(data, var_names=names, model=model, progressbar=False)
    if bambi_model is not None and include_response_params:
        bambi_model.predict(data)
    return data


def _is_bambi(model: object) -> bool:
    # Whoever has a Bambi model has imported Bambi.
    return isinstance(model, getattr(sys.modules.get("bambi"), "Model", ()))


def _read_options(options: Mapping[str, Any], chains: int, ignored: list[str]) -> dict[str, Any]:
    """The options that are for `sample`. The names of the others are added to `ignored`."""
    parameters = inspect.signature(sample).parameters
    known = parameters.keys() - _TAKEN
    if unknown := [name for name in options if name not in known | _UNUSED]:
        raise TypeError(
            f"sample_pymc takes no {quoted(unknown)}. Beside the arguments of `pm.sample`, it "
            f"takes {quoted(sorted(known))}."
        )
    ignored += [f"`{name}`" for name in options if name in _UNUSED]
    kept = {name: value for name, value in options.items() if name in known}
    num_chains = check_count("num_chains", kept.get("num_chains", parameters["num_chains"].default))
    return kept | {"num_chains": max(num_chains, chains)}


def _as_seed(random_seed: Any) -> Any:
    if isinstance(random_seed, jax.Array):
        return random_seed
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    try:
        return int(np.random.default_rng(random_seed).integers(2**31))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`random_seed` must be None, a whole number of at least 0, a sequence of those, a "
            f"NumPy generator or a JAX key, not {random_seed!r}."
        ) from error


def _read_starts(initvals: Any, model: Any, target: Target, ignored: list[str]) -> dict[str, Any]:
    """`initvals` as an argument of `sample`."""
    points = [initvals] if isinstance(initvals, Mapping | None) else initvals
    if not (isinstance(points, Sequence) and all(isinstance(x, Mapping | None) for x in points)):
        raise ValueError(
            "`initvals` must be a dict from variables to values, or a list of those, "
            f"not {initvals!r}."
        )
    with float_mode(target.dtype):
        values = [_in_own_terms(point or {}, model, target, ignored) for point in points]
        if not any(values):
            return {}
        if len(values) == 1:
            return {"initial_values": values[0]}
        assert target.unconstrain is not None
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *map(target.unconstrain, values))

    def pick(rng_key: jax.Array) -> dict[str, jax.Array]:
        row = jax.random.randint(rng_key, (), 0, len(values))
        return {name: jnp.asarray(rows.copy())[row] for name, rows in stacked.items()}

    return {"initial_position": pick}


def _in_own_terms(
    point: Mapping[Any, Any], model: Any, target: Target, ignored: list[str]
) -> dict[str, Any]:
    """PyMC also takes variables for names, transformed values, and names of strategies."""
    assert target.constrain is not None
    assert target.unconstrain is not None
    named = {getattr(key, "name", key): value for key, value in point.items()}
    # A fit's own point has deterministics too, which PyMC passes over.
    skipped = {variable.name for variable in model.deterministics}
    ignored += [f"initvals[{name!r}]" for name, value in named.items() if isinstance(value, str)]
    values = {k: x for k, x in named.items() if k not in skipped and not isinstance(x, str)}
    owners = {model.rvs_to_values[rv].name: rv.name for rv in model.free_RVs}
    transformed = {
        name: values.pop(name) for name in list(values) if owners.get(name, name) != name
    }
    if not transformed:
        return values
    position = target.unconstrain(values)
    for name, value in transformed.items():
        if np.shape(value) == position[name].shape:
            position[name] = np.asarray(value, position[name].dtype)
        else:
            # An angle is its own transformed value. Any other shape is refused in due course.
            values[owners[name]] = value
    sites = jax.device_get(jax.jit(target.constrain)(position))
    return {owners[name]: sites[owners[name]] for name in transformed} | values


def _draw_enough(seed: Any, target: Target, count: int, options: Mapping[str, Any]) -> Result:
    """A run of at least the default length, which the checks and the effective size need."""
    result = sample(seed, target, **options)
    if not result.num_draws:
        raise RuntimeError("The run was stopped before its first draw, so it has none to return.")
    missing = -(-count // result.num_chains) - result.num_draws
    if missing <= 0 or result.is_partial:
        return result
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        longer = extend(
            seed, result, missing, devices=options.get("devices"), progress=options["progress"]
        )
    for problem in longer.problems:
        if problem not in result.problems:
            warn(problem.message)
    return longer


def _with_transformed(result: Result, model: Any) -> dict[str, np.ndarray]:
    sites = dict(result.draws)
    for rv in model.free_RVs:
        name = model.rvs_to_values[rv].name
        if name != rv.name and rv.name in sites:
            # A position holds an angle as a point of the plane, and PyMC as the angle itself.
            is_angle = name.endswith("_circular__")
            sites[name] = sites[rv.name] if is_angle else result.positions[name]
    return sites


def _to_arviz(result: Result, log_likelihood: bool | Sequence[str]) -> Any:
    """With the pointwise log likelihood of all the observed variables, some, or none."""
    target = result.target
    assert target is not None
    if target.log_likelihood is None or not log_likelihood:
        return result.to_arviz()
    if not isinstance(log_likelihood, bool | int):
        names = [log_likelihood] if isinstance(log_likelihood, str) else list(log_likelihood)
        pointwise = target.log_likelihood

        def chosen(position: Any) -> dict[str, jax.Array]:
            return {name: term for name, term in pointwise(position).items() if name in names}

        result = dataclasses.replace(
            result, target=dataclasses.replace(target, log_likelihood=chosen)
        )
    return result.to_arviz(log_likelihood=True)
