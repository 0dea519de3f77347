"""A kernel or a coupling that only claims to land its chains gets an error, not a bound."""

import jax.numpy as jnp
import numpy as np
import pytest

import makla_jax as mj
from makla_jax.kernels import pytree_dataclass
from makla_jax.kernels.kinetic import KineticLangevin
from tests.core.models import skewed

SOUND = mj.makla(skewed, 0.5, 1.0, integrator="velocity_verlet")
FAULTS = {
    "no shift": lambda shift: 0 * shift,
    "slightly short": lambda shift: 0.999 * shift,
    "velocities left apart": lambda shift: shift.at[1].set(0),
    "one coordinate left out": lambda shift: shift.at[:, -1].set(0),
}


def broken(fault):
    def shift(self, first, second):
        return fault(KineticLangevin.shift(self, first, second))

    return pytree_dataclass(type("Broken", (KineticLangevin,), {"shift": shift}))(**vars(SOUND))


@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_shift_is_named(name):
    with pytest.raises(ValueError, match="Broken's `shift`"):
        mj.estimate_mixing(0, broken(FAULTS[name]), np.ones(3), 32, 8, coupling="steered")


def test_an_estimate_checks_it_too():
    with pytest.raises(ValueError, match="`shift`"):
        mj.unbiased_estimate(0, broken(FAULTS["no shift"]), np.ones(3), None, 32, 4, 4, 8)


def test_rounding_in_an_ill_conditioned_kernel_is_no_fault(float32_mode):
    covariance = np.full((6, 6), 1.0) + 1e-5 * np.eye(6)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
    kernel = mj.makla(
        lambda x: -jnp.sum((whitening @ x) ** 2) / 2, 0.8, 1.0, covariance, "rotation"
    )
    assert not mj.estimate_mixing(0, kernel, np.zeros(6), 2000, 20, coupling="steered").num_unmet
