import io
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from makla_jax.report import plots
from tests.report.examples import AWKWARD, make_mixing, make_result

matplotlib.use("agg")
# The plots of a learned map and of an audit need one, and are tested with them.
ALL = [
    getattr(plots, name) for name in plots.__all__ if name not in ("reparameterization", "audit")
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_bound_and_its_band_against_steps_and_gradients():
    mixing = make_mixing([2] * 75 + [4] * 25, gradients_per_step=10)
    ax = plots.tv_bound(mixing, confidence=0.9, epsilon=0.001)
    steps, bound = ax.lines[0].get_data()
    assert list(steps) == [0, 1, 2, 3, 4, 5]
    assert list(bound) == [1, 1, 0.25, 0.25, 0, 0]
    corners = ax.collections[0].get_paths()[0].vertices
    assert corners[corners[:, 0] == 5, 1].max() == pytest.approx(1 - 0.1 ** (1 / 100))
    assert ax.get_ylim()[0] < ax.lines[1].get_ydata()[0] == 0.001
    ax = plots.tv_bound(mixing, against="gradients", confidence=None)
    assert list(ax.lines[0].get_xdata()) == [0, 10, 20, 30, 40, 50]
    assert not ax.collections


def test_unmet_pairs_are_shown_and_never_dropped():
    mixing = make_mixing([1, 1, 2, np.inf])
    ax = plots.tv_bound(mixing)
    assert (ax.lines[0].get_ydata() == 1).all()
    assert legend(ax) == ["1 unmet: no bound"]
    ax = plots.meeting_times({"a": mixing})
    assert list(ax.patches[0].get_data().values) == [0, 0.5, 0.25]
    assert legend(ax) == ["a (1 unmet, not shown)"]


def test_wide_bins_hold_every_pair():
    shares, edges, _ = plots.meeting_times(make_mixing(np.arange(1000))).patches[0].get_data()
    assert shares @ np.diff(edges) == pytest.approx(1)
    np.testing.assert_allclose(shares[:-1], 1 / 1000)


def test_distances():
    ax = plots.pair_distances(make_result())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.5 ** np.arange(20))
    assert (ax.get_yscale(), ax.get_legend()) == ("log", None)


def test_energy_errors_account_for_every_step():
    errors = np.array([0.0] * 4 + [5.0] * 2 + [-1e9, 1e30, np.inf, np.nan])
    ax = plots.energy_errors(make_result(sample_stats={"energy_error": errors}))
    shares, edges, _ = ax.patches[0].get_data()
    assert list(shares[np.searchsorted(edges, [-999, 0, 5]) - 1]) == [0.1, 0.4, 0.2]
    assert shares.sum() == pytest.approx(0.7)
    assert legend(ax) == ["3 divergent"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", ALL)
def test_a_run_that_was_stopped_at_once_still_plots(plot):
    mixing = make_mixing([np.inf] * 4, group_distances=np.zeros((4, 0)))
    ax = plot(make_result(shape=(4, 0), mixing=mixing))
    ax.figure.canvas.draw()
    assert ax.get_xlabel()


@pytest.mark.filterwarnings("ignore:Glyph .* missing from font")
@pytest.mark.parametrize("plot", ALL)
def test_users_text_stays_text_and_calls_add_up(plot):
    _, ax = plt.subplots()
    ax.plot([1, 2], [0.5, 0.5], label="theirs")
    assert plot(dict.fromkeys(AWKWARD, make_result()), ax) is ax
    plot([make_result()], ax)
    assert legend(ax) == [*AWKWARD, "run 1", "theirs"]
    # As mathematics, "$a_$ or $^$" would fail to draw.
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert all(text in picture.getvalue() for text in ("$a_$ or $^$", "&lt;script&gt;", "学校"))


def test_bad_arguments_are_named(monkeypatch):
    for call, name in [
        (lambda: plots.tv_bound(np.arange(3)), "`results`"),
        (lambda: plots.tv_bound({}), "`results`"),
        (lambda: plots.tv_bound(make_mixing(), make_mixing()), "`ax`"),
        (lambda: plots.tv_bound(make_mixing(), against="time"), "`against`"),
        (lambda: plots.tv_bound(make_mixing(), confidence=95), "`confidence`"),
        (lambda: plots.energy_errors(make_mixing()), "no energy errors"),
    ]:
        with pytest.raises(ValueError, match=name):
            call()
    assert not plt.get_fignums()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r"pip install .*matplotlib"):
            plots.tv_bound(make_mixing())
