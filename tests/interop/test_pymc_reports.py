"""PyMC models that once failed in JAX's default mode, beside their answers by quadrature."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import makla_jax as mj

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32_mode")]

QUICK = {"num_chains": 128, "num_draws": 20, "thin": 4, "epsilon": 0.05}


def check_against_grid(result, name, grid, log_prior, covariance, y):
    """The latent normal vector is integrated out, which leaves one parameter."""
    logs = log_prior + [stats.multivariate_normal.logpdf(y, cov=covariance(x)) for x in grid]
    weights, draws = special.softmax(logs), result.draws[name]
    assert result.mixing_time is not None
    assert not jax.enable_x64.value
    for power in (1, 2):
        error = (draws**power).std() / np.sqrt(mj.diagnostics.effective_size(draws**power))
        assert (draws**power).mean() == pytest.approx(weights @ grid**power, abs=4 * error)


def test_a_latent_gaussian_process():
    x = np.linspace(0, 3, 15)[:, None]
    y = np.sin(2 * x[:, 0]) + 0.3 * np.random.default_rng(0).normal(size=15)
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("length", 0, 0.5))
        pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", X=x), 0.3, observed=y)
    result = mj.sample(0, mj.from_pymc(model), **QUICK)

    def covariance(length):
        return np.exp(-(((x - x.T) / length) ** 2) / 2) + (0.09 + 1e-6) * np.eye(15)

    grid = np.linspace(0.05, 4, 400)
    check_against_grid(result, "length", grid, stats.lognorm.logpdf(grid, 0.5), covariance, y)


def test_a_custom_distribution_with_a_scan():
    def autoregression(slope, size):
        def step(previous, slope):
            value = pm.Normal.dist(slope * previous, 1)
            return value, pm.pytensorf.collect_default_updates([value])

        return pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[slope], n_steps=12)[
            0
        ]

    y = np.sin(np.arange(12))
    with pm.Model() as model:
        path = pm.CustomDist("path", pm.Uniform("slope", -1, 1), dist=autoregression)
        pm.Normal("y", path, 0.5, observed=y)
    result = mj.sample(0, mj.from_pymc(model), **QUICK)

    def covariance(slope):
        factor = np.linalg.inv(np.eye(12) - slope * np.eye(12, k=-1))
        return factor @ factor.T + 0.25 * np.eye(12)

    check_against_grid(
        result, "slope", np.linspace(-0.9975, 0.9975, 400), np.zeros(400), covariance, y
    )
