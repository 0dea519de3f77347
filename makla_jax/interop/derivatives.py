"""Names the site of a model whose log probability JAX cannot differentiate."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Literal, Var

from makla_jax.base.jaxprs import classic_scans
from makla_jax.base.types import Tree
from makla_jax.interop.arguments import ModelError
from makla_jax.interop.sites import quoted

Terms = Callable[[Tree], Mapping[str, jax.Array]]


@classic_scans()
def require_gradient(terms: Terms, position: Tree) -> None:
    """Raise a `ModelError` if some term has a derivative in neither reverse nor forward mode.

    Args:
        terms: From a position to each site's term of the log density.
        position: Any position. Nothing is computed.
    """
    traced, shapes = jax.make_jaxpr(lambda x: dict(terms(x)), return_shape=True)(position)
    leaves = jax.tree.leaves(position)
    if (error := _failure(traced, leaves)) is None:
        return
    # Dead code is differentiated too, so each site is tried on only the equations that it needs.
    names = [
        name
        for name, output in zip(sorted(shapes), traced.jaxpr.outvars, strict=True)
        if _failure(_pruned(traced, output), leaves)
    ]
    if names:
        raise ModelError(
            f"JAX cannot differentiate the log probability of {quoted(names)} "
            f"({type(error).__name__}: {error}). Give the parameter in question a fixed value, "
            "or supply the derivative with `jax.custom_jvp`."
        ) from error


def refuse_gradient(position: Tree, message: str) -> Tree:
    """The position itself. Differentiating through this raises a `ModelError`."""

    def refuse(primals: Tree, tangents: Tree) -> Tree:
        if not all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents)):
            raise ModelError(message)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda position: position)
    identity.defjvp(refuse, symbolic_zeros=True)
    return identity(position)


def _failure(traced: ClosedJaxpr, leaves: list[jax.Array]) -> Exception | None:
    def total(leaves: list[jax.Array]) -> jax.Array:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves)
        return sum((jnp.sum(output) for output in outputs), jnp.zeros(()))

    failures = []
    for differentiate in (jax.grad(total), lambda leaves: jax.jvp(total, (leaves,), (leaves,))):
        try:
            jax.eval_shape(differentiate, leaves)
            return None
        except (NotImplementedError, TypeError, ValueError) as error:
            failures.append(error)
    return failures[0]


def _pruned(traced: ClosedJaxpr, output: Var | Literal) -> ClosedJaxpr:
    needed, equations = {id(output)}, []
    for equation in reversed(traced.jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return ClosedJaxpr(traced.jaxpr.replace(eqns=equations[::-1], outvars=[output]), traced.consts)
