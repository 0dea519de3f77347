"""Kernels from outside, the random walk, batches of starts, and meeting times from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import makla_jax as mj

pytestmark = pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")


def normal(x):
    return -jnp.sum(x**2) / 2


def skewed(x):
    return jnp.sum(2 * x - jnp.exp(x))


def autoregression(key, x):
    return 0.9 * x + 0.19**0.5 * jax.random.normal(key, x.shape)


def exact_distances(start, steps):
    grid, steps = np.linspace(-8, start + 8, 8001), steps[:, None]
    law = stats.norm.pdf(grid, start * 0.9**steps, np.sqrt(1 - 0.81**steps))
    return 1 - np.minimum(law, stats.norm.pdf(grid)).sum(axis=1) * (grid[1] - grid[0])


@pytest.mark.parametrize("scale", [1.0, 1e-5])
def test_the_bound_of_an_autoregression_is_true_and_near_the_truth(scale):
    kernel = mj.outside_kernel(
        lambda key, x: scale * autoregression(key, x / scale), lambda x: normal(x / scale)
    )
    mixing = mj.estimate_mixing(0, kernel, jnp.full(1, 10 * scale))
    steps = np.arange(1, 200)
    exact = exact_distances(10, steps)
    assert np.all(mixing.tv_bound(steps, 0.95) >= exact - 1e-6)
    truth = steps[np.argmax(exact <= 0.01)]
    assert truth <= mixing.mixing_time(0.01, 0.95) <= 3 * truth
    assert mixing.is_adjusted
    assert "followed by a random-walk move" in repr(mixing)


def test_each_chain_of_a_pair_is_the_plain_kernel():
    # A long move, so that a fault in its coupling would show.
    kernel = mj.outside_kernel(autoregression, skewed, move_size=0.8)
    starts = [kernel.init(jnp.array(x)) for x in ([1.2, -0.5], [0.4, 0.2])]

    def ends(seed, sampler, start):
        def run(key):
            keys = jax.random.split(key, 2)
            return jax.lax.scan(lambda state, key: sampler.step(key, state), start, keys)[0]

        return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(seed), 30_000))

    pairs = ends(1, mj.couple(kernel), mj.couple(kernel).init(*starts))
    assert 0.3 < pairs.has_met.mean() < 0.9
    for member, start in zip((pairs.first, pairs.second), starts, strict=True):
        plain = np.asarray(ends(2, kernel, start).position)
        assert stats.ks_2samp(np.asarray(member.position), plain).pvalue.min() > 1e-3


def test_chains_and_estimates_follow_the_outside_step_and_see_its_new_data():
    data = {"mean": np.array([3.0, 3.0])}
    kernel = mj.outside_kernel(
        lambda key, x: {"a": data["mean"] + autoregression(key, x["a"] - data["mean"])},
        lambda x: normal(x["a"] - data["mean"]),
    )
    for mean in (3.0, -5.0):
        data["mean"] = np.full(2, mean)
        draws = mj.run_chains(0, kernel, {"a": np.zeros((2000, 2))}, 5).draws["a"][:, -1, 0]
        law = stats.norm(mean * (1 - 0.9**5), np.sqrt(1 - 0.81**5))
        assert stats.kstest(draws, law.cdf).pvalue > 1e-3
    found = mj.unbiased_estimate(1, kernel, starts={"a": np.zeros((3, 2))}, burn_in=0, num_steps=99)
    assert np.all(np.abs(found.mean["a"] + 5) < 4 * found.standard_error["a"])
    assert np.all(np.abs(found.plain_mean["a"] + 5) > 10 * found.plain_standard_error["a"])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda key, x: x, "stands still"),
        (lambda key, x: autoregression(key, x).at[1].set(x[1]), "stands still"),
        (lambda key, x: x + 1e-6 * jax.random.normal(key, x.shape), "does not draw"),
        (lambda key, x: 0.99 * x + 0.141 * jax.random.normal(key, x.shape), "raise `max_steps`"),
    ],
)
def test_a_kernel_whose_pairs_prove_nothing_gets_no_bound(step, message):
    with pytest.warns(mj.ConvergenceWarning, match=f"no bound.*{message}"):
        mixing = mj.estimate_mixing(0, mj.outside_kernel(step, normal), jnp.ones(2), max_steps=200)
    assert mixing.mixing_time(0.25) is None


def test_an_estimate_from_a_kernel_that_stands_still_is_not_unbiased():
    kernel = mj.outside_kernel(lambda key, x: x, normal, move_size=1.0)
    with pytest.warns(mj.ConvergenceWarning, match="not unbiased.*stands still"):
        found = mj.unbiased_estimate(0, kernel, jnp.ones(1), max_steps=200)
    assert not found.is_unbiased


def test_a_kernel_with_another_equilibrium_is_noticed():
    def unadjusted_langevin(key, x):
        return 0.6 * x + 0.8**0.5 * jax.random.normal(key, x.shape)

    with pytest.warns(mj.ConvergenceWarning, match="not to leave `logdensity_fn` invariant"):
        mixing = mj.estimate_mixing(0, mj.outside_kernel(unadjusted_langevin, normal), jnp.ones(3))
    assert not mixing.is_adjusted


def test_a_checkpoint_tells_one_outside_step_from_another(tmp_path):
    def run(step):
        kernel = mj.outside_kernel(step, normal)
        return mj.run_chains(0, kernel, jnp.ones((4, 1)), 9, checkpoint=tmp_path / "run.npz").draws

    np.testing.assert_array_equal(run(autoregression), run(autoregression))
    with pytest.raises(ValueError, match="differs in kernel"):
        run(lambda key, x: -autoregression(key, x))


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (3, {}, "must be a function"),
        (lambda key, x: (x, True), {}, "next position and nothing else"),
        (lambda key, x: x + float(x[0]), {}, "cannot be compiled"),
        (mj.makla(normal, 0.5, 1.0), {}, "carries a momentum"),
        (autoregression, {"move_size": 0}, "positive"),
        (autoregression, {"move_size": [1e-3] * 3}, "`move_size` has 3 entries"),
    ],
)
def test_an_unusable_step_is_refused(step, options, message):
    with pytest.raises(ValueError, match=message):
        mj.estimate_mixing(0, mj.outside_kernel(step, normal, **options), jnp.ones(2))


def test_a_random_walk_needs_no_gradient_and_finds_the_exact_mean():
    def behind_callback(x):
        def on_host(x):
            return np.sum(2 * np.asarray(x) - np.exp(np.asarray(x)), axis=-1)

        # A callback's thread is in JAX's default precision.
        shape = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(on_host, shape, x.astype(np.float32), vmap_method="expand_dims")

    kernel = mj.random_walk(behind_callback, 1.0, [1.0, 2.0])
    assert kernel.step(0, kernel.init(jnp.zeros(2)))[0].logdensity_grad is None
    found = mj.unbiased_estimate(0, kernel, jnp.full(2, 3.0), burn_in=0, num_steps=50)
    assert np.all(np.abs(found.mean - stats.loggamma(2).mean()) < 4 * found.standard_error)


def test_a_batch_of_starts_is_drawn_from_at_random():
    kernel, batch = mj.mala(normal, 0.3), np.zeros((200, 2))
    batch[:60] = 1e4
    mixing = mj.estimate_mixing(0, kernel, starts=batch, lag=100, num_pairs=2000)
    # After the lag the first chain has arrived, so a pair is slow if its second starts far out.
    assert abs(np.mean(mixing.meeting_times > 20) - 0.3) < 4 * np.sqrt(0.3 * 0.7 / 2000)


def test_a_models_batch_may_have_chains_and_draws():
    kernel = mj.mala(mj.Target(lambda x: normal(x["a"]), {"a": np.zeros(2)}), 0.3)
    batch = np.random.default_rng(0).normal(size=(4, 50, 2))
    nested, flat = (
        mj.estimate_mixing(0, kernel, starts={"a": each}, lag=20).meeting_times
        for each in (batch, batch.reshape(200, 2))
    )
    np.testing.assert_array_equal(nested, flat)
    with pytest.raises(ValueError, match="unconstrained positions"):
        mj.estimate_mixing(0, kernel, starts={"a": batch[0, 0]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "`initial` is needed"),
        ({"initial": np.ones(2), "starts": np.ones((3, 2))}, "not both"),
        ({"starts": np.ones((0, 2))}, "at least 1"),
        ({"starts": 1.0}, "One start goes in `initial`"),
        ({"starts": np.full((3, 2), np.nan)}, "from `starts` cannot be used"),
    ],
)
def test_unusable_starts_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.estimate_mixing(0, mj.mala(normal, 0.3), **arguments)


def test_meeting_times_from_outside_give_the_published_bound(tmp_path):
    times, steps = np.random.default_rng(0).geometric(0.1, 500), np.arange(80)
    mj.save(mj.Mixing.from_meeting_times(times, lag=7), tmp_path / "mixing.npz")
    expected = np.maximum(0, np.ceil((times - steps[:, None]) / 7)).mean(axis=1).clip(max=1)
    np.testing.assert_allclose(mj.load(tmp_path / "mixing.npz").tv_bound(steps), expected)
    assert mj.Mixing.from_meeting_times([1, 2, np.inf], 5).mixing_time(0.5) is None
    for bad in ([], [[1, 2]], [1.5], [-1], [np.nan], [True]):
        with pytest.raises(ValueError, match="`meeting_times` must be"):
            mj.Mixing.from_meeting_times(bad, 5)
