"""Eight hierarchical posteriors from posteriordb, in NumPyro, as their authors wrote them."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import constraints

from benchmarks import data

# The total variation distance that a default bound allows.
_EPSILON = 0.01
_STANDARD_ERRORS = 4
# A run with few effective draws may not excuse its errors by that.
_LEAST_EFFECTIVE_SIZE = 1000


def eight_schools(y: Any, sigma: Any) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    with numpyro.plate("school", len(y)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def _radon(
    effects: Callable[..., Any], J: int, county_idx: Any, floor_measure: Any, log_radon: Any
) -> None:
    coefficients = []
    for name in ("alpha", "beta"):
        mean = numpyro.sample(f"mu_{name}", dist.Normal(0.0, 10.0))
        scale = numpyro.sample(f"sigma_{name}", dist.HalfNormal(1.0))
        with numpyro.plate("county", J):
            coefficients.append(effects(name, mean, scale)[county_idx - 1])
    sigma_y = numpyro.sample("sigma_y", dist.HalfNormal(1.0))
    expected = coefficients[0] + coefficients[1] * floor_measure
    numpyro.sample("log_radon", dist.Normal(expected, sigma_y), obs=log_radon)


def radon_centered(J: int, county_idx: Any, floor_measure: Any, log_radon: Any) -> None:
    def effects(name: str, mean: Any, scale: Any) -> Any:
        return numpyro.sample(name, dist.Normal(mean, scale))

    _radon(effects, J, county_idx, floor_measure, log_radon)


def radon_noncentered(J: int, county_idx: Any, floor_measure: Any, log_radon: Any) -> None:
    def effects(name: str, mean: Any, scale: Any) -> Any:
        return mean + scale * numpyro.sample(f"{name}_raw", dist.Normal(0.0, 1.0))

    _radon(effects, J, county_idx, floor_measure, log_radon)


def pilots(n_groups: int, n_scenarios: int, group_id: Any, scenario_id: Any, y: Any) -> None:
    expected = 0.0
    for name, count, index in (("a", n_groups, group_id), ("b", n_scenarios, scenario_id)):
        mean = numpyro.sample(f"mu_{name}", dist.Normal(0.0, 1.0))
        scale = numpyro.sample(f"sigma_{name}", dist.Uniform(0.0, 100.0))
        expected += numpyro.sample(name, dist.Normal(10 * mean, scale).expand([count]))[index - 1]
    sigma_y = numpyro.sample("sigma_y", dist.Uniform(0.0, 100.0))
    numpyro.sample("y", dist.Normal(expected, sigma_y), obs=y)


def poisson_glmm(year: Any, C: Any) -> None:
    limits = np.array([20.0, 10.0, 10.0, 10.0])
    beta = numpyro.sample("beta", dist.Uniform(-limits, limits))
    sigma = numpyro.sample("sigma", dist.Uniform(0.0, 5.0))
    eps = numpyro.sample("eps", dist.Normal(0.0, sigma).expand([len(year)]))
    log_rate = np.vander(year, 4, increasing=True) @ beta + eps
    numpyro.sample("C", dist.Poisson(jnp.exp(log_rate)), obs=C)


def item_response(y: Any) -> None:
    num_items, num_people = y.shape
    sigma_theta = numpyro.sample("sigma_theta", dist.HalfCauchy(2.0))
    sigma_a = numpyro.sample("sigma_a", dist.HalfCauchy(2.0))
    sigma_b = numpyro.sample("sigma_b", dist.HalfCauchy(2.0))
    mu_b = numpyro.sample("mu_b", dist.Normal(0.0, 5.0))
    theta = numpyro.sample("theta", dist.Normal(0.0, sigma_theta).expand([num_people]))
    log_a = numpyro.sample("log_a", dist.Normal(0.0, sigma_a).expand([num_items]))
    b = numpyro.sample("b", dist.Normal(mu_b, sigma_b).expand([num_items]))
    logits = jnp.exp(log_a)[:, None] * (theta - b[:, None])
    numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def lsat(response: Any, culm: Any) -> None:
    answers = np.repeat(response, np.diff(culm, prepend=0), axis=0)
    alpha = numpyro.sample("alpha", dist.Normal(0.0, 100.0).expand([answers.shape[1]]))
    theta = numpyro.sample("theta", dist.Normal(0.0, 1.0).expand([len(answers)]))
    beta = numpyro.sample("beta", dist.HalfNormal(100.0))
    numpyro.sample("r", dist.Bernoulli(logits=beta * theta[:, None] - alpha), obs=answers)


def _basis_function_gp(suffix: str, basis: Any, frequencies: Any) -> Any:
    amplitude = numpyro.sample(f"sdgp{suffix}", dist.ImproperUniform(constraints.positive, (), ()))
    numpyro.factor(f"sdgp{suffix}_prior", dist.StudentT(3.0, 0.0, 36.0).log_prob(amplitude))
    length = numpyro.sample(f"lscale{suffix}", dist.InverseGamma(1.124909, 0.0177))
    z = numpyro.sample(f"zgp{suffix}", dist.Normal(0.0, 1.0).expand([basis.shape[1]]))
    decay = jnp.exp(-((length * frequencies.ravel()) ** 2) / 4)
    return basis @ (amplitude * jnp.sqrt(np.sqrt(2 * np.pi) * length) * decay * z)


def motorcycle(Y: Any, Xgp_1: Any, slambda_1: Any, Xgp_sigma_1: Any, slambda_sigma_1: Any) -> None:
    mean = numpyro.sample("Intercept", dist.StudentT(3.0, -13.0, 36.0))
    mean += _basis_function_gp("_1", Xgp_1, slambda_1)
    log_scale = numpyro.sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0))
    log_scale += _basis_function_gp("_sigma_1", Xgp_sigma_1, slambda_sigma_1)
    numpyro.sample("Y", dist.Normal(mean, jnp.exp(log_scale)), obs=Y)


# A short name, to the model and its folder. Each argument is the data's field of that name.
MODELS: dict[str, tuple[Callable[..., None], str]] = {
    "eight_schools_centered": (eight_schools, "eight_schools-eight_schools_centered"),
    "radon_centered": (radon_centered, "radon_mn-radon_variable_intercept_slope_centered"),
    "radon_noncentered": (radon_noncentered, "radon_mn-radon_variable_intercept_slope_noncentered"),
    "pilots": (pilots, "pilots-pilots"),
    "glmm_poisson": (poisson_glmm, "GLMM_Poisson_data-GLMM_Poisson_model"),
    "irt_2pl": (item_response, "irt_2pl-irt_2pl"),
    "lsat": (lsat, "lsat_data-lsat_model"),
    "accel_gp": (motorcycle, "mcycle_gp-accel_gp"),
}
NAMES = tuple(MODELS)


class Shares(NamedTuple):
    """How far the shares of draws below a reference's quantiles lie from their levels.

    Attributes:
        error: The largest difference between a share and its level.
        excess: The largest ratio of such a difference to its tolerance.
        worst: The parameter and level with that ratio.
    """

    error: float
    excess: float
    worst: str

    @property
    def matches(self) -> bool:
        return self.excess <= 1


def compare_shares(draws: Mapping[str, Any], reference: Mapping[str, Any]) -> Shares:
    """Set (chain, draw, ...) draws against a reference's `levels` and `parameters`.

    A share's tolerance is 0.01 plus four standard errors, from both effective sizes.
    """
    levels = np.array(reference["levels"])
    errors, ratios, labels = [], [], []
    for parameter, summary in reference["parameters"].items():
        is_below = data.select(draws, parameter)[..., None] < np.array(summary["quantiles"])
        with np.errstate(all="ignore"):
            size = np.fmax(effective_sample_size(is_below.astype(float)), _LEAST_EFFECTIVE_SIZE)
        variance = levels * (1 - levels) * (1 / np.array(summary["ess"]) + 1 / size)
        error = np.abs(is_below.mean(axis=(0, 1)) - levels)
        errors.extend(error)
        ratios.extend(error / (_EPSILON + _STANDARD_ERRORS * np.sqrt(variance)))
        labels.extend(f"{parameter} at {level:g}" for level in levels)
    return Shares(float(max(errors)), float(max(ratios)), labels[np.argmax(ratios)])


@dataclasses.dataclass(frozen=True)
class FieldModel:
    """A model, the keyword arguments that hold its data, and its reference quantiles."""

    name: str
    model: Callable[..., None]
    kwargs: dict[str, Any]
    reference: Mapping[str, Any]

    def compare(self, draws: Mapping[str, Any]) -> Shares:
        """The worst errors in the shares of (chain, draw, ...) draws, given by site."""
        return compare_shares(draws, self.reference)


def load(name: str) -> FieldModel:
    """The model with one of the `NAMES`."""
    return load_from("field", MODELS, name)


def load_from(
    collection: str, models: Mapping[str, tuple[Callable[..., None], str]], name: str
) -> FieldModel:
    """One of the `models`, with its data from that folder of the reference data."""
    if name not in models:
        raise ValueError(f"`name` must be one of {', '.join(models)}, not {name!r}.")
    model, folder = models[name]
    fields = data.read_json(collection, folder, "data.json")
    kwargs = {
        field: np.array(fields[field]) if isinstance(fields[field], list) else fields[field]
        for field in inspect.signature(model).parameters
    }
    return FieldModel(name, model, kwargs, data.read_json(collection, folder, "reference.json"))
