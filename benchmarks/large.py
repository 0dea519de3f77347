"""Seven large or structured posteriors, in NumPyro, parameterised as people write them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from benchmarks import field


def _flat(name: str, *shape: int) -> Any:
    return numpyro.sample(name, dist.ImproperUniform(constraints.real, (), shape))


def volatility(y: Any) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    phi = 2 * numpyro.sample("persistence", dist.Beta(20.0, 1.5)) - 1
    h = _flat("h", len(y))
    numpyro.factor("first", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
    numpyro.factor("steps", dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum())
    numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y)


def drifting_counts(y: Any) -> None:
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    start = numpyro.sample("start", dist.Normal(0.0, 5.0))
    level = numpyro.sample("level", dist.GaussianRandomWalk(sigma, len(y)))
    numpyro.sample("y", dist.Poisson(jnp.exp(start + level)), obs=y)


def capture_recapture(y: Any) -> None:
    omega = numpyro.sample("omega", dist.Uniform(0.0, 1.0))
    mean_p = numpyro.sample("mean_p", dist.Uniform(0.0, 1.0).expand([y.shape[1]]))
    sigma = numpyro.sample("sigma", dist.Uniform(0.0, 5.0))
    eps_raw = numpyro.sample("eps_raw", dist.Normal(0.0, 1.0).expand([len(y)]))
    logits = jax.scipy.special.logit(mean_p) + sigma * eps_raw[:, None]
    present = jnp.log(omega) + dist.Bernoulli(logits=logits).log_prob(y).sum(axis=1)
    either = jnp.logaddexp(present, jnp.log1p(-omega))
    numpyro.factor("y", jnp.where(y.any(axis=1), present, either).sum())


def bym2(node1: Any, node2: Any, y: Any, E: Any, scaling_factor: float) -> None:
    beta0 = numpyro.sample("beta0", dist.Normal(0.0, 1.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    rho = numpyro.sample("rho", dist.Beta(0.5, 0.5))
    theta = numpyro.sample("theta", dist.Normal(0.0, 1.0).expand([len(y)]))
    phi = _flat("phi", len(y))
    numpyro.factor("neighbours", -jnp.sum((phi[node1 - 1] - phi[node2 - 1]) ** 2) / 2)
    numpyro.factor("sum_to_zero", -((phi.sum() / (0.001 * len(y))) ** 2) / 2)
    effect = jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / scaling_factor) * phi
    numpyro.sample("y", dist.Poisson(E * jnp.exp(beta0 + sigma * effect)), obs=y)


def prophet(
    t: Any, y: Any, t_change: Any, X: Any, sigmas: Any, tau: float, s_a: Any, s_m: Any
) -> None:
    k, m = (numpyro.sample(name, dist.Normal(0.0, 5.0)) for name in "km")
    delta = numpyro.sample("delta", dist.Laplace(0.0, tau).expand([len(t_change)]))
    beta = numpyro.sample("beta", dist.Normal(0.0, sigmas))
    sigma_obs = numpyro.sample("sigma_obs", dist.HalfNormal(0.5))
    trend = m + k * t + np.maximum(t[:, None] - t_change, 0) @ delta
    expected = trend * (1 + X @ (beta * s_m)) + X @ (beta * s_a)
    numpyro.sample("y", dist.Normal(expected, sigma_obs), obs=y)


def _spline(suffix: str, linear: Any, basis: Any) -> Any:
    sds = numpyro.sample(f"sds{suffix}_1_1", dist.ImproperUniform(constraints.positive, (), ()))
    numpyro.factor(f"sds{suffix}_prior", dist.StudentT(3.0, 0.0, 36.0).log_prob(sds))
    zs = numpyro.sample(f"zs{suffix}_1_1", dist.Normal(0.0, 1.0).expand([basis.shape[1]]))
    return linear @ _flat(f"bs{suffix}", linear.shape[1]) + basis @ (sds * zs)


def splines(Y: Any, Xs: Any, Zs_1_1: Any, Xs_sigma: Any, Zs_sigma_1_1: Any) -> None:
    mean = numpyro.sample("Intercept", dist.StudentT(3.0, -13.0, 36.0)) + _spline("", Xs, Zs_1_1)
    log_scale = numpyro.sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0))
    log_scale += _spline("_sigma", Xs_sigma, Zs_sigma_1_1)
    numpyro.sample("Y", dist.Normal(mean, jnp.exp(log_scale)), obs=Y)


# A short name, to the model and its folder. Each argument is the data's field of that name.
MODELS: dict[str, tuple[Callable[..., None], str]] = {
    "volatility": (volatility, "simulated-volatility"),
    "drifting_counts": (drifting_counts, "simulated-drifting_counts"),
    "radon_all": (field.radon_centered, "radon_all-radon_variable_intercept_slope_centered"),
    "capture_recapture": (capture_recapture, "Mth_data-Mth_model"),
    "bym2": (bym2, "traffic_accident_nyc-bym2_offset_only"),
    "prophet": (prophet, "rstan_downloads-prophet"),
    "accel_splines": (splines, "mcycle_splines-accel_splines"),
}
NAMES = tuple(MODELS)


def load(name: str) -> field.FieldModel:
    """The model with one of the `NAMES`."""
    return field.load_from("large", MODELS, name)
