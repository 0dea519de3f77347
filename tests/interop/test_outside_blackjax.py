"""BlackJAX's algorithms as outside kernels, and a model behind a callback."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import makla_jax as mj
from tests.core.test_outside import autoregression, normal, skewed

pytestmark = pytest.mark.filterwarnings("error::makla_jax.ConvergenceWarning")


@pytest.mark.parametrize(
    ("algorithm", "costs"),
    [
        (blackjax.hmc(skewed, 0.3, np.ones(10), 4), (4, 4)),
        pytest.param(blackjax.nuts(skewed, 0.4, np.ones(10)), (5, 9), marks=pytest.mark.slow),
        pytest.param(blackjax.mala(skewed, 0.1), (1, 1), marks=pytest.mark.slow),
    ],
)
def test_gradient_samplers_get_a_bound(algorithm, costs):
    mixing = mj.estimate_mixing(0, mj.outside_kernel(algorithm, skewed), jnp.zeros(10))
    assert mixing.mixing_time(0.01, 0.95) < 300
    assert costs[0] <= mixing.gradients_per_step <= costs[1]
    label = mj.plots.tv_bound({"theirs": mixing}).get_legend().get_texts()[0].get_text()
    assert label == "theirs + tiny move"


def test_a_state_with_more_than_its_position_is_refused():
    class Counted(NamedTuple):
        position: jax.Array
        count: jax.Array

    counting = blackjax.base.SamplingAlgorithm(
        lambda position: Counted(position, 0),
        lambda key, state: (Counted(autoregression(key, state.position), state.count + 1), None),
    )
    for algorithm, message in [
        (blackjax.ghmc(skewed, 0.3, np.ones(3), 0.5, 0.1), "a momentum"),
        (blackjax.mclmc(skewed, 1.0, 0.3), "a momentum"),
        (counting, "something that does not follow from the position"),
    ]:
        with pytest.raises(ValueError, match=f"carries {message}"):
            mj.estimate_mixing(0, mj.outside_kernel(algorithm, normal), jnp.zeros(3))


def test_a_random_walk_runs_a_model_whose_likelihood_is_a_callback(float32_mode):
    def model():
        x = numpyro.sample("x", dist.Normal())
        shape = jax.ShapeDtypeStruct((), x.dtype)
        square = jax.pure_callback(np.square, shape, x - 2, vmap_method="expand_dims")
        numpyro.factor("y", -square / 2)

    target = mj.from_numpyro(model)
    found = mj.unbiased_estimate(0, mj.random_walk(target, 1.5), target)
    assert abs(found.mean["x"] - 1) < 4 * found.standard_error["x"]
