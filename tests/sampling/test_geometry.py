import types

import numpy as np
import pytest

from makla_jax.warmup.geometry import (
    initial_preconditioner,
    misfits,
    update_preconditioner,
    without_idle_directions,
)
from makla_jax.warmup.modes.basins import Basins
from makla_jax.warmup.modes.survey import survey
from makla_jax.warmup.tune import worst_coordinate


def covariance_of(preconditioner, dimension):
    factor = preconditioner.color(np.eye(dimension)).T
    return factor @ factor.T


def test_dense_estimate_is_exact_for_a_normal_wherever_the_chains_are():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5))
    covariance = root @ root.T + 0.1 * np.eye(5)
    positions = 30 + rng.uniform(size=(4, 8, 5)) * [30, 40, 50, 60, 70]
    gradients = -positions @ np.linalg.inv(covariance)
    found, _ = update_preconditioner(initial_preconditioner(5), positions, gradients, 1.0)
    np.testing.assert_allclose(covariance_of(found, 5), covariance, rtol=1e-6)


def test_low_rank_estimate_finds_wide_and_stiff_directions():
    rng, dimension = np.random.default_rng(1), 500
    axes = np.linalg.qr(rng.normal(size=(dimension, 2)))[0]
    factor = np.eye(dimension) + (axes * [10 - 1, 0.1 - 1]) @ axes.T
    noise = rng.normal(size=(256, 8, dimension))
    found, _ = update_preconditioner(
        initial_preconditioner(dimension), noise @ factor, -noise @ np.linalg.inv(factor), 1.0
    )
    # The target's scales span a factor of 100.
    scales = np.linalg.svd(found.whiten(factor), compute_uv=False)
    assert scales.max() / scales.min() < 3


def test_directions_are_dropped_only_where_they_do_nothing():
    rng, dimension = np.random.default_rng(2), 2000
    noise = rng.logistic(size=(64, 8, dimension))
    start, gradients = initial_preconditioner(dimension), -np.tanh(noise / 2)
    found, _ = update_preconditioner(start, noise, gradients, 1.0)
    cheaper = without_idle_directions(found)
    assert cheaper.describe() == "diagonal"
    np.testing.assert_allclose(cheaper.color(noise[0]), noise[0] * found.scales)
    # A logistic law has variance π²/3 and Fisher information 1/3.
    assert misfits((noise, gradients), None, cheaper).mean() == pytest.approx(
        2 * np.pi / 3 - 2, rel=0.05
    )
    shared = noise + noise.sum(axis=-1, keepdims=True) * 9 / dimension
    gradients -= gradients.sum(axis=-1, keepdims=True) * 0.9 / dimension
    found, _ = update_preconditioner(start, shared, gradients, 1.0)
    assert without_idle_directions(found) is found


def test_one_far_chain_does_not_make_a_coordinate_look_hard():
    points = np.random.default_rng(0).standard_normal((64, 8, 500))
    gradients, identity, is_free = -points, initial_preconditioner(500), np.ones(64, bool)
    points[0, :, 7] = 9
    assert misfits((points, gradients), None, identity).max() > 1
    seen = types.SimpleNamespace(points=(points, gradients), is_used=is_free)
    assert worst_coordinate(seen, identity) < 0.01
    points[-1, :, 7] = 9
    assert worst_coordinate(seen, identity) > 1


def test_a_survey_fits_a_correlated_normal_of_100_dimensions_in_a_few_rounds():
    def evaluate(x):
        calls.append(len(x))
        return -np.sum(x @ precision * x, axis=1) / 2, -x @ precision

    covariance, calls = 0.6 ** np.abs(np.arange(100)[:, None] - np.arange(100)), []
    precision = np.linalg.inv(covariance)
    basin = Basins(np.zeros((1, 100)), np.zeros(1), np.ones((1, 100)), None, None)
    (found,) = survey(evaluate, np.random.default_rng(0), basin)
    assert len(calls) <= 3
    log_mass = np.linalg.slogdet(covariance)[1] / 2
    assert found.outline.log_mass_at_most == pytest.approx(log_mass, abs=2)
    assert found.outline.log_mass == pytest.approx(log_mass, abs=2)
    assert found.preconditioner.log_volume() == pytest.approx(log_mass, abs=1e-3)
