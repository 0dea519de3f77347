"""What `sample` promises, on targets with known answers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.tree_util import Partial

import makla_jax as mj

pytestmark = pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")


def normal(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 2


def scaled_normal(mean, scales, x):
    return -jnp.sum(((x - mean) / scales) ** 2) / 2


def gamma(x):
    return jnp.sum(jnp.log(x) - x)


def assert_mean(values, truth):
    """Chains are independent given the warm-up, so their means give the standard error."""
    means = np.asarray(values, float).reshape(len(values), -1).mean(axis=1)
    assert abs(means.mean() - truth) < 4 * means.std() / np.sqrt(len(means))


@pytest.mark.parametrize("integrator", ["velocity_verlet", "position_verlet", "rotation"])
def test_the_bound_is_for_the_draws(integrator):
    result = mj.sample(0, normal, np.zeros(3), integrator=integrator)
    assert_mean(result.draws, 0)
    assert_mean(result.draws**2, 1)
    assert result.tuning.integrator == integrator
    assert result.burn_in == result.mixing.mixing_time(0.01, confidence=0.95)
    assert mj.diagnostics.effective_size(result.draws).min() > 3000
    gradients = result.num_gradients
    assert gradients["sampling"] == result.draws[..., 0].size * result.thin


def test_steps_are_short_enough_for_the_short_tail_of_a_skewed_target():
    result = mj.sample(0, lambda x: jnp.sum(6 * x - jnp.exp(x)), np.zeros(4))
    assert result.tuning.step_size <= 1
    assert_mean(np.exp(result.draws) > scipy.stats.gamma.ppf(0.995, 6), 0.005)


def test_a_smaller_epsilon_gets_more_pairs():
    result = mj.sample(0, normal, np.zeros(3), num_draws=1, epsilon=0.001)
    assert result.mixing.num_pairs >= 2995
    assert result.mixing.tv_bound(result.mixing_time, 0.95) <= 0.001


def test_too_few_pairs_give_no_bound():
    with pytest.warns(mj.ConvergenceWarning, match="`num_pairs` to 299"):
        assert mj.sample(0, normal, np.zeros(3), num_draws=1, num_pairs=100).mixing_time is None


@pytest.mark.parametrize("initial_step_size", [None, 10.0])
def test_starts_outside_the_support_are_redrawn(initial_step_size):
    result = mj.sample(1, gamma, 0.1, initial_step_size=initial_step_size)
    assert_mean(result.draws, 2)
    assert_mean((result.draws - 2) ** 2, 2)
    assert result.num_divergent > 0
    assert result.mixing_time is not None


@pytest.mark.parametrize(("slope", "wall", "mean"), [(1.0, np.inf, 1), (0.0, 1e-3, 5e-4)])
def test_a_constant_gradient_between_walls(slope, wall, mean):
    def density(slope, wall, x):
        return jnp.where((x[0] > 0) & (x[0] < wall), -slope * x[0], -jnp.inf) - x[1] ** 2 / 2

    result = mj.sample(1, Partial(density, slope, wall), np.array([mean, 0.0]))
    assert_mean(result.draws[..., 0], mean)
    assert_mean(result.draws[..., 1] ** 2, 1)
    assert result.mixing_time is not None


@pytest.mark.slow
@pytest.mark.parametrize("initial_step_size", [None, 10.0])
def test_a_hundred_walls_give_right_draws_but_no_bound(initial_step_size):
    with pytest.warns(mj.ConvergenceWarning, match="no bound"):
        # These pairs take thousands of steps, so some seeds get a bound with the default limit.
        result = mj.sample(
            1, gamma, np.full(100, 0.1), max_steps=1000, initial_step_size=initial_step_size
        )
    assert_mean(result.draws, 2)
    assert_mean((result.draws - 2) ** 2, 2)


@pytest.mark.parametrize(
    ("term", "start"),
    [
        (lambda x: jnp.where(x > 0, jnp.sqrt(x), 0), -10.0),
        (lambda x: jnp.where(x < -30, x, -jnp.log1p(jnp.exp(-x))), -800.0),
    ],
)
def test_a_nan_gradient_names_its_leaf(term, start):
    with pytest.raises(ValueError, match=r"to position\['bad'\] is not.*jnp.where"):
        mj.sample(0, lambda p: term(p["bad"]) - p["good"] ** 2, {"good": 0.0, "bad": start})


def test_no_finite_start_names_the_argument():
    with pytest.raises(ValueError, match=r"`initial_position`.*not finite"):
        mj.sample(0, gamma, -5.0)


@pytest.mark.parametrize(
    ("density", "start", "message"),
    [
        (lambda x: 1e7 + normal(x), 0, "Rounding exceeds the energy error.*float64"),
        (Partial(scaled_normal, 1e6, 0.3), 1e6, "Rounding in float32.*centre"),
    ],
)
def test_coarse_rounding_warns(float32_mode, density, start, message):
    with pytest.warns(mj.ConvergenceWarning) as caught:
        result = mj.sample(0, density, np.full(3, start), num_draws=10, max_steps=300)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert any(re.search(message, warning) for warning in result.warnings)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("start", "is_wide"),
    [
        ([1, 2], True),
        ([np.int32(1), np.array(2)], True),
        ([0.5, 1.0], True),
        ([np.float32(1), np.float64(1)], True),
        ([np.float32(1), 1.0], False),
    ],
)
def test_kinds_of_start(x64, start, is_wide):
    with jax.enable_x64(x64):
        result = mj.sample(2, normal, start, num_draws=50)
        assert jax.config.jax_enable_x64 == x64
    for draws in result.draws:
        assert draws.dtype == (np.float64 if x64 and is_wide else np.float32)
        assert_mean(draws**2, 1)


def test_kinds_of_key_agree():
    keys = (jax.random.key(7), jax.random.PRNGKey(7), 7, 8)
    *same, other = (mj.sample(key, normal, np.zeros(3), num_draws=2).draws for key in keys)
    assert all(np.array_equal(same[0], draws) for draws in same)
    assert not np.array_equal(same[0], other)
    for batch in (jax.random.split(keys[0], 2), jax.random.split(keys[1], 2)):
        with pytest.raises(ValueError, match=r"`rng_key`.*batch"):
            mj.sample(batch, normal, np.zeros(3))


def test_shapes_of_density():
    assert_mean(mj.sample(0, lambda x: -(x**2) / 2, np.zeros(1), num_draws=50).draws ** 2, 1)
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        mj.sample(0, lambda x: -(x**2), np.zeros(3))
    with pytest.raises(ValueError, match=r"tuple with shapes \[\(\), \(3,\)\]"):
        mj.sample(0, lambda x: (normal(x), x), np.zeros(3))


@pytest.mark.parametrize("dimension", [20, pytest.param(600, marks=pytest.mark.slow)])
def test_scales_over_six_orders_of_magnitude(dimension):
    scales = np.logspace(-3, 3, dimension)
    result = mj.sample(3, Partial(scaled_normal, 5.0, scales), np.zeros(dimension))
    np.testing.assert_allclose(result.draws.std(axis=(0, 1)), scales, rtol=0.08)
    assert_mean(((result.draws - 5) / scales) ** 2, 1)


def test_a_flat_density_stops_with_no_bound():
    with pytest.warns(mj.ConvergenceWarning, match="no bound.*improper"):
        result = mj.sample(0, lambda x: 0.0, np.zeros(3), num_draws=5)
    assert result.mixing_time is None
    assert result.mixing.mixing_time(0.25) is None
    assert np.isfinite(result.draws).all()


@pytest.mark.parametrize(("num_chains", "num_draws"), [(1, 1), (1, 4000), (2, 2000), (4000, 1)])
def test_any_number_of_chains_and_draws(num_chains, num_draws):
    result = mj.sample(4, normal, np.zeros(3), num_chains, num_draws)
    assert result.draws.shape == (num_chains, num_draws, 3)
    assert "Mixing time" in result.summary(show=False)
    # A square has variance 2, and here an autocorrelation time under 4.
    assert abs(np.mean(result.draws**2) - 1) < 4 * np.sqrt(2 * 4 / result.draws.size)


@pytest.mark.parametrize("integrator", ["velocity_verlet", "position_verlet"])
def test_a_density_with_no_forward_mode(integrator):
    @jax.custom_vjp
    def density(x):
        return -jnp.sum(jnp.cosh(x))

    density.defvjp(lambda x: (density(x), x), lambda x, weight: (-weight * jnp.sinh(x),))
    result = mj.sample(5, density, np.zeros(2), num_draws=100, integrator=integrator)
    grid = np.linspace(-8, 8, 4001)
    assert_mean(result.draws**2, np.average(grid**2, weights=np.exp(-np.cosh(grid))))
    assert result.mixing_time is not None


def test_large_sites_are_batched_and_can_be_left_out():
    weights = np.linspace(0, 1, 3000)
    target = mj.Target(normal, np.zeros(3), lambda x: {"x": x, "large": x[0] * weights})
    result = mj.sample(6, target, num_chains=16, num_draws=50)
    np.testing.assert_allclose(result.draws["large"], result.draws["x"][..., :1] * weights)
    assert list(mj.sample(6, target, num_draws=1, sites=["x"]).draws) == ["x"]
    with pytest.raises(ValueError, match=r"`sites`.*large"):
        mj.sample(6, target, sites=["y"])
    with pytest.raises(MemoryError, match="sites"):
        mj.sample(6, target, num_draws=10**7)


@pytest.mark.parametrize(
    "options",
    [
        {"num_chains": 0},
        {"num_draws": 0},
        {"num_pairs": 0},
        {"thin": 0},
        {"max_steps": 0},
        {"epsilon": 1.0},
        {"integrator": "leapfrog"},
        {"initial_step_size": -1},
        {"initial_position": None},
        {"sites": ["x"]},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        mj.sample(0, normal, **{"initial_position": np.zeros(3)} | options)
