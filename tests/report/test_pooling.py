"""`to_arviz(chains=)` passes chains that agree, and never hides those that do not."""

import dataclasses

import numpy as np
import pytest

import makla_jax as mj
from makla_jax.report.pooling import pool
from tests.report.examples import make_result

az = pytest.importorskip("arviz")

SHAPE = (256, 40)
NO_BOUND = {"problems": (mj.Problem("unmet", "There is no bound.", True),)}


def short_chains(*sites):
    """Autoregressive chains in equilibrium, for which ArviZ's R-hat is well above 1.01."""
    draws = np.random.default_rng(0).normal(size=(*SHAPE, *sites))
    for step in range(1, SHAPE[1]):
        draws[:, step] = 0.6 * draws[:, step - 1] + 0.8 * draws[:, step]
    return draws


def worst_rhat(data):
    return float(np.max(az.rhat(data)["x"]))


def test_a_fit_with_a_bound_passes_once_pooled():
    draws = short_chains(3)
    result = make_result({"x": draws, "a": draws[..., 0]}, SHAPE)
    assert worst_rhat(result.to_arviz()) > 1.02
    data = result.to_arviz(chains=4)
    assert list(data.posterior) == list(result.to_arviz().posterior)
    np.testing.assert_array_equal(data.posterior["x"], draws.reshape(4, -1, 3))
    np.testing.assert_array_equal(
        data.sample_stats["lp"], result.sample_stats["logdensity"].reshape(4, -1)
    )
    assert worst_rhat(data) < 1.01
    assert float(az.ess(data)["x"].min()) > 400


@pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")
@pytest.mark.parametrize("chains", [2, 3, 4])
@pytest.mark.parametrize(("shift", "scale", "every"), [(8, 1, 2), (8, 1, 16), (0, 6, 2)])
def test_chains_that_disagree_still_do(chains, shift, scale, every):
    draws = short_chains(300)
    draws[::every, :, 280] = shift + scale * draws[::every, :, 280]
    data = make_result({"x": draws}, SHAPE, **NO_BOUND).to_arviz(chains=chains)
    assert worst_rhat(data.isel(x_dim_0=[280])) > 1.02
    assert len(np.unique(data.posterior["x"][..., 0])) == chains * (256 * 40 // chains)


def test_a_failure_that_rhat_cannot_see_is_warned_of():
    draws = np.random.default_rng(0).normal(size=(256, 400))
    result = make_result({"x": draws}, draws.shape, **NO_BOUND)
    with pytest.warns(mj.ConvergenceWarning, match="no bound.*even if ArviZ"):
        data = result.to_arviz(chains=4)
    assert data.attrs["problems"] == "unmet"


def test_thinning_loses_no_divergence_and_keeps_draws_with_their_positions():
    result = make_result({"x": short_chains()}, SHAPE)
    is_divergent = np.zeros(SHAPE, bool)
    is_divergent[[0, 100, 255], [0, 21, 39]] = True
    stats = {**result.sample_stats, "is_divergent": is_divergent}
    pooled = pool(dataclasses.replace(result, sample_stats=stats), 3, 101)
    assert pooled.draws["x"].shape == (3, 101)
    np.testing.assert_array_equal(pooled.draws["x"], pooled.positions["x"])
    assert pooled.sample_stats["is_divergent"].sum() == 3
    assert pooled.sample_stats["n_steps"].sum() == 256 * 40 * result.thin


@pytest.mark.parametrize("chains", [0, 5, 2.5])
def test_a_bad_count_is_named(chains):
    with pytest.raises(ValueError, match="`chains` must be"):
        make_result().to_arviz(chains=chains)
