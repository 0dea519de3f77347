"""Results whose draws are exact by construction, so that nothing is sampled."""

import dataclasses

import jax
import numpy as np

from makla_jax.kernels.preconditioners import Preconditioner
from tests.report.examples import make_result


def exact_result(target, positions, preconditioner=None, transform=None, **changes):
    def over_draws(fn):
        return jax.device_get(jax.jit(jax.vmap(jax.vmap(lambda x: fn(x))))(positions))

    logdensities = over_draws(target.logdensity_fn)
    draws = over_draws(target.constrain) if target.constrain else positions
    spent = {"warmup": 20_000, "mixing": 10_000, "sampling": np.size(logdensities)}
    result = make_result(
        draws,
        logdensities.shape,
        positions=positions,
        target=target,
        num_gradients=spent,
        **changes,
    )
    result.sample_stats["logdensity"] = logdensities
    tuning = dataclasses.replace(
        result.tuning, preconditioner=preconditioner or Preconditioner(), transform=transform
    )
    return dataclasses.replace(result, tuning=tuning)
