"""Rounding is judged against the user's `epsilon`, and is blamed for what it causes."""

import jax.numpy as jnp
import numpy as np
import pytest

import makla_jax as mj
from makla_jax.checks import faults
from tests.core.models import normal

pytestmark = [
    pytest.mark.usefixtures("float32_mode"),
    pytest.mark.filterwarnings("ignore::makla_jax.ConvergenceWarning"),
]

QUICK = {"num_chains": 64, "num_draws": 10, "num_pairs": 64}


def kinds(result):
    return [problem.kind for problem in result.problems]


def with_hidden_term(size):
    """A normal whose value is rounded to the spacing of `size`, and whose gradient is exact."""
    return lambda x: jnp.maximum(normal(x) + size, 0) - size


@pytest.mark.parametrize(
    "density", [lambda x: normal(x) + 1e6, with_hidden_term(1e6)], ids=["seen", "hidden"]
)
def test_the_same_rounding_matters_at_one_epsilon_and_not_at_another(density):
    # Numbers near a million are 0.0625 apart in float32.
    assert mj.sample(0, density, np.zeros(2), epsilon=0.1, **QUICK).mixing_time is not None
    assert "rounding" in kinds(mj.sample(0, density, np.zeros(2), epsilon=0.004, **QUICK))


@pytest.mark.parametrize(
    ("density", "expected"),
    [
        # The sd of a uniform error over that spacing.
        (with_hidden_term(1e5), 2**-7 / np.sqrt(12)),
        (lambda x: normal(x) + jnp.where(x[0] > 0, 0.5, 0) - jnp.abs(x[1]), 0),
    ],
    ids=["rounded", "a step and a kink"],
)
def test_the_noise_is_measured(monkeypatch, density, expected):
    found, measure = [], faults.rounding_error
    monkeypatch.setattr(faults, "rounding_error", lambda run: found.append(measure(run)) or 0)
    mj.sample(0, density, np.zeros(2), **QUICK)
    assert found == [pytest.approx(expected, rel=0.4, abs=1e-5)]


@pytest.mark.slow
def test_a_nearly_singular_matrix_is_not_taken_for_modes_or_a_funnel():
    x = np.linspace(0, 3, 15)
    y = np.sin(2 * x) + 0.05 * np.random.default_rng(0).normal(size=15)

    def density(position):
        log_length, white = position[0], position[1:]
        covariance = jnp.exp(-(((x[:, None] - x) / jnp.exp(log_length)) ** 2) / 2)
        curve = jnp.linalg.cholesky(covariance + 1e-6 * np.eye(15)) @ white
        return normal(2 * log_length) + normal(white) + normal((curve - y) / 0.05)

    result = mj.sample(0, density, np.zeros(16), max_steps=30, reparameterize=False, **QUICK)
    assert kinds(result)[0] == "rounding"
    assert "float64" in result.warnings[0]
    assert result.warnings[kinds(result).index("unmet")].endswith("The likely cause is rounding.")
    assert not any(word in " ".join(result.warnings) for word in ("funnel", "Reparameterise"))
