"""Every problem with a known answer, by name, and the judging of its draws."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpyro.diagnostics import effective_sample_size

import makla_jax as mj

# `from_numpyro` would import this on first use, within the timer.
import makla_jax.interop.numpyro.trace
from benchmarks import field, german_credit, gym, large, logistic, posteriors
from benchmarks.problem import Problem, compare_moments, from_model, from_moments

# A larger site's effective size is taken over this many evenly spaced coordinates.
MOST_COORDINATES = 256
# From here on the spread of the chains' means gives an effective size to within 13%.
MANY_CHAINS = 128


def load(name: str) -> Problem:
    if name in gym.NAMES:
        return gym.load(name)
    if name == "german_credit":
        model = german_credit.logistic()
        target = mj.Target(model.logdensity_fn, jnp.zeros(model.dimension), lambda x: {"beta": x})
        return Problem(lambda: target, lambda draws: model.compare(draws["beta"]))
    if name == "logistic_regression":
        kwargs = logistic.simulate()
        moments = {"beta": logistic.laplace(**kwargs)}
        return from_model(logistic.model, kwargs, functools.partial(compare_moments, moments))
    if name.startswith("logistic_product_"):
        return _logistic_product(int(name.rpartition("_")[2]))
    source = next((each for each in (field, large) if name in each.NAMES), posteriors)
    loaded = source.load(name)
    return from_model(loaded.model, loaded.kwargs, loaded.compare)


def _logistic_product(dimension: int) -> Problem:
    """Independent logistic laws, whose tails are exponential, with scales from 0.3 to 3."""
    scales = np.geomspace(0.3, 3.0, dimension, dtype=np.float32)

    def density(scales: jax.Array, x: jax.Array) -> jax.Array:
        distance = jnp.abs(x / scales)
        return -jnp.sum(distance + 2 * jnp.log(1 + jnp.exp(-distance)))

    target = mj.Target(Partial(density, scales), jnp.zeros(dimension), lambda x: {"x": x})
    return from_moments(target, {"x": (0.0, scales * np.pi / np.sqrt(3))})


def scattered_starts(position: Any, num_chains: int, seed: int) -> Any:
    """Uniform(-2, 2) in each coordinate, as `sample` and NumPyro start."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(
        lambda leaf: rng.uniform(-2, 2, (num_chains, *leaf.shape)).astype(leaf.dtype), position
    )


def judge(problem: Problem, draws: Mapping[str, Any]) -> dict[str, Any]:
    """The errors of (chain, draw, ...) draws, and their least effective sizes."""
    arrays = {site: np.asarray(values) for site, values in draws.items()}
    return problem.compare(arrays)._asdict() | effective_sizes(arrays)


def effective_sizes(draws: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The least over the coordinates, over their centred squares, and over both."""
    means, squares = [], []
    for values in draws.values():
        columns = values.reshape(*values.shape[:2], -1)
        count = columns.shape[2]
        chosen = np.linspace(0, count - 1, min(count, MOST_COORDINATES)).round().astype(int)
        x = columns[:, :, chosen].astype(np.float64)
        means.append(_least_size(x))
        squares.append(_least_size((x - x.mean(axis=(0, 1))) ** 2))
    return {"ess_means": min(means), "ess_squares": min(squares), "ess": min(means + squares)}


def _least_size(x: np.ndarray) -> float:
    """Draws that are all equal, or not finite, give 0."""
    with np.errstate(all="ignore"):
        if len(x) >= MANY_CHAINS:
            # A truncated sum of autocorrelations underrates chains that oscillate.
            sizes = len(x) * x.var(axis=(0, 1), ddof=1) / x.mean(axis=1).var(axis=0, ddof=1)
        else:
            sizes = effective_sample_size(x)
    # For strongly antithetic draws NumPyro's estimate passes through infinity and turns negative.
    return float(np.where(sizes < 0, np.inf, np.nan_to_num(sizes, nan=0.0)).min())
