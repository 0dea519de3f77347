"""The couplings by name."""

import inspect
from collections.abc import Callable
from typing import Any

from makla_jax.base.checks import check_choice
from makla_jax.couplings.base import Coupling
from makla_jax.couplings.block import block
from makla_jax.couplings.epoch import epoch
from makla_jax.couplings.outside import CommonNoise
from makla_jax.couplings.stepwise import OneShot, Steered, Synchronous
from makla_jax.kernels.base import Kernel
from makla_jax.kernels.outside import Outside

METHODS: dict[str, Callable[..., Coupling]] = {
    "steered": Steered,
    "synchronous": Synchronous,
    "one_shot": OneShot,
    "epoch": epoch,
    "block": block,
}


def couple(kernel: Kernel, method: str = "steered", **options: Any) -> Coupling:
    """Two copies of `kernel`, each exactly the plain kernel, with noise chosen so that they meet.

    Args:
        kernel: From `makla`, `ukla`, `mala`, `hmc`, `random_walk` or `outside_kernel`.
        method: `"steered"`, `"synchronous"`, `"one_shot"`, `"epoch"` or `"block"`. An outside
            kernel has only the first two, and only its tiny move is steered.
        **options: The method's own settings. Only `"epoch"` and `"block"` have any.

    Returns:
        A coupling with pure `init(first_state, second_state)` and `step(rng_key, pair)` methods.
    """
    check_kernel(kernel)
    check_choice("method", method, METHODS)
    known = list(inspect.signature(METHODS[method]).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        listed = ", ".join(f"`{name}`" for name in known) or "none"
        raise TypeError(f"The {method!r} coupling has no option `{unknown[0]}`. It has {listed}.")
    if isinstance(kernel, Outside) and method != "synchronous":
        check_choice("method", method, ("steered", "synchronous"))
        return CommonNoise(kernel)
    return METHODS[method](kernel, **options)


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"`kernel` must be a kernel, not a {type(kernel).__name__}. Build one with "
            "makla(logdensity_fn, step_size, friction), or wrap your own or one of BlackJAX's "
            "with outside_kernel(step, logdensity_fn)."
        )
