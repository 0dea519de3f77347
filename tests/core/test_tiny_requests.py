"""An `epsilon` or a model that is too small to sample is named as the cause."""

import numpy as np
import pytest

import makla_jax as mj


@pytest.mark.parametrize("epsilon", [1e-12, 1e-320])
def test_too_small_an_epsilon_is_named(epsilon):
    def density(x):
        return -x @ x

    with pytest.raises(MemoryError, match="Raise `epsilon`"):
        mj.sample(0, density, np.ones(3), epsilon=epsilon)
    with pytest.raises(MemoryError, match="Raise `epsilon`"):
        mj.estimate_mixing(0, mj.makla(density, 0.5, 1.0), np.ones(3), epsilon=epsilon)


def test_an_empty_site_is_named():
    numpyro = pytest.importorskip("numpyro")
    with pytest.raises(ValueError, match=r"\('z'\) are empty.*size 0"):
        mj.from_numpyro(lambda: numpyro.sample("z", numpyro.distributions.Normal(np.zeros(0))))
