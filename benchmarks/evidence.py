"""How often two standard errors of `log_evidence` cover the exact answer.

Run `python -m benchmarks.evidence --help`. It prints the table of docs/evidence.md.
"""

import argparse
import dataclasses
import functools
import operator
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import integrate, special, stats

import makla_jax as mj
from benchmarks import tables

EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


class Case(NamedTuple):
    target: mj.Target
    exact: float


def regression() -> Case:
    """Normal and inverse gamma priors, under which the data have a Student law."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 5))
    y = design @ rng.normal(size=5) + rng.normal(size=50)

    def model() -> None:
        scale = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.0, 2.0)))
        beta = numpyro.sample("beta", dist.Normal(0, 2 * scale).expand([5]))
        numpyro.sample("y", dist.Normal(design @ beta, scale), obs=y)

    law = stats.multivariate_t(shape=np.eye(50) + 4 * design @ design.T, df=4)
    return Case(mj.from_numpyro(model), law.logpdf(y))


def schools() -> Case:
    """The centred eight schools. Given tau the data are normal."""

    def model() -> None:
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
        numpyro.sample("y", dist.Normal(theta, ERRORS), obs=EFFECTS)

    def joint(tau: float) -> float:
        law = stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + tau**2))
        return stats.halfcauchy.pdf(tau, scale=5) * law.pdf(EFFECTS)

    return Case(mj.from_numpyro(model), np.log(integrate.quad(joint, 0, 500, epsabs=0)[0]))


def two_modes() -> Case:
    """A wide mode of mass 2 and a narrow one of mass 5, in 4 dimensions."""

    def logdensity(x: jax.Array) -> jax.Array:
        wide, narrow = (jax.scipy.stats.norm.logpdf(x, *each).sum() for each in ((-4, 1), (3, 0.4)))
        return jnp.logaddexp(jnp.log(2) + wide, jnp.log(5) + narrow)

    return Case(mj.Target(logdensity, np.zeros(4)), np.log(7))


def simplex() -> Case:
    prior, counts = np.array([0.5, 1, 2, 3, 1]), np.array([0, 4, 9, 2, 15])

    def model() -> None:
        shares = numpyro.sample("shares", dist.Dirichlet(prior))
        numpyro.sample("counts", dist.Multinomial(30, shares), obs=counts)

    return Case(mj.from_numpyro(model), stats.dirichlet_multinomial.logpmf(counts, prior, 30))


def angle() -> Case:
    """A von Mises mean in PyMC, whose posterior lies across the cut at ±π."""
    import pymc as pm

    y = np.array([3.0, -2.9, 2.5, -3.1, 2.2, -2.4])
    with pm.Model():
        pm.VonMises("y", pm.VonMises("mean", 1.0, 0.5), 2.0, observed=y)
        target = mj.from_pymc()
    resultant = abs(0.5 * np.exp(1j) + 2 * np.exp(1j * y).sum())
    exact = np.log(special.i0(resultant) / special.i0(0.5)) - 6 * np.log(2 * np.pi * special.i0(2))
    return Case(target, exact)


def discrete() -> Case:
    """A mixture whose labels are summed out."""
    y = np.array([-0.6, 0.2, 3.1, 2.4, 0.7, 4.0, -1.3, 2.9])

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(2, 2))
        with numpyro.plate("rows", len(y)):
            label = numpyro.sample("label", dist.Bernoulli(0.4))
            numpyro.sample("y", dist.Normal(label * mean), obs=y)

    def joint(mean: float) -> float:
        rows = 0.4 * stats.norm.pdf(y, mean) + 0.6 * stats.norm.pdf(y)
        return stats.norm.pdf(mean, 2, 2) * rows.prod()

    exact = integrate.quad(joint, -15, 20, epsabs=0, points=[3])[0]
    return Case(mj.from_numpyro(model), np.log(exact))


def walk(noise: float | None) -> Case:
    """A normal random walk of 600 steps, alone or observed with that much noise."""
    rng, steps = np.random.default_rng(0), np.arange(1, 601)
    y = np.cumsum(rng.normal(size=600)) + (noise or 0) * rng.normal(size=600)

    def model() -> None:
        x = numpyro.sample("x", dist.GaussianRandomWalk(1.0, 600))
        if noise:
            numpyro.sample("y", dist.Normal(x, noise), obs=y)

    covariance = np.minimum.outer(steps, steps) + (noise or 0) ** 2 * np.eye(600)
    exact = stats.multivariate_normal(cov=covariance).logpdf(y) if noise else 0.0
    return Case(mj.from_numpyro(model), exact)


CASES: dict[str, Callable[[], Case]] = {
    "regression": regression,
    "schools": schools,
    "two_modes": two_modes,
    "simplex": simplex,
    "angle": angle,
    "discrete": discrete,
    "walk": functools.partial(walk, None),
    "observed_walk": functools.partial(walk, 3.0),
}
# A large model gets fewer groups, so that a run's draws fit in memory.
_MOST_NUMBERS = 2**26
COLUMNS = ["Model", "Estimates", "Reliable", "Within 2 errors", "Largest error"]
COLUMNS += ["Gradients over the run's", "Seconds over the run's"]


def split(result: mj.Result, count: int, like: mj.Result) -> Iterator[mj.Result]:
    """Groups of chains, which given the warm-up are as independent as separate runs."""
    for chains in np.split(np.arange(result.num_chains), count):
        fields = {name: getattr(result, name) for name in ("draws", "positions", "sample_stats")}
        fields = jax.tree.map(operator.itemgetter(chains), fields)
        yield dataclasses.replace(result, num_gradients=like.num_gradients, **fields)


def study(name: str, seeds: range, num_groups: int) -> list[Any]:
    """A row of the table. The costs are those of a default run, which also sets a group's size."""
    case, began = CASES[name](), time.perf_counter()
    default = mj.sample(seeds[0], case.target, progress=False)
    sampled = time.perf_counter()
    estimates = [mj.log_evidence(seeds[0], default)]
    seconds = (time.perf_counter() - sampled) / (sampled - began)
    gradients = estimates[0].num_gradients / sum(default.num_gradients.values())
    print(f"{name}, a default run: {estimates[0]}, exact {case.exact:.4f}", flush=True)
    size = sum(leaf.size for leaf in jax.tree.leaves(default.positions))
    num_groups = min(num_groups, max(_MOST_NUMBERS // size, 1))
    for seed in seeds[1:]:
        shape = {"num_chains": num_groups * default.num_chains, "num_draws": default.num_draws}
        result = mj.sample(seed, case.target, thin=default.thin, progress=False, **shape)
        for group in split(result, num_groups, default):
            estimates.append(mj.log_evidence(seeds[0] + len(estimates), group))
            print(f"{name}, seed {seed}: {estimates[-1]}", flush=True)
    reliable = [each for each in estimates if each.is_reliable]
    covered = sum(
        bool(abs(each.value - case.exact) <= 2 * each.standard_error) for each in reliable
    )
    largest = max((each.standard_error for each in reliable), default=None)
    return [name, len(estimates), len(reliable), covered, largest, gradients, seconds]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="MODEL", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=3, help="of each model, after a default one")
    parser.add_argument("--groups", type=int, default=33, help="of chains, in each of those runs")
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"There is no model {unknown.pop()!r}. Choose from: {', '.join(CASES)}.")
    seeds = range(options.first_seed, options.first_seed + options.runs + 1)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)
        rows = [study(name, seeds, options.groups) for name in options.cases or CASES]
    print("\n" + tables.table(COLUMNS, rows))


if __name__ == "__main__":
    main()
