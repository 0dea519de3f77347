"""The lag and the number of pairs, where meeting times have a heavy tail."""

import numpy as np
import pytest
import scipy.stats

import makla_jax as mj
from benchmarks import families
from makla_jax.api.schedule import Wishes, make_schedule
from makla_jax.warmup import warm_up

EPSILON = 0.01


def schedule_after(times, num_pairs=None):
    wishes = Wishes(256, 1, None, num_pairs, EPSILON, 10_000)
    return make_schedule(mj.Mixing.from_meeting_times(times, 1), wishes, 1, 8)


def chance_of_false_bound(survival, schedule):
    """That of all pairs meeting by a step at which the whole lagged sum still exceeds ε."""
    steps = np.arange(1000)
    sums = survival(steps[:, None] + schedule.lag * np.arange(300)).sum(axis=1)
    return (1 - survival(steps[sums > EPSILON].max())) ** schedule.num_pairs


@pytest.mark.parametrize("exponent", [1.5, 2.0, 3.0])
def test_a_power_tail_gets_a_false_bound_at_most_once_in_twenty(exponent):
    law, rng = scipy.stats.pareto(exponent, scale=8), np.random.default_rng(0)
    schedules = [schedule_after(np.ceil(law.rvs(299, rng))) for _ in range(40)]
    assert np.mean([chance_of_false_bound(law.sf, each) for each in schedules]) < 0.05
    # No limit may let a pair be still apart, or the further pairs would leave no room.
    assert scipy.stats.binom.cdf(1, max(each.num_pairs for each in schedules), EPSILON) > 0.05


def test_the_lag_grows_with_the_tail_when_the_pairs_are_fixed():
    levels = (np.arange(299) + 0.5) / 299
    heavy = np.ceil(scipy.stats.pareto.ppf(levels, 1.5, scale=8))
    light = np.ceil(levels * heavy.max())
    assert schedule_after(light, 300).lag < schedule_after(heavy, 300).lag / 1.5
    assert schedule_after(heavy, 300).num_pairs == 300


def test_a_geometric_tail_seldom_pays():
    rng = np.random.default_rng(0)
    pilots = 2 + rng.geometric(0.25, (100, 299))
    assert np.mean([schedule_after(times).num_pairs > 300 for times in pilots]) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::makla_jax.ConvergenceWarning")
def test_the_pilot_grows_on_a_separated_regression(monkeypatch):
    def record(*arguments):
        pilots.append((arguments[4], widen_pilot(*arguments)))
        return pilots[-1][1]

    widen_pilot, pilots = warm_up.widen_pilot, []
    monkeypatch.setattr(warm_up, "widen_pilot", record)
    target = families.separation(families.even_groups(20, 1.0)).target
    results = [mj.sample(seed, target, num_draws=20) for seed in range(2)]
    assert any(after.num_pairs == 299 > before.num_pairs for before, after in pilots)
    for (_, pilot), result in zip(pilots, results, strict=True):
        assert result.mixing.lag >= 3 * pilot.meeting_times.max()
