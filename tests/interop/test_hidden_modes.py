"""Each front end tells its likelihood from its prior, so that scouts find what the prior hides."""

import numpy as np
import pytest
import scipy.stats

import makla_jax as mj
from benchmarks import families
from tests.sampling.test_sample import assert_mean
from tests.sampling.test_search import has_top, run_search

Y, WEIGHTS, NOISES = families.even_groups(24, 2.4), np.array([0.9, 0.1]), np.array([0.2, 2.0])


def from_numpyro(is_summed_out=False):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        theta = numpyro.sample("theta", dist.Normal(0, 2).expand([24]).to_event(1))
        if is_summed_out:
            noise = 0.2 + 1.8 * numpyro.sample("is_rough", dist.Bernoulli(WEIGHTS[1]))
            numpyro.sample("y", dist.Normal(theta, noise[..., None]).to_event(1), obs=Y)
        else:
            each = dist.Normal(theta, NOISES[:, None]).to_event(1)
            mixture = dist.MixtureSameFamily(dist.Categorical(WEIGHTS), each)
            numpyro.factor("y", mixture.log_prob(Y))

    return mj.from_numpyro(model)


def from_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2, shape=24)
        terms = pm.logp(pm.Normal.dist(theta, NOISES[:, None]), Y).sum(axis=1)
        pm.Potential("y", pm.math.logsumexp(np.log(WEIGHTS) + terms))
    return mj.from_pymc(model)


def from_tfp():
    tfd = pytest.importorskip("tensorflow_probability.substrates.jax").distributions
    parts = {
        "theta": tfd.Normal(np.zeros(24), np.float64(2)),
        "y": lambda theta: tfd.MixtureSameFamily(
            tfd.Categorical(probs=WEIGHTS), tfd.Independent(tfd.Normal(theta, NOISES[:, None]), 1)
        ),
    }
    return mj.from_tfp(tfd.JointDistributionNamed(parts), y=Y)


@pytest.mark.parametrize("make", [from_pymc, from_tfp, lambda: from_numpyro(is_summed_out=True)])
def test_scouts_find_the_precise_mode(make):
    assert has_top(run_search(make())[0], Y * 4 / 4.04, 0.05)


def test_the_precise_mode_gets_its_share_and_a_bound():
    masses = WEIGHTS * scipy.stats.norm.pdf(Y, 0, np.hypot(2, NOISES)[:, None]).prod(axis=1)
    result = mj.sample(0, from_numpyro(), num_draws=40)
    assert result.mixing_time is not None
    is_precise = np.std(result.draws["theta"] - Y, axis=-1) < 0.5
    assert_mean(is_precise.astype(float), masses[0] / masses.sum())
