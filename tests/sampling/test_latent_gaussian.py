"""The structure and the map that Laplace's design finds, against exact algebra."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import makla_jax as mj
from makla_jax.base.pytrees import Layout
from makla_jax.engine.density import BatchedDensity
from makla_jax.warmup.maps.latent import fit_latent
from makla_jax.warmup.maps.points import Points
from makla_jax.warmup.maps.sparsity import find_sparsity
from tests.sampling.test_sample import assert_mean

pytestmark = pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")
SAVED = Path(__file__).parents[1] / "core" / "format_3" / "triangle.npz"


def density_of(logdensity_fn, dimension, dtype=np.float64):
    return BatchedDensity(logdensity_fn, Layout.of(np.zeros(dimension, dtype)), 32, None, 32)


@pytest.mark.parametrize(("dtype", "num_sums"), [(np.float64, 0), (np.float32, 1), (np.float64, 2)])
def test_the_pattern_is_found_with_far_fewer_gradients_than_coordinates(dtype, num_sums):
    generator, dimension = np.random.default_rng(0), 1500
    left, right = generator.integers(1, dimension, size=(2, 2000))
    sums = np.zeros((2, dimension), dtype)
    sums[0, 1:800], sums[1, 800:] = 0.5, 0.25
    sums = sums[:num_sums]

    def logdensity(x):
        ties = jnp.sum((x[left] - x[right]) ** 2) + jnp.sum((x[1:] - x[0]) ** 2)
        return -(ties + jnp.sum((sums @ x) ** 2)) / 2 - jnp.sum(jnp.exp(x))

    position, widths = 0.1 * generator.normal(size=dimension), np.full(dimension, 0.3)
    with density_of(logdensity, dimension, dtype) as density:
        found = find_sparsity(density, generator, position, widths, np.arange(dimension))
    truth = np.zeros((dimension, dimension), bool)
    truth[left, right] = truth[0] = True
    truth = (truth | truth.T) & ~np.eye(dimension, dtype=bool)
    np.testing.assert_array_equal(found.neighbours.toarray(), truth)
    np.testing.assert_allclose(found.sums.T @ found.sums, sums.T @ sums, atol=1e-3)
    assert density.num_gradients < dimension / 2


def test_a_dense_hessian_is_refused():
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(60, 600))
    with density_of(lambda x: -jnp.sum((matrix @ x) ** 2), 600) as density:
        assert (
            find_sparsity(density, generator, np.zeros(600), np.ones(600), np.arange(600)) is None
        )


def walk(length):
    """A random walk seen through noise, with its log step in place 0; and that one's quantiles."""
    generator = np.random.default_rng(1)
    y = generator.normal(np.cumsum(generator.normal(0, 0.2, length)))

    def logdensity(x):
        steps = jnp.diff(x[1:], prepend=0) * jnp.exp(-x[0])
        return -(x[0] ** 2 + jnp.sum(steps**2) + jnp.sum((y - x[1:]) ** 2)) / 2 - length * x[0]

    values, vectors = scipy.linalg.eigh(np.minimum.outer(*[np.arange(1.0, length + 1)] * 2))
    grid = np.linspace(-8, 3, 4401)
    variances = 1 + np.exp(2 * grid)[:, None] * values
    logs = -(grid**2 + np.sum(np.log(variances) + (y @ vectors) ** 2 / variances, axis=1)) / 2
    masses = np.exp(logs - logs.max())
    shares = (np.cumsum(masses) - masses / 2) / masses.sum()
    return logdensity, lambda level: np.interp(level, shares, grid)


def test_the_design_finds_a_long_walks_scale_from_points_that_are_far_from_it():
    (logdensity, quantile), generator = walk(500), np.random.default_rng(0)
    positions = generator.normal(size=(128, 501)) * np.append(0.1, np.ones(500))
    with density_of(logdensity, 501) as density, np.errstate(all="ignore"):
        latent = fit_latent(density, generator, Points(positions, density.evaluate(positions)[1]))
    assert latent.fit.scales == [0]
    assert latent.fit.divergence < 0.05
    assert density.num_gradients < 4000
    inner = np.zeros((3, 501))
    inner[:, 0] = [-1, 0, 1]
    found = latent.fit.map.forward(latent.fit.preconditioner.color(inner))[:, 0]
    np.testing.assert_allclose(found, quantile([0.159, 0.5, 0.841]), atol=0.03)


@pytest.mark.slow
def test_a_centred_walk_beyond_the_dense_limit_gets_a_bound_in_float32():
    logdensity, quantile = walk(450)
    with jax.enable_x64(False):
        result = mj.sample(0, logdensity, np.zeros(451, np.float32))
    assert result.mixing_time < 50
    assert sum(result.num_gradients.values()) < 120_000
    for level in (0.02, 0.5, 0.98):
        assert_mean((result.draws[..., 0] < quantile(level)).astype(float), level)


def test_a_banana_has_its_standard_deviations():
    def banana(x):
        return -((x[0] / 10) ** 2 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2) / 2

    result = mj.sample(0, banana, np.zeros(2), num_chains=128, num_draws=400)
    np.testing.assert_allclose(result.draws.std(axis=(0, 1)), [10, 19**0.5], rtol=0.04)


def test_a_saved_triangle_of_format_3_opens_and_goes_on():
    """The file is from `sample(0, target, num_chains=32, num_draws=4)`. Never renew it."""
    logdensity, quantile = walk(12)
    target = mj.Target(logdensity, np.zeros(13))
    loaded = mj.load(SAVED, like=target)
    assert len(loaded.tuning.transform.map.triangle.coupling) > 10
    assert "rescaled by position[0]" in loaded.summary(show=False)
    inner = loaded.tuning.transform.map.inverse(loaded.draws)
    assert 0.9 < inner.std() < 1.1
    longer = mj.extend(1, loaded, 300)
    assert_mean((longer.draws[..., 0] < quantile(0.1)).astype(float), 0.1)
