"""What every model adapter says about sites that cannot be sampled."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from makla_jax.base.pytrees import Tree
from makla_jax.interop.arguments import ModelError
from makla_jax.kernels.density import value_and_gradient

# Arrays by site name. They are NumPy's on the host, and JAX's under a trace.
Position = dict[str, Any]


def no_latent_error() -> ModelError:
    return ModelError(
        "The model has no latent variable, so there is nothing to sample. "
        "Give at least one variable a prior and leave it unobserved."
    )


def require_coordinates(origin: Position) -> None:
    """Refuse a model whose latent sites are all empty."""
    if not any(np.size(value) for value in origin.values()):
        raise ModelError(
            f"The model's latent variables ({quoted(origin)}) are empty, so there is nothing to "
            "sample. Look for a shape or a plate of size 0, as empty data would give."
        )


def discrete_error(names: Iterable[str], remedy: str) -> ModelError:
    return ModelError(
        f"The model has a discrete latent variable ({quoted(names)}), and MAKLA moves by "
        f"gradients. Sum it out of the model ({remedy}), or give it observed values."
    )


def masked_array_error(name: str, remedy: str) -> ModelError:
    return ModelError(
        f"The data of {name!r} are a NumPy masked array, whose mask JAX cannot see. Pass "
        f"`data.filled(...)`, and hide the missing entries with {remedy}."
    )


def outside_support(name: str, is_outside: Any, remedy: str) -> str:
    """A sentence on the observations that the boolean array `is_outside` marks."""
    where = np.argwhere(is_outside)
    first = f", the first at index {where[0].tolist()}" if np.ndim(is_outside) else ""
    return (
        f"The observed site {name!r} has values that are NaN or outside its distribution's "
        f"support ({len(where)} of {np.size(is_outside)}{first}). Correct the data, choose a "
        f"distribution that allows them, or {remedy}."
    )


def explain_terms(terms: Callable[[Tree], dict[str, Any]], position: Tree) -> str | None:
    """Name the sites whose log probability is not finite, or failing that, its gradient.

    Args:
        terms: From a position to each site's term of the log density, a scalar.
        position: Where the log density or its gradient is not finite.
    """
    values = jax.jit(terms)(position)
    if names := [name for name, value in values.items() if not np.isfinite(value)]:
        return (
            f"The log probability of {quoted(names)} is not finite. Look there for a value outside "
            "the distribution's support, NaN in the data, or a parameter out of its range."
        )

    # One site at a time: in a Jacobian, one site's NaN times zero would spoil every row.
    def is_smooth(name: str, position: Tree) -> jax.Array:
        flat, unravel = ravel_pytree(position)
        _, gradient = value_and_gradient(lambda flat: terms(unravel(flat))[name], flat)
        return jnp.isfinite(gradient).all()

    smooth = jax.jit(lambda position: {name: is_smooth(name, position) for name in values})
    if names := [name for name, is_finite in smooth(position).items() if not is_finite]:
        return (
            f"The log probability of {quoted(names)} is finite but its gradient is not. Look for "
            "NaN in masked data, a `where` whose unused branch is NaN or infinite, or an infinite "
            "bound of a truncation, which is better left out."
        )
    return None


def quoted(names: Iterable[str]) -> str:
    return ", ".join(repr(name) for name in names)
