"""`estimate_mixing`: how many steps a kernel needs from given starts."""

import dataclasses
import math
import sys
from typing import Any

from makla_jax.base.checks import check_count, check_probability, warn
from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.base.types import Devices, KeyLike, PathLike, Tree
from makla_jax.couplings.registry import check_kernel
from makla_jax.engine.call import Call
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity, describe_kernel, require_room_for_chains
from makla_jax.engine.precision import in_model_precision
from makla_jax.estimators.bounds import Mixing, describe_frozen
from makla_jax.estimators.lagged import LaggedPairs, candidate_couplings
from makla_jax.estimators.outside import fit_to_starts, judge_outside
from makla_jax.estimators.starts import read_starts
from makla_jax.kernels.base import Kernel
from makla_jax.kernels.outside import Outside


@in_model_precision
def estimate_mixing(
    rng_key: KeyLike,
    kernel: Kernel,
    initial: Any = None,
    num_pairs: int | None = None,
    lag: int | None = None,
    max_steps: int = 10_000,
    coupling: Any = None,
    *,
    starts: Tree = None,
    epsilon: float = 0.01,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
) -> Mixing:
    """Couple lagged pairs of chains until they meet, and so bound the distance to equilibrium.

    Args:
        rng_key: A JAX key or an integer seed.
        kernel: From `makla`, `ukla`, `mala`, `hmc`, `random_walk` or `outside_kernel`.
        initial: Where chains start: one position, one state, or a function from a key to either. A
            position gets a velocity from N(0, I). A `Target` stands for its `initial_position`.
            An array of shape (200, 2) is **one** start here, in 400 dimensions.
        num_pairs: By default, enough to resolve `epsilon` at 95% confidence.
        lag: The steps that one chain of each pair takes alone. By default a discarded pilot finds
            one that exceeds nearly every meeting time, which makes the bound tightest.
        max_steps: The coupled steps after which a pair is reported as unmet.
        coupling: A method of `couple`, or its result. By default a discarded pilot chooses
            between `"steered"` and `"block"`.
        starts: In place of `initial`, a batch of positions or states along the first axis, as for
            `run_chains`. An array of shape (200, 2) is 200 starts, and each chain begins at one
            that is drawn at random. If the kernel's density is a `Target`, the batch may have
            several axes, as `target.unconstrain(draws)` does.
        epsilon: The smallest distance of interest. It only sets the default of `num_pairs`.
        devices: As for `run_chains`.
        progress: As for `run_chains`.
        checkpoint: As for `run_chains`.
        checkpoint_every: As for `run_chains`.

    Examples:
        >>> import jax.numpy as jnp, makla_jax as mj
        >>> kernel = mj.makla(lambda x: -jnp.sum(x**2) / 2, 0.5, 2.0, integrator="velocity_verlet")
        >>> mixing = mj.estimate_mixing(0, kernel, jnp.full(10, 3.0))
        >>> mixing.num_unmet, mixing.mixing_time(0.01, confidence=0.95) < 100
        (0, True)
    """
    stream = Stream.from_key(rng_key).child("estimate_mixing")
    check_kernel(kernel)
    culprit = "epsilon" if num_pairs is None else "num_pairs"
    num_pairs = count_pairs(num_pairs, epsilon)
    lag = None if lag is None else check_count("lag", lag)
    max_steps = check_count("max_steps", max_steps)
    couplings = candidate_couplings(kernel, coupling)
    start = read_starts(kernel, initial, starts)
    require_room_for_chains(start.layout, 2 * num_pairs, culprit)
    couplings[0].require_room(start.layout)
    density = BatchedDensity(kernel.logdensity_fn, start.layout, 2 * num_pairs, devices)
    with density, Call(progress) as call:
        fitted, described = None, describe_kernel(kernel)
        if isinstance(kernel, Outside):
            fitted = fit_to_starts(density, stream.child("move"), kernel, start)
            kernel, described = fitted.kernel, fitted.describe()
            couplings = [each.replace(kernel=kernel) for each in couplings]
        settings = {
            "kernel": described,
            "initial": lambda: start.draw(density, stream, 64),
            "num_pairs": num_pairs,
            "lag": lag,
            "max_steps": max_steps,
            "coupling": [(each.name, each.replace(kernel=None)) for each in couplings],
        }
        call.checkpoint.open(checkpoint, checkpoint_every, density, stream, settings)
        law, spent_before = start.law(density, kernel), density.num_gradients
        pairs = LaggedPairs(ChainRunner(density, call), law, law, max_steps)
        plan = pairs.plan(stream.child("pilot"), couplings, lag)
        mixing = pairs.measure(stream.child("measure"), plan.coupling, num_pairs, plan.lag)
        problems: tuple[Problem, ...] = ()
        spent = density.num_gradients - spent_before
        if fitted is not None:
            mixing, problems, cost = judge_outside(density, stream, fitted, start, mixing)
            spent += cost
    if problems:
        warn(f"{'There is no bound. ' * problems[0].voids_bound}{problems[0].message}")
    elif mixing.is_partial:
        warn(f"Interrupted with {mixing.num_unmet} of {num_pairs} pairs unmet: this is partial.")
    elif mixing.frozen_leaves:
        warn(f"There is no bound. {describe_frozen(mixing)}")
    elif mixing.num_unmet:
        warn(
            f"{mixing.num_unmet} of {num_pairs} pairs were unmet after {max_steps:,} steps, so "
            f"there is no bound. The acceptance rate was {mixing.acceptance_rate:.2f}; pairs meet "
            "best above 0.9. Raise `max_steps`, lower the step size, or add a preconditioner."
        )
    return dataclasses.replace(mixing, num_gradients=spent)


def count_pairs(num_pairs: int | None, epsilon: float) -> int:
    """The user's count, or one at which the 95% limit for `epsilon` survives one slow pair."""
    epsilon = check_probability("epsilon", epsilon)
    if num_pairs is not None:
        return check_count("num_pairs", num_pairs)
    return 256 * math.ceil(min(5 / epsilon, sys.maxsize) / 256)
