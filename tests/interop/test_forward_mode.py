"""Densities that have no reverse-mode gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import makla_jax as mj
from makla_jax.base.pytrees import Layout
from makla_jax.kernels.density import evaluator, linearize_gradient


def newton_root(square):
    return jax.lax.while_loop(
        lambda x: jnp.max(jnp.abs(x * x / square - 1)) > 1e-13,
        lambda x: (x + square / x) / 2,
        square + 1,
    )


def roots(x):
    return jnp.sum(newton_root(x))


@pytest.mark.parametrize("size", [1, 70])
def test_a_while_loop_gets_its_gradient_and_hessian_in_forward_mode(size):
    x = np.linspace(1.5, 4, size)
    evaluate = evaluator(roots, Layout.of(x))

    def all_three(x):
        return *evaluate(x), linearize_gradient(lambda x: evaluate(x)[1], x)(x)

    with pytest.warns(UserWarning, match=rf"forward mode.*each coordinate \({size} here"):
        value, gradient, product = jax.jit(all_three)(x)
    assert value == pytest.approx(np.sqrt(x).sum())
    np.testing.assert_allclose(gradient, 0.5 / np.sqrt(x))
    np.testing.assert_allclose(product, -0.25 / np.sqrt(x))


def test_a_missing_derivative_is_supplied_without_forward_mode(recwarn):
    evaluate = evaluator(lambda x: jax.scipy.special.betainc(x[0], 2.0, 0.3), Layout.of(np.ones(1)))
    slope = (special.betainc(1.5 + 1e-6, 2, 0.3) - special.betainc(1.5 - 1e-6, 2, 0.3)) / 2e-6
    assert jax.jit(evaluate)(np.array([1.5]))[1] == pytest.approx(slope)
    assert not [each for each in recwarn if "forward" in str(each.message)]


def test_with_no_derivative_at_all_the_error_is_jaxs_own_or_names_the_site():
    def opaque(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    def model():
        numpyro.factor("black box", opaque(numpyro.sample("x", dist.Normal())))

    with pytest.raises(ValueError, match="callbacks do not support JVP"):
        evaluator(opaque, Layout.of(np.ones(2)))(np.ones(2))
    with pytest.raises(ValueError, match="differentiate the log probability of 'black box'"):
        mj.sample(0, mj.from_numpyro(model))


@pytest.mark.slow
def test_a_numpyro_model_with_a_newton_iteration_is_sampled():
    def model():
        square = numpyro.sample("square", dist.LogNormal())
        numpyro.sample("y", dist.Normal(jnp.log(newton_root(square)), 0.5), obs=1.0)

    with pytest.warns(UserWarning, match="forward mode"):
        result = mj.sample(0, mj.from_numpyro(model), num_draws=40)
    assert result.mixing_time is not None
    # The log of `square` is N(1, 1/2) by conjugacy.
    means = np.log(result.draws["square"]).mean(1)
    assert abs(means.mean() - 1) < 4 * means.std() / np.sqrt(len(means))
