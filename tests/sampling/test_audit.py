"""`audit` on draws whose distance from the target is known."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import makla_jax as mj
from benchmarks.audits import Chains, distance_without_correlation, from_normals, logdensity
from tests.sampling.exact_runs import exact_result


def draw(seed, chains=Chains(4, 1000), **options):  # noqa: B008
    return from_normals(chains.normals(np.random.default_rng(seed)), **options)


@pytest.fixture(scope="module")
def result():
    target = mj.Target(logdensity, {"pair": np.zeros(2), "skewed": np.zeros(3)})
    return exact_result(target, draw(0, Chains(256, 16)))


@pytest.mark.parametrize(
    "chains", [Chains(4, 200), Chains(4, 500, 0.998), Chains(1, 1000, 0.98), Chains(2, 500, 0, 50)]
)
def test_exact_draws_are_not_accused(result, chains):
    # These draws are exact, so with no epsilon to hide behind the errors must do all the work.
    exact = dataclasses.replace(result, epsilon=0.0, target=None)
    bounds = [mj.audit(seed, exact, draw(seed, chains)).distance_at_least for seed in range(1, 41)]
    assert np.count_nonzero(bounds) <= 2


def test_a_shifted_coordinate_is_named_and_bounded_from_below(result, capsys):
    draws = draw(1)
    draws["pair"][..., 1] += 1
    found = mj.audit(0, result, draws)
    assert 0.25 < found.sites["pair"] < 2 * stats.norm.cdf(0.5) - 1
    assert found.sites["skewed"] == 0
    assert 0.45 < found.distance_at_least < 2 * stats.norm.cdf(0.5 / 0.6) - 1
    assert found.confidence == 0.94
    text = found.summary()
    assert "They differ in pair." in text
    assert "pair[1]" in capsys.readouterr().out
    loose = mj.audit(0, dataclasses.replace(result, epsilon=0.11), draws)
    assert loose.distance_at_least == pytest.approx(found.distance_at_least - 0.1)


@pytest.mark.parametrize("has_model", [True, False])
def test_lost_dependence_is_caught(result, has_model):
    result = result if has_model else dataclasses.replace(result, target=None)
    found = mj.audit(0, result, draw(2, correlation=0.0))
    assert 0.2 < found.distance_at_least < distance_without_correlation()
    assert not any(found.sites.values())
    assert "pair[0] with pair[1]" in [each.name for each in found.findings]
    assert bool(found.notes) != has_model


def test_rounding_does_not_tell_two_precisions_apart(result):
    def with_constants(draws, dtype):
        shares = np.exp(draws["skewed"].astype(dtype))
        total = (shares / shares.sum(-1, keepdims=True)).sum(-1)
        return {"pair": draws["pair"].astype(dtype), "one": total, "zero": total - 1}

    ours = dataclasses.replace(result, draws=with_constants(result.draws, np.float32))
    found = mj.audit(0, ours, with_constants(draw(3), np.float64))
    assert found.sites == {"pair": 0}
    assert found.distance_at_least == 0


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"other": np.ones((4, 100))}, "has the sites"),
        ({"pair": np.ones((4, 100, 3))}, "must have the shape"),
        ({"pair": np.full((4, 100, 2), np.nan)}, "not all finite"),
        ({"pair": np.ones((4, 100, 2)), "skewed": np.ones((4, 99, 3))}, "same chains and draws"),
        ({"pair": np.ones((1, 5, 2))}, "has 5 draws"),
    ],
)
def test_unusable_draws_are_refused(result, draws, message):
    with pytest.raises(ValueError, match=message):
        mj.audit(0, result, draws)


def test_a_result_with_no_bound_is_refused(result):
    void = dataclasses.replace(result, problems=(mj.Problem("unmet", "", True),))
    with pytest.raises(ValueError, match=r"no bound \(unmet\)"):
        mj.audit(0, void, draw(1))


def test_the_plot_shows_the_bounds_and_the_worst_site(result):
    draws = draw(1)
    found = mj.audit(0, result, {**draws, "skewed": draws["skewed"] * [1, 1, 0.2]})
    left, right = mj.plots.audit(found)
    assert left.patches[-1].get_width() == found.distance_at_least
    assert right.get_xlabel() == "skewed[2]"
    with pytest.raises(ValueError, match="must come from `audit`"):
        mj.plots.audit(result)
