"""Every check runs every time, and a problem that voids the bound voids it everywhere."""

import dataclasses
import re
import signal

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import makla_jax as mj
from makla_jax.api import sample as sampling
from makla_jax.checks.agreement import largest_rhat
from makla_jax.engine.executor import Executor
from makla_jax.estimators.diagnostics import rank_rhat
from tests.core.models import normal
from tests.core.test_checkpoints import ctrl_c  # noqa: F401
from tests.project.sources import ROOT, SOURCES, read
from tests.report.examples import make_result

VOID = (mj.Problem("stuck", "Chains stuck.", True),)


def kinds(result):
    return [problem.kind for problem in result.problems]


def with_a_jump(x):
    return normal(x) + jnp.where(x[0] > 0, 0.5, 0.0)


def test_a_void_bound_is_stated_nowhere(tmp_path):
    pytest.importorskip("arviz")
    figure = pytest.importorskip("matplotlib.figure").Figure()
    make_result(problems=VOID, warnings=("Chains stuck.",)).save(tmp_path / "void")
    result = mj.load(tmp_path / "void")
    assert (result.problems, result.mixing_time) == (VOID, None)
    assert result.mixing.mixing_time(0.01, 0.95) == 20
    attributes = result.to_arviz().posterior.attrs
    assert "mixing_time" not in attributes
    for text in (
        result.summary(show=False),
        repr(result),
        result._repr_html_(),
        attributes["bound"],
    ):
        assert "no bound" in text
        assert "within" not in text
    axes = mj.plots.tv_bound(result, figure.add_subplot())
    assert (axes.lines[0].get_ydata() == 1).all()
    assert axes.get_legend().get_texts()[0].get_text() == "no bound"
    assert make_result(problems=(VOID[0]._replace(voids_bound=False),)).mixing_time == 20


def sample_with_other_evidence(monkeypatch, change):
    find_problems = sampling.find_problems
    monkeypatch.setattr(
        sampling, "find_problems", lambda seen, known: find_problems(change(seen), known)
    )
    with pytest.warns(mj.ConvergenceWarning):
        return mj.sample(0, normal, np.zeros(2), num_draws=250)


def test_rhat_is_checked_however_slow_the_meetings(monkeypatch):
    def held_apart(evidence):
        positions = evidence.draws.position + np.arange(256)[:, None, None] % 2 * 5.0
        slow = dataclasses.replace(evidence.mixing, meeting_times=np.full(300, 30), lag=60)
        return evidence._replace(draws=evidence.draws._replace(position=positions), mixing=slow)

    result = sample_with_other_evidence(monkeypatch, held_apart)
    assert (kinds(result), result.mixing_time) == (["rhat"], None)


def test_a_short_lag_voids_the_bound(monkeypatch):
    def one_slow_pair(evidence):
        times = np.append(evidence.mixing.meeting_times[1:], 4 * evidence.mixing.lag)
        return evidence._replace(mixing=dataclasses.replace(evidence.mixing, meeting_times=times))

    result = sample_with_other_evidence(monkeypatch, one_slow_pair)
    assert (kinds(result), result.mixing_time) == (["short_lag"], None)


@pytest.mark.parametrize(("num_chains", "num_draws"), [(256, 4), (256, 64), (4, 20), (1, 64)])
@pytest.mark.parametrize("meeting_time", [1.0, 10.0, 100.0])
def test_chains_as_slow_as_their_meetings_allow_pass_with_any_tails(
    num_chains, num_draws, meeting_time
):
    # A pair that meets with chance p at each step allows a correlation of 1 - p between steps.
    rng, kept = np.random.default_rng(0), 1 - 1 / meeting_time
    noise = rng.standard_normal((num_chains, num_draws, 200))
    noise[:, 1:] *= np.sqrt(1 - kept**2)
    draws = np.sinh(5 * scipy.signal.lfilter([1], [1, -kept], noise, axis=1))
    assert rank_rhat(draws).max() < largest_rhat(meeting_time, num_chains, num_draws, 200)


def test_one_failed_check_hides_no_other():
    with pytest.warns(mj.ConvergenceWarning):
        result = mj.sample(0, with_a_jump, np.zeros(2), num_draws=200, num_pairs=50)
    assert kinds(result) == ["too_few_pairs", "gradient_imbalance"]
    assert result.warnings == tuple(problem.message for problem in result.problems)


def test_unbiased_estimates_get_the_same_verdict():
    with pytest.warns(mj.ConvergenceWarning, match="mean gradient"):
        found = mj.unbiased_histogram(0, mj.Target(with_a_jump, np.zeros(2)), None, None, [0, 1])
    assert (kinds(found), found.is_unbiased) == (["gradient_imbalance"], False)
    assert np.isnan(found.standard_error).all()


def test_every_kind_of_problem_is_in_the_manual():
    used = {kind for path in SOURCES for kind in re.findall(r'Problem\(\s*"(\w+)"', read(path))}
    assert len(used) > 8
    assert used <= set(re.findall(r"^\| `(\w+)` \|", read(ROOT / "docs" / "no-meeting.md"), re.M))


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("name", ["check_regime", "to_arviz"])
def test_a_call_with_no_partial_result_stops_at_the_first_ctrl_c(name, monkeypatch):
    pytest.importorskip("arviz")
    result = make_result(target=mj.Target(normal, None, log_likelihood=lambda position: position))
    calls = {
        "check_regime": lambda: mj.theory.check_regime(0, mj.makla(normal, 0.5, 1), np.zeros(2)),
        "to_arviz": lambda: result.to_arviz(log_likelihood=True),
    }
    monkeypatch.setattr(Executor, "map", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        calls[name]()
