import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import makla_jax as mj

# The log of a Gamma(2, 1) variable: skewed, with known moments.
SHAPE = 2.0
TRUTH = {"mean": scipy.special.digamma(SHAPE), "exp": SHAPE}
FAR = np.array([-7.0])


def log_gamma(x):
    return jnp.sum(SHAPE * x - jnp.exp(x))


def moments(x):
    return {"mean": x[0], "exp": jnp.exp(x[0])}


KERNEL = mj.makla(log_gamma, 0.5, 2.0, integrator="velocity_verlet")


@pytest.mark.parametrize(
    ("lag", "burn_in", "num_steps"), [(1, 0, 10), (1, 2, 2), (3, 1, 11), (7, 0, 9), (20, 2, 6)]
)
def test_removes_the_bias_of_a_far_start(lag, burn_in, num_steps):
    found = mj.unbiased_estimate(1, KERNEL, FAR, moments, 40_000, lag, burn_in, num_steps)
    assert found.is_unbiased
    for name, truth in TRUTH.items():
        error = found.standard_error[name]
        assert abs(found.mean[name] - truth) < 4 * error
        assert abs(found.plain_mean[name] - truth) > 20 * error


def test_block_coupling_is_unbiased_too():
    found = mj.unbiased_estimate(2, KERNEL, FAR, moments, 40_000, 4, 0, 9, coupling="block")
    assert abs(found.mean["mean"] - TRUTH["mean"]) < 4 * found.standard_error["mean"]
    assert found.standard_error["mean"] < 0.05


@pytest.mark.slow
def test_intervals_cover():
    repeats = 300
    covered = 0
    for seed in range(repeats):
        low, high = mj.unbiased_estimate(seed, KERNEL, FAR, moments, 256, 5, 1, 12).interval(0.95)
        covered += low["mean"] < TRUTH["mean"] < high["mean"]
    assert abs(covered / repeats - 0.95) < 3 * np.sqrt(0.95 * 0.05 / repeats)


def test_pilot_chooses_settings_that_cost_little_more_than_a_plain_average():
    found = mj.unbiased_estimate(3, KERNEL, FAR, moments)
    assert abs(found.mean["exp"] - SHAPE) < 4 * found.standard_error["exp"]
    assert found.standard_error["exp"] < 1.2 * found.plain_standard_error["exp"]
    assert found.plain_num_gradients < found.num_gradients < 1.5 * found.plain_num_gradients


def test_histogram_matches_the_distribution_function():
    edges = np.array([-np.inf, -2.0, -1.0, 0.0, 1.0, np.inf])
    found = mj.unbiased_histogram(
        4, KERNEL, FAR, lambda x: x[0], edges, num_pairs=20_000, lag=10, burn_in=0, num_steps=15
    )
    truth = np.diff(scipy.stats.gamma(SHAPE).cdf(np.exp(edges)))
    assert (np.abs(found.mean - truth) < 4 * found.standard_error).all()
    assert found.mean.sum() == pytest.approx(1)


@pytest.mark.parametrize("is_tuned", [True, False])
def test_target_gives_the_models_own_coordinates(is_tuned):
    target = mj.Target(log_gamma, FAR, constrain=lambda x: {"rate": jnp.exp(x[0])})
    found = mj.unbiased_estimate(5, *((target, None) if is_tuned else (KERNEL, target)))
    assert abs(found.mean["rate"] - SHAPE) < 4 * found.standard_error["rate"] < 0.1


def test_a_long_sum_keeps_its_digits_in_float32(float32_mode):
    kernel = mj.makla(lambda x: -jnp.sum(x**2) / 2, 0.8, 1.0, integrator="velocity_verlet")
    found = mj.unbiased_estimate(
        7, kernel, np.zeros(1), lambda x: 1000.25 + x[0] / 100, 64, 50, 50, 20_000
    )
    assert abs(found.mean - 1000.25) < 4 * found.standard_error < 1e-3


@pytest.mark.slow
def test_a_mode_that_only_the_pilot_saw_voids_the_claim(monkeypatch):
    def start(key):
        return jnp.where(jax.random.uniform(key, (1,)) < 0.02, 20.0, -20.0)

    # Without these, the chains would jump between the modes.
    monkeypatch.setattr("makla_jax.warmup.warm_up.seed_groups", lambda *_: [])
    monkeypatch.setattr("makla_jax.warmup.modes.choose.groups_apart", lambda *_: [])
    target = mj.Target(lambda x: jnp.logaddexp(-((x - 20) ** 2), -((x + 20) ** 2)), start)
    with pytest.warns(mj.ConvergenceWarning, match="of 64 pairs were unmet"):
        found = mj.unbiased_estimate(8, target, num_pairs=2, max_steps=200)
    assert found.num_unmet == 0
    assert not found.is_unbiased
    assert np.isnan(found.standard_error).all()


def test_an_interrupted_average_is_over_the_steps_taken(monkeypatch):
    def interrupt(self, phase, done, *_, **__):
        if phase == "averaging" and done > 2000:
            raise KeyboardInterrupt

    monkeypatch.setattr("makla_jax.engine.progress.Progress.report", interrupt)
    with pytest.warns(mj.ConvergenceWarning, match="Interrupted"):
        found = mj.unbiased_estimate(9, KERNEL, FAR, moments, 256, 100, 100, 10**6)
    assert not found.is_unbiased
    assert abs(found.plain_mean["exp"] - SHAPE) < 4 * found.plain_standard_error["exp"] < 0.1


def test_unmet_pairs_void_the_claim():
    with pytest.warns(mj.ConvergenceWarning, match="not unbiased"):
        found = mj.unbiased_estimate(6, KERNEL, FAR, moments, 256, 30, 0, 10, max_steps=2)
    assert not found.is_unbiased
    assert np.isnan(found.standard_error["mean"])
    assert "NOT unbiased" in repr(found)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"num_pairs": 1}, "num_pairs"),
        ({"burn_in": -1}, "burn_in"),
        ({"burn_in": 5, "num_steps": 4}, "num_steps"),
        ({"lag": 1, "burn_in": 0, "num_steps": 2**31}, "num_steps"),
        ({"fn": 3}, "fn"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        mj.unbiased_estimate(0, KERNEL, FAR, **options)


def test_an_estimate_that_is_not_finite_warns():
    with pytest.warns(mj.ConvergenceWarning, match=r"not finite in `mean\['log'\]`: `fn`"):
        found = mj.unbiased_estimate(
            0, KERNEL, FAR, lambda x: {"log": jnp.log(x), "x": x}, 16, 3, 0, 5
        )
    assert np.isfinite(found.mean["x"]).all()


@pytest.mark.parametrize("fn", [np.sin, lambda x: 1 if x[0] > 0 else 0, lambda x: x[x > 0]])
def test_a_function_that_cannot_be_compiled(fn):
    with pytest.raises(ValueError, match="`fn` cannot be compiled"):
        mj.unbiased_estimate(0, KERNEL, FAR, fn)


def test_a_bad_coupling_or_start_is_refused_before_any_work():
    def density(x):
        raise AssertionError("The warm-up has begun.")

    with pytest.raises(ValueError, match="`coupling`"):
        mj.unbiased_estimate(0, mj.Target(density, FAR), coupling="steer")
    with pytest.raises(ValueError, match="`initial` is needed"):
        mj.unbiased_estimate(0, KERNEL, fn=moments)


def test_a_histogram_with_no_function_is_of_the_position():
    edges = np.array([-1.0, 0.0, 1.0])
    found = mj.unbiased_histogram(0, KERNEL, FAR, None, edges, lag=30, burn_in=30, num_steps=60)
    truth = np.diff(scipy.stats.loggamma(SHAPE).cdf(edges))
    assert (np.abs(found.mean - truth) < 4 * found.standard_error).all()
