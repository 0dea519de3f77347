"""The arithmetic of `Mixing`, and what `estimate_mixing` says when it has no bound."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.tree_util import Partial

import makla_jax as mj
from makla_jax.kernels.mala import mala
from tests.core.models import normal

KERNEL = mj.makla(normal, 0.5, 2.0, integrator="velocity_verlet")
START = np.full(3, 3.0)


def mixing_of(times, lag, distances=None):
    """A `Mixing` with given meeting times and, for each pair, distances before each step."""
    times = np.asarray(times)
    groups = np.zeros((min(len(times), 32), 0 if distances is None else distances.shape[1]))
    if distances is not None:
        np.add.at(groups, np.arange(len(times)) % len(groups), distances)
    return mj.Mixing(
        meeting_times=times,
        lag=lag,
        max_steps=10_000,
        coupling="steered",
        is_adjusted=True,
        gradients_per_step=1,
        num_gradients=0,
        acceptance_rate=1.0,
        num_divergent=0,
        num_failed_solves=0,
        group_distances=groups,
    )


@pytest.mark.parametrize("lag", [1, 3, 7, 200])
def test_the_bounds_equal_their_definitions(lag):
    rng = np.random.default_rng(lag)
    times = rng.geometric(0.1, 333) - 1
    distances = rng.random((333, times.max())) * (np.arange(times.max()) < times[:, None])
    mixing, steps = mixing_of(times, lag, distances), np.arange(times.max() + 3)
    tv = [min(1, np.mean([max(0, math.ceil((tau - t) / lag)) for tau in times])) for t in steps]
    np.testing.assert_allclose(mixing.tv_bound(steps), tv)
    assert mixing.tv_bound(4) == pytest.approx(tv[4])
    for epsilon in (0.5, 0.25, 0.01):
        assert mixing.mixing_time(epsilon) == min(t for t in steps if tv[t] <= epsilon)
    wasserstein = [distances[:, t::lag].sum(axis=1).mean() for t in steps]
    np.testing.assert_allclose(mixing.wasserstein_bound(steps), wasserstein)
    assert (mixing.wasserstein_bound(steps, 0.95) >= mixing.wasserstein_bound(steps)).all()


def test_the_confidence_limit_is_the_binomial_one_where_no_term_exceeds_one():
    times = 30 + np.random.default_rng(0).geometric(0.2, 400)
    mixing = mixing_of(times, 45)
    for t in range(times.max() + 2):
        test = scipy.stats.binomtest(int((times > t).sum()), 400, alternative="less")
        expected = test.proportion_ci(0.95).high if times.max() <= t + 45 else 1
        assert mixing.tv_bound(t, 0.95) == pytest.approx(expected)
    found = mixing.mixing_time(0.05, 0.95)
    assert mixing.tv_bound(found, 0.95) <= 0.05 < mixing.tv_bound(found - 1, 0.95)


@pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")
@pytest.mark.parametrize("lag", [1, 5, 20, 400])
def test_the_limit_on_the_mixing_time_covers_or_is_withheld(lag):
    rng, rate, repeats, misses = np.random.default_rng(0), 0.05, 400, 0
    for _ in range(repeats):
        try:
            found = mixing_of(rng.geometric(rate, 512), lag).mixing_time(0.01, 0.95)
        except mj.ConvergenceWarning:
            found = None
        assert found is not None or lag < 400
        # For geometric meeting times the expectation in the bound has a closed form.
        misses += found is not None and (1 - rate) ** found / (1 - (1 - rate) ** lag) > 0.01
    assert misses / repeats < 0.05 + 3 * np.sqrt(0.05 * 0.95 / repeats)


def test_the_wasserstein_limit_covers():
    rng, repeats = np.random.default_rng(0), 1000
    limits = [
        mixing_of(np.ones(500, int), 1, rng.exponential(size=(500, 1))).wasserstein_bound(0, 0.9)
        for _ in range(repeats)
    ]
    assert abs(np.mean(np.array(limits) >= 1) - 0.9) < 4 * np.sqrt(0.09 / repeats)


@pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")
def test_too_few_pairs_are_reported():
    assert mixing_of(np.full(299, 5), 10).mixing_time(0.01, 0.95) == 5
    with pytest.warns(mj.ConvergenceWarning, match="num_pairs.*299"):
        assert mixing_of(np.full(298, 5), 10).mixing_time(0.01, 0.95) is None
    with pytest.warns(mj.ConvergenceWarning, match="too few"):
        mixing_of(np.full(50, 5), 10).mixing_time(0.01)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("`t`", lambda mixing: mixing.tv_bound(-1)),
        ("`t`", lambda mixing: mixing.wasserstein_bound(np.nan)),
        ("confidence", lambda mixing: mixing.tv_bound(1, 95)),
        ("confidence", lambda mixing: mixing.mixing_time(0.1, 1.0)),
        ("epsilon", lambda mixing: mixing.mixing_time(0)),
    ],
)
def test_bad_questions(name, call):
    with pytest.raises(ValueError, match=name):
        call(mixing_of(np.full(300, 5), 10))


def test_huge_step_counts_do_not_wrap(float32_mode):
    mixing = mj.estimate_mixing(0, KERNEL, START, 512, 40, 2**40, "steered")
    short = mj.estimate_mixing(0, KERNEL, START, 512, 40, 1000, "steered")
    np.testing.assert_array_equal(mixing.meeting_times, short.meeting_times)
    assert mixing.tv_bound(2**32 + 1) == mixing.wasserstein_bound(2**32 + 1) == 0


@pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")
def test_the_defaults_resolve_one_percent_with_a_long_lag():
    mixing = mj.estimate_mixing(0, KERNEL, START)
    assert mixing.num_unmet == 0
    assert np.quantile(mixing.meeting_times, 0.99) < mixing.lag
    assert mixing.mixing_time(0.01) <= mixing.mixing_time(0.01, 0.95)


def test_unmet_pairs_are_kept_and_void_the_bound():
    whole = mj.estimate_mixing(0, KERNEL, START, 512, 40, coupling="steered")
    assert whole.num_gradients > 512 * 40 + 2 * whole.meeting_times.sum()
    limit = int(np.quantile(whole.meeting_times, 0.9))
    with pytest.warns(mj.ConvergenceWarning, match="unmet.*max_steps"):
        cut = mj.estimate_mixing(0, KERNEL, START, 512, 40, limit, "steered")
    expected = np.where(whole.meeting_times <= limit, whole.meeting_times, np.inf)
    np.testing.assert_array_equal(cut.meeting_times, expected)
    assert cut.num_unmet == np.isinf(expected).sum() > 0
    assert cut.tv_bound(10**6) == cut.tv_bound(10**6, 0.95) == 1
    assert cut.mixing_time(0.5) is None
    assert cut.wasserstein_bound(10**6) == np.inf


def test_the_two_chains_of_a_pair_start_independently():
    def either_mode(key):
        return jnp.full(1, 10.0) * jax.random.rademacher(key, ())

    kernel = KERNEL.replace(logdensity_fn=Partial(lambda x: normal(jnp.abs(x) - 10)))
    with pytest.warns(mj.ConvergenceWarning, match="unmet"):
        mixing = mj.estimate_mixing(0, kernel, either_mode, 512, 10, 100, "steered")
    assert abs(mixing.num_unmet - 256) < 4 * np.sqrt(512 / 4)


@pytest.mark.parametrize(
    ("kernel", "coupling"),
    [
        (KERNEL.replace(step_size=50.0), "steered"),
        (KERNEL.replace(step_size=50.0), "synchronous"),
        (mala(normal, 50.0), "steered"),
    ],
)
def test_a_chain_that_never_leaves_its_start_gets_no_bound(kernel, coupling):
    with pytest.warns(mj.ConvergenceWarning):
        mixing = mj.estimate_mixing(0, kernel, START, max_steps=100, coupling=coupling)
    assert mixing.mixing_time(0.25) is None


@pytest.mark.parametrize("method", ["tv_bound", "wasserstein_bound"])
def test_a_bound_names_its_bad_argument(method):
    bound = getattr(mixing_of([1, np.inf], 5), method)
    for t in ("3", [1, [2]], 1j):
        with pytest.raises(ValueError, match="`t`"):
            bound(t)
    with pytest.raises(ValueError, match="`t` is traced"):
        jax.vmap(bound)(jnp.arange(3))
    with pytest.raises(ValueError, match="`confidence`"):
        bound(3, confidence=95)


def test_a_limit_on_the_wasserstein_distance_is_never_negative():
    mixing = mixing_of([1, 0, 0, 0], 5, np.array([[1.0], [0.0], [0.0], [0.0]]))
    assert mixing.wasserstein_bound(0, confidence=0.05) == 0
