"""A `Target` with a `dtype` runs in it through every call, and JAX's own mode stays as it is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import makla_jax as mj

pytestmark = pytest.mark.usefixtures("float32_mode")

# Float32 cannot tell apart the points within a standard deviation of this mean.
FAR = 1e8
QUICK = {"num_chains": 32, "num_draws": 20, "epsilon": 0.05, "progress": False}


def normal(mean, **fields):
    return mj.Target(
        lambda x: -jnp.sum((x - mean) ** 2) / 2,
        np.full(2, mean),
        log_likelihood=lambda x: {"y": x - mean},
        **fields,
    )


@pytest.mark.slow
def test_float64_is_kept_through_every_call():
    target = normal(FAR, dtype="float64")
    result = mj.sample(0, target, jnp.full(2, FAR), **QUICK)
    longer = mj.extend(1, result, 20)
    assert longer.mixing_time is not None
    assert longer.draws.dtype == np.float64
    assert (longer.draws - FAR).std() == pytest.approx(1, abs=5 / np.sqrt(32 * 40))

    kernel = result.tuning.kernel(target)
    assert not mj.estimate_mixing(2, kernel, target, num_pairs=32, lag=8).num_unmet
    run = mj.run_chains(3, kernel, result.positions[:, -1], 8)
    assert run.draws.dtype == np.float64
    assert isinstance(run.state.position, np.ndarray)
    assert mj.run_chains(4, kernel, run.state, 8).draws.std() > 0.5
    walk = mj.run_chains(4, mj.random_walk(target, 1.0), result.positions[:, -1], 8)
    assert walk.draws.dtype == np.float64
    found = mj.unbiased_estimate(5, kernel, target, lambda x: (x - FAR) ** 2, 64, 8, 8, 24)
    assert (abs(found.mean - 1) < 4 * found.standard_error).all()
    assert not jax.enable_x64.value

    pytest.importorskip("arviz")
    pointwise = longer.to_arviz(log_likelihood=True).log_likelihood["y"]
    np.testing.assert_array_equal(pointwise, longer.draws - FAR)


def test_files_keep_the_precision_in_which_they_were_made(tmp_path):
    single, double = normal(0.3), normal(0.3, dtype="float64")
    first = mj.sample(0, single, checkpoint=tmp_path / "run", **QUICK)
    first.save(tmp_path / "result")
    assert first.draws.dtype == np.float32

    resumed = mj.sample(0, double, checkpoint=tmp_path / "run", **QUICK)
    np.testing.assert_array_equal(resumed.draws, first.draws, strict=True)
    loaded = mj.load(tmp_path / "result", like=double)
    expected = mj.extend(1, first, 5).draws
    np.testing.assert_array_equal(mj.extend(1, loaded, 5).draws, expected, strict=True)
    # A refit is a new run, so it has the target's precision.
    assert mj.sample(2, double, warm_start=loaded, **QUICK).draws.dtype == np.float64


def test_a_dtype_is_checked_and_widens_the_start():
    with pytest.raises(ValueError, match="`dtype` must be 'float32' or 'float64', not 'float16'"):
        normal(0.0, dtype="float16")
    target = dataclasses.replace(normal(0.0), initial_position=jnp.zeros(2), dtype=float)
    assert target.initial_position.dtype == np.float64
