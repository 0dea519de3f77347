"""The chains that run the lag also make the draws, and their own pairs have no say in which."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

import makla_jax as mj
from makla_jax.api import drawing
from makla_jax.api.schedule import Wishes, make_schedule
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.engine.call import Monitor
from makla_jax.engine.chains import recording_runner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.draws import Stages
from makla_jax.engine.starts import make_states
from makla_jax.estimators.burn_in import burn_ins_from_other_pairs
from makla_jax.estimators.length import worst_effective_size
from makla_jax.warmup.pilot import run_pilot
from makla_jax.warmup.warm_up import WarmUp
from tests.core.models import normal
from tests.reference import gaussian_tv
from tests.report.examples import make_mixing


def test_each_chain_gets_the_burn_in_that_the_other_pairs_certify():
    times = np.array([5] * 298 + [9, 30])
    burn_ins = burn_ins_from_other_pairs(make_mixing(times), 0.01, 0.95)
    np.testing.assert_array_equal(burn_ins, [30] * 299 + [9])
    assert burn_ins_from_other_pairs(make_mixing(times[1:]), 0.01, 0.95) is None


@pytest.mark.parametrize("thin", [1, 3])
def test_a_chain_keeps_the_steps_after_its_own_burn_in(thin, monkeypatch):
    draws, paths = Stages.collect, []

    def noting_paths(stages, *arguments):
        paths.append(stages.positions[:, : stages.num_draws])
        return draws(stages, *arguments)

    monkeypatch.setattr(Stages, "collect", noting_paths)
    result = mj.sample(0, normal, np.zeros(3), num_chains=320, num_draws=30, thin=thin)
    times = result.mixing.meeting_times
    assert (len(times), result.burn_in, result.mixing_time) == (300, times.max(), times.max())
    for chain, path in enumerate(paths[0]):
        burn_in = times[np.arange(300) != chain].max()
        kept = path[thin * np.arange(1, len(path) + 1) >= burn_in + thin][:30]
        np.testing.assert_array_equal(result.draws[chain], kept)


def test_the_fewest_pairs_that_resolve_epsilon_still_give_a_bound():
    result = mj.sample(0, normal, np.zeros(3), num_pairs=299)
    assert result.mixing_time == result.mixing.meeting_times.max()


def test_the_counts_hold_every_gradient(monkeypatch):
    close, counted = BatchedDensity.__exit__, []
    monkeypatch.setattr(
        BatchedDensity,
        "__exit__",
        lambda self, *_: counted.append(self.num_gradients) or close(self),
    )
    for num_chains in (10, 400):
        result = mj.sample(0, normal, np.zeros(3), num_chains, 7)
        assert sum(result.num_gradients.values()) == counted[-1]
        assert result.num_gradients["sampling"] == num_chains * 7


@pytest.mark.parametrize("num_chains", [256, 4])
def test_the_effective_size_of_oscillating_chains(num_chains):
    # x[t] = e[t] - 0.8 e[t - 2] has the long-run variance 0.04, and its square a known one too.
    noise = np.random.default_rng(0).standard_normal((num_chains, 2**16 // num_chains + 2, 1))
    draws = noise[:, 2:] - 0.8 * noise[:, :-2]
    exact = draws.size / (1 + 2 * (0.8 / 1.64) ** 2)
    assert abs(worst_effective_size(draws) / exact - 1) < 4 * np.sqrt(2 / 255)


@pytest.mark.slow
@pytest.mark.parametrize(("step_size", "dimension"), [(0.4, 1), (0.7, 20)])
def test_the_mixing_time_from_a_far_start_is_seldom_too_short(step_size, dimension):
    # The rotation rejects nothing on a unit normal, so the chain's law is a known normal.
    start, num_runs = np.full(dimension, 4.0), 300
    exact = np.argmax(gaussian_tv(start, step_size, 1.0, "rotation", 80) <= 0.01)
    kernel, found = mj.makla(normal, step_size, 1.0, integrator="rotation"), []
    with BatchedDensity(normal, Layout.of(start), 600) as density:
        chains = recording_runner(density, Monitor(), kernel)
        state = make_states(density, kernel, Stream((0,)), np.tile(start, (64, 1)), None, "")
        ahead = chains.run(Stream((1,)), kernel, state, 50).state
        mixed = jax.tree.map(lambda *both: np.concatenate(both)[32:96], state, ahead)
        for seed in range(num_runs):
            stream = Stream((2, seed))
            pilot = run_pilot(chains, stream.child("pilot"), kernel, mixed, 1000)
            schedule = make_schedule(pilot, Wishes(256, 1, None, None, 0.01, 1000), 1, 8)
            assert schedule.reuses_lagged_chains
            warm = WarmUp(None, state, pilot, 0)
            found.append(drawing.measure(chains, stream, kernel, warm, schedule).mixing_time)
    assert np.sum(np.array(found) < exact) <= scipy.stats.binom.ppf(0.999, num_runs, 0.05)
    assert np.median(found) < 3 * exact


@pytest.mark.parametrize(("excess", "are_reused"), [(0, True), (1, False)])
def test_fresh_chains_draw_if_one_pair_outlasts_the_others_by_the_lag(
    excess, are_reused, monkeypatch
):
    def with_an_outlier(*arguments):
        mixing = summarize(*arguments)
        times = np.array([2.0] * 298 + [5, 5 + mixing.lag + excess])
        return dataclasses.replace(mixing, meeting_times=times)

    def record(*arguments):
        found.append(drawing.measure(*arguments))
        return found[-1]

    summarize, found = drawing.summarize, []
    monkeypatch.setattr(drawing, "summarize", with_an_outlier)
    monkeypatch.setattr("makla_jax.api.sample.measure", record)
    result = mj.sample(0, normal, np.zeros(2), num_draws=20)
    assert result.mixing_time == result.burn_in == 5 + result.mixing.lag + excess
    assert (found[0].stages.num_draws > result.mixing.lag) == are_reused


def test_a_run_with_room_for_few_draws_is_thinned_by_its_autocorrelation(monkeypatch):
    def logistic_laws(x):
        return -2 * jax.numpy.logaddexp(x / 2, -x / 2).sum()

    # As in 10,000 dimensions, memory holds only 48 draws of each chain.
    monkeypatch.setattr("makla_jax.api.sites._DEFAULT_DRAWS", 48 * 256)
    result = mj.sample(0, logistic_laws, np.zeros(50), reparameterize=False)
    assert worst_effective_size(result.draws) > 3500
    assert result.thin * result.num_draws < 1.3 * result.mixing.lag
