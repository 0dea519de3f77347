"""Hierarchical models as people write them, each with an independent answer.

Run `python -m benchmarks.hierarchies [NAME ...]` for the table in docs/hierarchical.md. The
simulated models' answers come from NumPyro's NUTS on a non-centred form, with short steps.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import makla_jax as mj
from benchmarks import data, field, gym, large
from benchmarks.problem import compare_moments

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_REFERENCE_DRAWS = 10_000
# Against moments alone, draws match if every mean is within this many standard deviations.
_LARGEST_MEAN_ERROR = 0.1


class Case(NamedTuple):
    """A target, and the worst error of its draws as a share of what is tolerated."""

    target: mj.Target
    excess: Callable[[Any], float]


def _effects(is_centred: bool, name: str, mean: Any, scale: Any, count: int) -> Any:
    if is_centred:
        return numpyro.sample(name, dist.Normal(mean, scale).expand([count]))
    raw = numpyro.sample(f"{name}_raw", dist.Normal().expand([count]))
    return numpyro.deterministic(name, mean + scale * raw)


def binomial_groups(is_centred: bool) -> None:
    generator = np.random.default_rng(1)
    trials = generator.integers(5, 60, 20)
    successes = generator.binomial(trials, 1 / (1 + np.exp(generator.normal(1.5, 0.4, 20))))
    mu, tau = numpyro.sample("mu", dist.Normal(0, 2.5)), numpyro.sample("tau", dist.Exponential(1))
    logits = _effects(is_centred, "logit", mu, tau, 20)
    numpyro.sample("y", dist.Binomial(trials, logits=logits), obs=successes)


def poisson_groups(is_centred: bool) -> None:
    generator = np.random.default_rng(2)
    group, x = generator.integers(25, size=100), generator.normal(size=100)
    counts = generator.poisson(np.exp(generator.normal(0.2, 0.3, 25)[group] + 0.3 * x))
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(1))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    rates = jnp.exp(_effects(is_centred, "level", mu, tau, 25)[group] + slope * x)
    numpyro.sample("y", dist.Poisson(rates), obs=counts)


def correlated_slopes(is_centred: bool) -> None:
    generator = np.random.default_rng(3)
    group, x = np.repeat(np.arange(15), 8), generator.normal(size=120)
    truth = generator.multivariate_normal([1, -0.5], [[1, 0.2], [0.2, 0.16]], 15)[group]
    y = truth[:, 0] + truth[:, 1] * x + generator.normal(size=120)
    mu = numpyro.sample("mu", dist.Normal(0, 5).expand([2]))
    tau = numpyro.sample("tau", dist.Exponential(1).expand([2]))
    factor = tau[:, None] * numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    if is_centred:
        b = numpyro.sample("b", dist.MultivariateNormal(mu, scale_tril=factor).expand([15]))
    else:
        raw = numpyro.sample("b_raw", dist.Normal().expand([15, 2]))
        b = numpyro.deterministic("b", mu + raw @ factor.T)
    sigma = numpyro.sample("sigma", dist.Exponential(1))
    numpyro.sample("y", dist.Normal(b[group, 0] + b[group, 1] * x, sigma), obs=y)


def crossed_effects(is_centred: bool) -> None:
    generator = np.random.default_rng(4)
    row, column = np.divmod(np.arange(160), 8)
    logits = generator.normal(0, 0.8, 20)[row] + generator.normal(0, 0.3, 8)[column]
    y = generator.binomial(1, 1 / (1 + np.exp(-0.4 - logits)))
    total = numpyro.sample("intercept", dist.Normal(0, 2.5))
    for name, index, count in (("subject", row, 20), ("item", column, 8)):
        scale = numpyro.sample(f"sigma_{name}", dist.HalfNormal(1.5))
        total += _effects(is_centred, name, 0.0, scale, count)[index]
    numpyro.sample("y", dist.Bernoulli(logits=total), obs=y)


def nested_effects(is_centred: bool) -> None:
    generator = np.random.default_rng(5)
    school, room = np.repeat(np.arange(8), 3), np.repeat(np.arange(24), 4)
    y = generator.normal(generator.normal(generator.normal(2, 0.5, 8)[school], 0.3)[room], 1)
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    sigma_school, sigma_room, sigma = (
        numpyro.sample(name, dist.HalfNormal(2)) for name in ("sigma_school", "sigma_room", "sigma")
    )
    schools = _effects(is_centred, "school", mu, sigma_school, 8)
    rooms = _effects(is_centred, "room", schools[school], sigma_room, 24)
    numpyro.sample("y", dist.Normal(rooms[room], sigma), obs=y)


def horseshoe(is_centred: bool) -> None:
    generator = np.random.default_rng(6)
    x = generator.normal(size=(60, 12))
    y = x[:, :3] @ [1.5, -1, 0.4] + generator.normal(size=60)
    tau = numpyro.sample("tau", dist.HalfCauchy(0.3))
    local = numpyro.sample("local", dist.HalfCauchy(1).expand([12]))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    beta = _effects(is_centred, "beta", 0.0, tau * local, 12)
    numpyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def random_walk(is_centred: bool) -> None:
    generator = np.random.default_rng(7)
    y = generator.normal(np.cumsum(generator.normal(0, 0.15, 60)), 1)
    step = numpyro.sample("step", dist.HalfNormal(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    if is_centred:
        level = numpyro.sample("level", dist.GaussianRandomWalk(step, 60))
    else:
        raw = numpyro.sample("level_raw", dist.Normal().expand([60]))
        level = numpyro.deterministic("level", step * jnp.cumsum(raw))
    numpyro.sample("y", dist.Normal(level, sigma), obs=y)


@functools.cache
def nuts_reference(model: Callable[[bool], None]) -> dict[str, Any]:
    """Quantiles of the non-centred form, in the format of the field models' references."""
    kernel = NUTS(model, target_accept_prob=0.95)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=_REFERENCE_DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(0), False)
    parameters = {}
    for site, draws in mcmc.get_samples().items():
        for index in np.ndindex(draws.shape[1:]):
            values = np.asarray(draws)[(slice(None), *index)]
            if site.endswith("_raw") or np.ptp(values) < 1e-9:
                continue
            quantiles = np.quantile(values, _LEVELS)
            sizes = effective_sample_size((values[None, :, None] < quantiles).astype(float))
            name = f"{site}[{','.join(str(place + 1) for place in index)}]"
            parameters[name] = {"quantiles": quantiles, "ess": sizes}
    return {"levels": _LEVELS, "parameters": parameters}


def _simulated(model: Callable[[bool], None]) -> Case:
    return Case(
        mj.from_numpyro(model, True),
        lambda draws: field.compare_shares(draws, nuts_reference(model)).excess,
    )


def _funnel(dimension: int) -> Case:
    """Neal's, as one flat vector, with the log variance somewhere inside."""
    place, levels = dimension // 3, (0.01, *_LEVELS, 0.99)

    def logdensity(x: jax.Array) -> jax.Array:
        squares = jnp.sum(jnp.where(jnp.arange(dimension) == place, 0, x) ** 2)
        return -(x[place] ** 2 / 9 + squares * jnp.exp(-x[place]) + (dimension - 1) * x[place]) / 2

    exact = {"quantiles": 3 * scipy.stats.norm.ppf(levels), "ess": np.inf}
    reference = {"levels": levels, "parameters": {f"x[{place + 1}]": exact}}
    return Case(
        mj.Target(logdensity, jnp.zeros(dimension)),
        lambda draws: field.compare_shares({"x": draws}, reference).excess,
    )


def _by_means(target: mj.Target, compare: Callable[[Mapping[str, Any]], data.Errors]) -> Case:
    return Case(target, lambda draws: compare(draws).mean_error / _LARGEST_MEAN_ERROR)


def _sparse_german_credit() -> Case:
    """The Gym's model and its true moments. Its own loader would download the data."""
    from inference_gym.targets.ground_truth import (
        german_credit_numeric_sparse_logistic_regression as truth,
    )

    table = data.read_table("german_credit", "numeric.csv")
    x = (table[:, :-1] - table[:, :-1].mean(axis=0)) / table[:, :-1].std(axis=0)
    x = np.column_stack([x, np.ones(len(x))])

    def model() -> None:
        scale = numpyro.sample("global_scale", dist.Gamma(0.5, 0.5))
        scale *= numpyro.sample("local_scales", dist.Gamma(0.5, 0.5).expand([x.shape[1]]))
        weights = scale * numpyro.sample("unscaled_weights", dist.Normal().expand([x.shape[1]]))
        numpyro.sample("y", dist.Bernoulli(logits=x @ weights), obs=table[:, -1])

    moments = {
        site: tuple(
            getattr(truth, f"IDENTITY_{site.upper()}_{moment}")
            for moment in ("MEAN", "STANDARD_DEVIATION")
        )
        for site in ("global_scale", "local_scales", "unscaled_weights")
    }
    return _by_means(mj.from_numpyro(model), functools.partial(compare_moments, moments))


def _field(name: str) -> Case:
    model = large.load(name) if name in large.NAMES else field.load(name)
    return Case(
        mj.from_numpyro(model.model, **model.kwargs), lambda draws: model.compare(draws).excess
    )


def _gym(name: str) -> Case:
    problem = gym.load(name)
    return _by_means(problem.target, problem.compare)


_SIMULATED = (
    binomial_groups,
    poisson_groups,
    correlated_slopes,
    crossed_effects,
    nested_effects,
    horseshoe,
    random_walk,
)
_LOADERS: dict[str, Callable[[], Case]] = {
    **{name: functools.partial(_field, name) for name in field.NAMES + large.NAMES},
    **{f"funnel_{size}": functools.partial(_funnel, size) for size in (10, 100)},
    "gp_pois_regr": functools.partial(_gym, "gp_pois_regr"),
    **{model.__name__: functools.partial(_simulated, model) for model in _SIMULATED},
    "stochastic_volatility": functools.partial(_gym, "stochastic_volatility"),
    "sparse_german_credit": _sparse_german_credit,
}
NAMES = tuple(_LOADERS)


def load(name: str) -> Case:
    """The case with one of the `NAMES`."""
    if name not in _LOADERS:
        raise ValueError(f"`name` must be one of {', '.join(NAMES)}, not {name!r}.")
    return _LOADERS[name]()


def row(name: str, seed: int) -> str:
    """One default call, but for `max_steps`, as a row of a Markdown table."""
    case = load(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)
        result = mj.sample(seed, case.target, max_steps=2000)
    causes = ", ".join(problem.kind for problem in result.problems if problem.voids_bound)
    cells = (
        f"`{name}`",
        seed,
        "no" if result.tuning.transform is None else "yes",
        f"none ({causes})" if result.mixing_time is None else result.mixing_time,
        f"{sum(result.num_gradients.values()):,}",
        f"{case.excess(result.draws):.2f}",
    )
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    print("| Model | Seed | Map | Mixing time | Gradients | Error |\n|---|---|---|---|---|---|")
    with jax.enable_x64(not options.float32):
        for name in options.names:
            for seed in options.seeds:
                print(row(name, seed), flush=True)


if __name__ == "__main__":
    main()
