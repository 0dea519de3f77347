"""Replaces JAX's special functions by ours, inside a traced function."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from makla_jax.base.derivatives import special
from makla_jax.base.jaxprs import rewrite

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

_REPLACEMENTS = {
    lax.regularized_incomplete_beta_p: special.betainc,
    lax.igamma_p: special.gammainc,
    lax.igammac_p: special.gammaincc,
}


def with_derivatives(fn: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`fn` with the same values, and the derivatives of special functions that JAX lacks.

    `fn` must be traceable. It is traced on each call, and loops and nested functions are searched.
    """

    def rewritten(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        traced, shapes = jax.make_jaxpr(lambda: fn(*args, **kwargs), return_shape=True)()
        traced = supply_derivatives(traced)
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def supply_derivatives(code: ClosedJaxpr) -> ClosedJaxpr:
    """The jaxpr with the replacements made, or itself if it needs none."""
    return rewrite(code, _replace)


def _replace(equation: JaxprEqn) -> JaxprEqn | None:
    if replacement := _REPLACEMENTS.get(equation.primitive):
        operands = [var.aval for var in equation.invars]
        (call,) = jax.make_jaxpr(replacement)(*operands).jaxpr.eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    # The author of a custom rule has given its equation a derivative.
    return equation if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")) else None
