"""A call that is stopped keeps its draws, and one that cannot succeed ends soon."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import tqdm

import makla_jax as mj
from makla_jax.engine import call
from makla_jax.engine.draws import Stages
from makla_jax.engine.progress import Progress
from tests.core.calls import outcome
from tests.core.models import assert_trees_equal, normal
from tests.sampling.test_sample import assert_mean


def out_of_time_in(phase, monkeypatch, **options):
    """The clock passes the deadline once `phase` has reported its progress."""

    def note(self, name, *_, **__):
        if name.startswith(phase):
            patch.setattr(call.time, "monotonic", lambda: 1e18)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "report", note)
        with pytest.warns(mj.ConvergenceWarning, match="Interrupted"):
            return mj.sample(0, normal, np.zeros(3), num_draws=600, max_seconds=1e6, **options)


def test_a_call_that_runs_out_of_time_before_its_pairs_has_draws_and_resumes(monkeypatch, tmp_path):
    part = out_of_time_in("mixing: lag and draws", monkeypatch, checkpoint=tmp_path / "run")
    assert (part.is_partial, part.mixing_time) == (True, None)
    assert 20 < part.num_draws < 600
    assert_mean(part.draws**2, 1)
    assert "no bound" in part.summary(show=False)
    resumed = mj.sample(0, normal, np.zeros(3), num_draws=600, checkpoint=tmp_path / "run")
    assert_trees_equal(outcome(resumed), outcome(mj.sample(0, normal, np.zeros(3), num_draws=600)))
    with pytest.warns(mj.ConvergenceWarning, match="stopped before its pairs"):
        assert mj.extend(1, part, 5).mixing_time is None


def test_a_call_that_runs_out_of_time_in_its_warm_up_has_none(monkeypatch):
    part = out_of_time_in("warm-up", monkeypatch)
    assert (part.num_draws, part.mixing_time) == (0, None)


def test_a_call_within_its_time_is_whole():
    assert not mj.sample(0, normal, np.zeros(3), max_seconds=1e6).is_partial
    with pytest.raises(ValueError, match="`max_seconds`"):
        mj.sample(0, normal, np.zeros(3), max_seconds=0)


def test_one_bar_counts_down_all_that_follows_the_pilot(monkeypatch):
    update, shown = tqdm.tqdm.update, []

    def noting(bar, count):
        update(bar, count)
        if bar.unit == "gradient":
            shown.append((id(bar), bar.n, bar.total))

    monkeypatch.setattr(tqdm.tqdm, "update", noting)
    result = mj.sample(0, normal, np.zeros(3), num_draws=600, progress=True)
    bars, done, totals = zip(*shown, strict=True)
    assert len(set(bars)) == 1
    assert all(before <= after for before, after in itertools.pairwise(done))
    assert totals[0] == pytest.approx(done[-1], rel=0.1)
    assert done[-1] > result.num_gradients["sampling"]


def test_an_unused_parameter_with_a_flat_prior_is_named_at_once():
    start = {"used": np.zeros(2), "unused": 0.0}
    with pytest.warns(mj.ConvergenceWarning, match=r"flat in position\['unused'\].*improper"):
        result = mj.sample(0, lambda position: normal(position["used"]), start)
    assert result.mixing_time is None
    assert sum(result.num_gradients.values()) < 200_000


def test_the_frozen_friction_is_the_manuals():
    tuning = mj.sample(0, normal, np.zeros(3), num_draws=1).tuning
    assert tuning.friction == pytest.approx(0.7 + 0.4 * tuning.step_size)


def test_slow_draws_are_thinned_as_they_come_and_lose_no_divergence(monkeypatch):
    def gamma(x):
        return jnp.sum(jnp.log(x) - x)

    double, doublings = Stages.double_thin, []
    monkeypatch.setattr(Stages, "double_thin", lambda self: doublings.append(double(self)))
    monkeypatch.setattr("makla_jax.estimators.length.EFFECTIVE_DRAWS", 10_000)
    result = mj.sample(0, gamma, np.ones(1))
    assert doublings
    assert result.draws.size <= 16_000
    assert_mean(result.draws, 2)
    # Steps out of the support count as divergent, at a rate that no thinning changes.
    whole = mj.sample(0, gamma, np.ones(1), num_draws=300, thin=1)
    rates = [each.num_divergent / (each.draws.size * each.thin) for each in (result, whole)]
    assert abs(rates[0] - rates[1]) < 4 * np.sqrt(2 * 4 * rates[1] / whole.draws.size)
