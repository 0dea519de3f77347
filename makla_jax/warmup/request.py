"""What a caller tells the warm-up."""

from typing import NamedTuple

import numpy as np

from makla_jax.engine.starts import Initial
from makla_jax.targets.target import Target
from makla_jax.warmup.tuning import Tuning

DEFAULT_INTEGRATOR = "rotation"


class WarmStart(NamedTuple):
    """An earlier result's kernel, and some of its last draws as flat positions."""

    tuning: Tuning
    positions: np.ndarray


class Request(NamedTuple):
    """The model, its starts, and the arguments of `sample` that concern the warm-up."""

    target: Target
    initial: Initial
    max_steps: int
    integrator: str = DEFAULT_INTEGRATOR
    initial_step_size: float | None = None
    reparameterize: bool | None = None
    warm_start: WarmStart | None = None
    epsilon: float | None = None
