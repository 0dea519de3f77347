"""Faults in a model or in its starts that the chains avoid, and so would never show."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson

import makla_jax as mj
from makla_jax.engine.progress import Progress
from tests.core.models import normal
from tests.core.test_checkpoints import ctrl_c  # noqa: F401
from tests.sampling.test_sample import assert_mean


def two_modes(x):
    return jnp.logaddexp(normal(x - 1000), normal(x + 1000))


@pytest.mark.parametrize("integrator", ["velocity_verlet", "position_verlet"])
def test_a_region_with_mass_and_no_gradient_is_reported(integrator):
    def density(p):
        x = p["b"] + 2
        return normal(p["a"]) + normal(p["b"]) + 0.01 * jnp.where(x > 0, x**1.5, 0.0)

    with pytest.warns(mj.ConvergenceWarning, match=r"miss part.*respect to position\['b'\] is"):
        mj.sample(0, density, {"a": 0.0, "b": 0.0}, num_draws=50, integrator=integrator)


def test_a_finite_stand_in_for_minus_infinity_is_an_ordinary_wall():
    def density(x):
        return jnp.where(x > 0, 4 * jnp.log(jnp.sqrt(x)) - x, -1e30)

    assert not mj.sample(0, density, lambda key: 1 + jax.random.normal(key), num_draws=50).warnings


def test_starts_that_are_dropped_for_their_gradient_are_reported():
    def density(x):
        return jnp.logaddexp(
            norm.logpdf(x, -50), jnp.where(x > 0, norm.logpdf(jnp.sqrt(x), 7, 0.1), -jnp.inf)
        )

    with pytest.warns(mj.ConvergenceWarning, match="miss part of the target: at some starts"):
        mj.sample(0, density, lambda key: 50.0 * jax.random.rademacher(key, ()), num_draws=5)


@pytest.mark.parametrize(
    "density",
    [
        lambda x: normal(x.astype(jnp.float32)) + 1e7,
        lambda x: poisson.logpmf(np.float32(3e6), 3e6 * jnp.exp(x.astype("f4") / 1732)).sum(),
    ],
    ids=["narrower dtype", "cancellation"],
)
def test_rounding_that_the_value_hides_is_named(density):
    with pytest.warns(mj.ConvergenceWarning, match="Rounding inside the model"):
        mj.sample(0, density, np.zeros(2), num_draws=5, max_steps=100)


@pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")
def test_a_slightly_wrong_gradient_is_not_taken_for_rounding():
    def density(x):
        return 0.6 * normal(x) + 0.4 * jax.lax.stop_gradient(normal(x))

    assert_mean(mj.sample(0, density, np.zeros(2)).draws ** 2, 1)


@pytest.mark.slow
def test_a_neck_that_is_narrower_than_the_rounding_is_named(float32_mode):
    def density(x):
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 3e4, jnp.exp(x[0])).sum()

    start = np.append(0, np.full(9, 3e4)).astype(np.float32)
    with pytest.warns(mj.ConvergenceWarning):
        result = mj.sample(0, density, start, num_draws=50, max_steps=200)
    assert "rounding" in [each.kind for each in result.problems]


@pytest.mark.parametrize("uses_key", [False, True])
def test_starts_drawn_with_numpy_differ_between_chains(uses_key):
    generator = np.random.default_rng(0)

    def start(key):
        if uses_key:
            return generator.uniform(-1200, 1200) + jax.random.normal(key, (2,)) / 100
        return np.full(2, generator.choice([-1000.0, 1000.0]))

    # Only the starts can reveal modes that are this far apart.
    result = mj.sample(0, two_modes, start)
    assert_mean((result.draws[..., 0] > 0).astype(float), 0.5)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize(
    ("density", "problem"),
    [
        (lambda x: -(x[0] ** 2) / 2, "the target is improper"),
        (lambda x: normal(x) + jnp.where(x[0] > 0, 0.3, 0.0), "the mean gradient"),
    ],
)
def test_draws_cut_short_by_ctrl_c_are_still_checked(density, problem, monkeypatch):
    def interrupt(self, phase, done, *_, **__):
        if phase == "sampling" and done > 1000:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Progress, "report", interrupt)
    with pytest.warns(mj.ConvergenceWarning):
        result = mj.sample(0, density, np.zeros(2), num_draws=2000, max_steps=200)
    assert result.is_partial
    assert result.warnings[0].startswith("Interrupted")
    assert problem in " ".join(result.warnings)
