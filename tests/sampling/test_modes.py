"""`sample` on targets with several modes, and all that a result with jumps must serve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import makla_jax as mj
from benchmarks import calibration, families
from tests.core.models import assert_trees_equal
from tests.sampling.test_sample import assert_mean

pytestmark = pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")


def two_normals(weight=0.3):
    return families.mixture([1 - weight, weight], [[0], [8]], [[1], [1]], [0]).target


@functools.cache
def fitted():
    return mj.sample(0, two_normals())


def assert_share(draws, weight=0.3):
    assert_mean((draws[..., 0] > 4).astype(float), weight)


def test_a_mode_that_no_start_is_near_gets_its_share_and_a_bound():
    result = fitted()
    assert result.mixing_time < 100
    assert_share(result.draws)
    np.testing.assert_allclose([mode.position[0] for mode in result.modes], [0, 8], atol=0.1)
    np.testing.assert_allclose([mode.share for mode in result.modes], [0.7, 0.3], atol=0.03)
    assert f"{result.modes[1].share:.1%}" in result.summary(show=False)


def test_saved_jumps_serve_extend(tmp_path):
    fitted().save(tmp_path / "result.npz")
    loaded = mj.load(tmp_path / "result.npz", like=two_normals())
    assert loaded.summary(show=False) == fitted().summary(show=False)
    longer = mj.extend(1, loaded, 100)
    assert_trees_equal(longer.draws, mj.extend(1, fitted(), 100).draws)
    assert_share(longer.draws[:, loaded.num_draws :])
    assert longer.modes[1].share == pytest.approx(np.mean(longer.draws > 4), abs=0.005)


def test_a_warm_start_revisits_the_modes_with_few_scouts():
    result = mj.sample(1, two_normals(0.6), warm_start=fitted())
    assert result.tuning.num_scouts < fitted().tuning.num_scouts / 4
    assert_share(result.draws, 0.6)


def test_a_checkpoint_holds_the_modes(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    mj.sample(0, two_normals(), checkpoint=path, checkpoint_every=1e-9)
    monkeypatch.setattr("makla_jax.api.sample.warm_up", None)
    assert_trees_equal(mj.sample(0, two_normals(), checkpoint=path).draws, fitted().draws)


def test_an_unbiased_estimate_covers_both_modes():
    found = mj.unbiased_estimate(0, two_normals(), fn=lambda x: 1.0 * (x[0] > 4))
    assert abs(found.mean - 0.3) < 4 * found.standard_error < 0.05


@pytest.mark.slow
def test_a_scout_that_makes_the_model_fail_is_dropped():
    def checked(x):
        if np.abs(x).max() > 20:
            raise ValueError("outside the table")
        return np.zeros(x.shape[:-1])

    def density(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        zero = jax.pure_callback(
            checked, shape, jax.lax.stop_gradient(x), vmap_method="expand_dims"
        )
        return zero - jnp.sum(x**2) / 2

    assert_mean(mj.sample(0, density, np.zeros(1), num_draws=20).draws ** 2, 1)


MUST_HAVE_A_BOUND = {
    "spike": lambda: families.mixture([0.2, 0.8], [[0], [1]], [[0.001], [0.35]], [0]),
    "weak hierarchy": lambda: families.hierarchy(families.even_groups(30, 1.3)),
    "Students of unlike widths": lambda: families.two_students(50, 0.4, 30.0),
    "a twin among many light basins": lambda: calibration.make_case("aliased frequency", 1017),
    "three normals, seed 3009": lambda: calibration.make_case("three normals", 3009),
    "three normals, seed 3011": lambda: calibration.make_case("three normals", 3011),
    "two funnels": lambda: families.two_funnels(0.3),
}
# With these seeds a search that stops early misses a mode.
SEEDS = {
    "a twin among many light basins": 1017,
    "three normals, seed 3009": 3009,
    "three normals, seed 3011": 3011,
}
# Some of these pairs take over 1,000 steps to meet, so they get the default of `sample`.
LONGER_LIMITS = {"Students of unlike widths": 10_000}


@pytest.mark.slow
@pytest.mark.parametrize("name", MUST_HAVE_A_BOUND)
def test_a_hard_target_gets_a_true_bound(name):
    case, seed = MUST_HAVE_A_BOUND[name](), SEEDS.get(name, 0)
    max_steps = LONGER_LIMITS.get(name, calibration.MAX_STEPS)
    assert calibration.run_ours(case, seed, max_steps)[0] == "true bound"


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "span"), [(15, 10), (5, 365)])
def test_an_unknown_frequency_is_found_or_called_rugged(frequency, span):
    case = families.periodic(np.random.default_rng(0), frequency, span)
    verdict, result = calibration.run_ours(case, 0)
    assert verdict == "true bound" or "rugged" in [each.kind for each in result.problems]


@pytest.mark.slow
def test_five_labels_that_switch_are_named_as_the_cause():
    case = families.switching_labels(np.random.default_rng(0), 5)
    with pytest.warns(mj.ConvergenceWarning) as caught:
        result = mj.sample(0, case.target, num_draws=5, max_steps=20)
    assert result.mixing_time is None
    assert "switch labels" in str(caught[0].message)


@pytest.mark.slow
def test_a_neck_that_no_map_opens_is_noticed():
    target = families.hierarchy(families.even_groups(30, 1.3)).target
    for seed in range(3):
        with pytest.warns(mj.ConvergenceWarning):
            result = mj.sample(seed, target, reparameterize=False, max_steps=1000)
        assert result.mixing_time is None


@pytest.mark.slow
# A staircase spends a million gradients to be refused, so only the study runs it.
@pytest.mark.parametrize("family", [name for name in families.FAMILIES if name != "change point"])
def test_no_family_gets_a_false_bound(family):
    verdicts = [calibration.run_ours(calibration.make_case(family, i), i)[0] for i in range(2)]
    assert "false bound" not in verdicts
    assert "true bound" in verdicts or family == "unknown frequency"


def test_the_calibration_notices_a_missing_tail():
    case = families.mixture([1.0], [[0]], [[1]], [0])
    case = case._replace(limits=scipy.stats.norm.ppf(families.LEVELS), shares=families.LEVELS)
    draws = np.random.default_rng(0).normal(size=(256, 200, 1))
    assert calibration.is_right(case, draws)
    assert not calibration.is_right(case, np.maximum(draws, -1.9))
