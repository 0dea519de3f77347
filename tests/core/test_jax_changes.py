"""Models keep their checks and their programs under JAX's upgrade flags, and with callbacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import makla_jax as mj
from makla_jax.base.jaxprs import is_call
from makla_jax.base.pytrees import Layout
from makla_jax.engine.tracing import trace_density

FLAGS = ["jax_scan3", "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"]
START = np.ones(3)


@pytest.fixture
def upgraded():
    before = {name: jax.config.values[name] for name in FLAGS if name in jax.config.values}
    for name in before:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def with_jvp(fn):
    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(fn, primals, tangents))
    return wrapped


def with_vjp(fn):
    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(lambda x: (fn(x), x), lambda x, scale: (scale * jax.grad(fn)(x),))
    return wrapped


def in_scan(fn):
    return lambda x: jax.lax.scan(lambda total, _: (total + fn(x), None), 0.0, length=2)[0]


def indexed(indices):
    return lambda x: -jnp.sum(x[np.array(indices)] ** 2)


@pytest.mark.parametrize("wrap", [jax.checkpoint, with_jvp, with_vjp, in_scan])
@pytest.mark.parametrize("indices", [[1, 2, 3], 3])
def test_a_stray_index_is_found_inside_each_construct(upgraded, wrap, indices):
    with pytest.raises(ValueError, match=r"index 3 .*out of range"):
        mj.sample(0, wrap(indexed(indices)), START)


@pytest.mark.parametrize("wrap", [jax.checkpoint, with_jvp, with_vjp])
def test_a_model_is_known_again_and_other_data_are_not_missed(upgraded, wrap):
    def traced(weights):
        inner = wrap(lambda x: jax.nn.softplus(x * np.array(weights)).sum())
        return trace_density(lambda x: -(inner(x) ** 2), Layout.of(START)).evaluate

    first, again, other = map(traced, ([1.0, 2, 3], [1.0, 2, 3], [1.0, 2, 4]))
    assert first.code == again.code
    # Programs may be shared only if the other data reach them as arguments.
    code = first.code if first.code == other.code else other.code
    value = code.run(other.constants, other.arguments, START)[0]
    assert value == pytest.approx(-(np.logaddexp(0, [1, 2, 4]).sum() ** 2))


def test_a_model_with_a_scan_runs(upgraded):
    kernel = mj.makla(in_scan(indexed([0, 1, 2])), 0.3, 1.0)
    state = mj.run_chains(0, kernel, np.zeros((2, 3)), 3).state
    np.testing.assert_allclose(state.logdensity, -2 * np.sum(state.position**2, axis=1))
    assert np.all(state.logdensity < 0)


def test_calls_are_told_from_loops_and_branches():
    def code(x):
        x = jax.checkpoint(jnp.sin)(jax.jit(jnp.cos)(x))
        x = jax.lax.scan(lambda x, _: (2 * x, None), x, length=2)[0]
        return jax.lax.while_loop(lambda x: x < 9, jnp.exp, jax.lax.switch(1, [jnp.sin] * 2, x))

    found = [is_call(equation) for equation in jax.make_jaxpr(code)(1.0).eqns]
    assert found[:2] == [True, True]
    assert not any(found[2:])


def test_a_callback_needs_no_vmap_method(float32_mode):
    y = np.array([0.3, 1.2, 0.8])

    def on_host(fn, mean):
        return jax.pure_callback(lambda mean: np.float32(fn(y - np.asarray(mean))), mean, mean)

    @jax.custom_vjp
    def likelihood(mean):
        return on_host(lambda errors: -np.sum(errors**2) / 2, mean)

    likelihood.defvjp(
        lambda mean: (likelihood(mean), mean), lambda mean, scale: (scale * on_host(np.sum, mean),)
    )
    target = mj.Target(
        lambda mean: likelihood(mean) - mean**2 / 2,
        jnp.zeros(()),
        constrain=lambda mean: {"mean": mean, "fit": likelihood(mean)},
    )
    result = mj.sample(0, target, num_chains=64, num_draws=16, epsilon=0.05)
    assert result.mixing_time is not None
    draws = result.draws["mean"]
    error = 0.5 / np.sqrt(mj.diagnostics.effective_size(draws))
    assert draws.mean() == pytest.approx(y.sum() / 4, abs=4 * error)
    assert draws.std() == pytest.approx(0.5, abs=4 * error)
