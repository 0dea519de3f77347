"""The one type that every model adapter returns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.typing import DTypeLike

from makla_jax.base.precision import check_float_dtype, widened
from makla_jax.base.pytrees import Tree
from makla_jax.base.types import LogDensity


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """A model as a log density on unconstrained positions, and the way back to its own terms.

    Pass it to `sample`, or to `makla` in place of a log density.

    Attributes:
        logdensity_fn: The log density of a position, with the Jacobian of the constraints.
        initial_position: A position of the right structure, around which `sample` starts.
        constrain: From a position to the model's latent and deterministic sites, by name.
            `None` means that positions are the draws.
        log_likelihood: From a position to each observed site's pointwise log likelihood.
        observed_data: The observed sites' values, by name.
        dims: The names of each site's axes.
        coords: The labels along each named axis.
        explain: Given a position at which the density or its gradient is not finite, a sentence
            that names the sites to blame, or `None`.
        draw_prior: From a key to a position that is drawn from the prior. It must be traceable.
            The search for modes starts some of its scouts there.
        unconstrain: From values of some latent sites, by name and in the model's own terms, to a
            whole position. It serves `initial_values`, and raises a `ValueError` that names a
            site whose value is unusable. An adapter's also takes a batch, such as another sampler's
            draws, and returns positions with the same leading axes.
        constant_data: The model's other data, such as its predictors, by name.
        finish_arviz: From the object that `Result.to_arviz` has built to the one that it returns.
        is_counted: For an observed site with a mask, a boolean array that broadcasts to its
            pointwise log likelihood. ArviZ is given only the entries that are true.
        dtype: `"float32"` or `"float64"`: calls then run the model in that precision, whatever
            mode JAX is in. Its functions must work in both. `None` follows JAX.
        improper_priors: The latent sites whose priors are known not to integrate to 1. With any,
            `log_evidence` is not reliable.
        log_prior: The prior's part of `logdensity_fn`, with the Jacobian. Some scouts climb the
            rest alone, to find modes that the prior hides. Without it they use `log_likelihood`.
        log_excess: Gives the constant by which `logdensity_fn` exceeds the model's normalised
            joint density, if it does. `log_evidence` takes it off.
    """

    logdensity_fn: LogDensity
    initial_position: Tree
    constrain: Callable[[Tree], dict[str, Any]] | None = None
    log_likelihood: Callable[[Tree], dict[str, Any]] | None = None
    observed_data: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    explain: Callable[[Tree], str | None] | None = None
    draw_prior: Callable[[Any], Tree] | None = None
    unconstrain: Callable[[Mapping[str, Any]], Tree] | None = None
    constant_data: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    finish_arviz: Callable[[Any], Any] | None = None
    is_counted: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    dtype: DTypeLike | None = None
    improper_priors: Sequence[str] = ()
    log_prior: LogDensity | None = None
    log_excess: Callable[[], float] | None = None

    def __post_init__(self) -> None:
        if self.dtype is not None:
            object.__setattr__(self, "dtype", check_float_dtype(self.dtype))
            object.__setattr__(self, "initial_position", widened(self.initial_position, self.dtype))

    def __call__(self, position: Tree) -> Any:
        return self.logdensity_fn(position)
