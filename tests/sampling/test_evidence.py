"""`log_evidence` against integrals that are known."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import makla_jax as mj
from benchmarks import evidence
from makla_jax.estimators.bridge import bridge
from makla_jax.kernels.jumps import Chart, Jumps
from makla_jax.kernels.preconditioners import Diagonal
from tests.sampling.exact_runs import exact_result

pytestmark = pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")


def assert_right(found, exact, largest_error=0.02):
    assert found.is_reliable
    assert abs(found.value - exact) < 4 * found.standard_error < 4 * largest_error


@pytest.fixture(scope="module")
def skewed():
    """The logs of three Gamma(3, 1) variables."""
    positions = np.log(np.random.default_rng(0).gamma(3, size=(64, 100, 3)))
    target = mj.Target(lambda x: jnp.sum(3 * x - jnp.exp(x)), np.zeros(3))
    return exact_result(target, positions, Diagonal(np.array([0.2, 1.0, 3.0])))


@pytest.mark.parametrize(("num_chains", "length"), [(150, 20), (2, 3000)])
def test_two_errors_cover_the_truth_when_chains_are_autocorrelated(num_chains, length):
    rng, law, scores = np.random.default_rng(0), stats.norm(0.7, 1.3), []
    for _ in range(200):
        noise = rng.normal(size=(num_chains, length))
        noise[:, 1:] *= np.sqrt(1 - 0.9**2)
        points = signal.lfilter([1], [1, -0.9], noise), law.rvs(150, rng)
        found = bridge(*(-(x**2) / 2 - law.logpdf(x) for x in points))
        scores.append((found.value - np.log(2 * np.pi) / 2) / found.standard_error)
    assert abs(np.mean(scores)) < 4 / np.sqrt(200)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(400)


def test_a_skewed_target_with_many_chains_or_one(skewed):
    assert_right(mj.log_evidence(0, skewed), 3 * np.log(2))
    one = exact_result(skewed.target, skewed.positions.reshape(1, -1, 3))
    assert_right(mj.log_evidence(0, one), 3 * np.log(2))


def test_a_density_with_an_edge():
    target = mj.Target(lambda x: jnp.where(jnp.all(x > 0), -jnp.sum(x), -jnp.inf), np.ones(2))
    positions = np.random.default_rng(0).exponential(size=(64, 100, 2))
    assert_right(mj.log_evidence(0, exact_result(target, positions)), 0.0, 0.03)


def test_modes_whose_regions_cut_through_each_others_mass():
    def logdensity(x):
        wide, narrow = -jnp.sum((x + 1) ** 2) / 2, -jnp.sum((x - 1) ** 2) / (2 * 0.3**2)
        return jnp.logaddexp(wide, narrow + jnp.log(20))

    rng, masses = np.random.default_rng(0), 2 * np.pi * np.array([1, 20 * 0.3**2])
    is_wide = rng.random((64, 100, 1)) < masses[0] / masses.sum()
    positions = np.where(is_wide, -1, 1) + np.where(is_wide, 1, 0.3) * rng.normal(size=(64, 100, 2))
    charts = tuple(
        Chart(np.full(2, centre), Diagonal(np.full(2, scale)), 2 * np.log(scale), 0.0)
        for centre, scale in ((-1.0, 0.5), (1.0, 0.9))
    )
    target = mj.Target(logdensity, np.zeros(2))
    result = exact_result(target, positions, transform=Jumps(charts, 1.0, 1.0, "rotation"))
    assert_right(mj.log_evidence(0, result), np.log(masses.sum()))


def test_a_random_walk_in_600_dimensions_needs_no_whitening():
    target = mj.Target(lambda x: -jnp.sum(jnp.diff(x, prepend=0) ** 2) / 2, np.zeros(600))
    positions = np.random.default_rng(0).normal(size=(256, 24, 600)).cumsum(axis=2)
    assert_right(mj.log_evidence(0, exact_result(target, positions)), 300 * np.log(2 * np.pi))


def test_poor_overlap_is_not_reliable():
    target = mj.Target(lambda x: jnp.sum(x / 2 - jnp.exp(x)), np.zeros(200))
    positions = np.log(np.random.default_rng(0).gamma(0.5, size=(64, 20, 200)))
    with pytest.warns(mj.ConvergenceWarning, match="overlap poorly"):
        found = mj.log_evidence(0, exact_result(target, positions))
    assert "NOT reliable: poor_overlap" in repr(found)
    assert found.standard_error > 0.2


def test_no_bound_or_an_improper_prior_is_not_reliable(skewed):
    void = dataclasses.replace(skewed, problems=(mj.Problem("unmet", "", True),))
    with pytest.warns(mj.ConvergenceWarning, match=r"no bound \(unmet\)"):
        assert not mj.log_evidence(0, void).is_reliable
    flat = dataclasses.replace(skewed.target, improper_priors=("slope",))
    with pytest.warns(mj.ConvergenceWarning, match="'slope' does not integrate"):
        assert not mj.log_evidence(0, dataclasses.replace(skewed, target=flat)).is_reliable


def test_a_result_without_its_own_model_is_refused(skewed):
    other = mj.Target(lambda x: skewed.target(x) + 0.1, np.zeros(3))
    for result, message in [
        (skewed.draws, "must be a Result"),
        (dataclasses.replace(skewed, target=None), "needs the model"),
        (dataclasses.replace(skewed, target=other), "not the model that made"),
    ]:
        with pytest.raises(ValueError, match=message):
            mj.log_evidence(0, result)


@pytest.mark.slow
def test_a_run_through_a_learned_map():
    case = evidence.schools()
    result = mj.sample(0, case.target)
    found = mj.log_evidence(0, result)
    assert result.tuning.charts[0].map is not None
    assert case.exact == pytest.approx(-31.31135, abs=1e-5)
    assert_right(found, case.exact)
    assert found.num_gradients < sum(result.num_gradients.values())
