"""The keys that compile quickly, with which scouts draw from a prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import makla_jax as mj
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.base.quick_keys import quick_key
from makla_jax.engine.density import BatchedDensity
from makla_jax.warmup.modes.prior import Prior


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_from_split_and_folded_keys_are_independent_normals(dtype):
    def draw(word):
        key = quick_key(word)
        keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
        return jnp.concatenate([jax.random.normal(each, (3,), dtype) for each in keys])

    count = 4000
    words = np.random.default_rng(0).integers(2**32, size=count, dtype=np.uint32)
    draws = np.asarray(jax.jit(jax.vmap(draw))(words))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws.T) - np.eye(15)).max() < 4.5 / count**0.5


SAMPLERS = {
    "any key": lambda key: 50 + jax.random.normal(key, (2,)),
    "only Threefry": lambda key: 1.0 * jax.random.poisson(key, 50, (2,)),
    "NumPy's own": lambda key, rng=np.random.default_rng(0): rng.normal(50, 1, 2),  # noqa: B008
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_scouts_get_varied_starts_from_any_sampler(name):
    target = mj.Target(lambda x: -x @ x, np.zeros(2), draw_prior=SAMPLERS[name])
    with BatchedDensity(target.logdensity_fn, Layout.of(np.zeros(2)), 32) as density:
        prior = Prior(density, Stream((0,)), target)
        starts = np.vstack([prior.draw(count) for count in (9, 9, 40)])
    assert len(np.unique(starts, axis=0)) > 45
    assert abs(starts.mean() - 50) < 3
