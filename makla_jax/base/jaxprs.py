"""Reading and rewriting jaxprs by their form, since JAX renames its primitives now and then."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

T = TypeVar("T")


def bodies_of(equation: JaxprEqn) -> list[Any]:
    """The jaxprs that are an equation's parameters, closed or not."""
    return [each for each in equation.params.values() if isinstance(each, Jaxpr | ClosedJaxpr)]


def is_call(equation: JaxprEqn) -> bool:
    """Whether it only passes its operands to one inner jaxpr, and returns the results."""
    bodies = bodies_of(equation)
    # A scan repeats its body, and a `shard_map` runs its own on a mesh.
    if len(bodies) != 1 or not equation.params.keys().isdisjoint({"length", "mesh"}):
        return False
    body = getattr(bodies[0], "jaxpr", bodies[0])
    outer, inner = (_shapes(each.invars) + _shapes(each.outvars) for each in (equation, body))
    return len(equation.invars) == len(body.invars) and outer == inner


def in_plain_primitives(jaxpr: Jaxpr) -> ClosedJaxpr:
    """The code that JAX would compile. It takes the constants of `jaxpr` and then its arguments.

    Newer JAX keeps some checkpoints and custom derivatives as opaque objects until then.
    The result has lost their derivative rules, so it is for reading and not for differentiating.
    """
    run = jax.jit(functools.partial(jax.core.eval_jaxpr, jaxpr))
    constants, arguments = ([var.aval for var in each] for each in (jaxpr.constvars, jaxpr.invars))
    return run.trace(constants, *arguments).lojax.jaxpr


def has_opaque_operations(jaxpr: Jaxpr) -> bool:
    """Whether `in_plain_primitives` would show more."""
    return getattr(jaxpr, "is_high", False)


@contextlib.contextmanager
def classic_scans() -> Iterator[None]:
    """Turn off `jax_scan3` in this thread. Its scans have no gradient, and `vmap` refuses them."""
    # JAX has no public way to set this flag for one thread.
    flag = getattr(jax.config, "_value_holders", {}).get("jax_scan3")
    with flag(False) if callable(flag) and flag.value else contextlib.nullcontext():
        yield


def rewrite(code: T, rule: Callable[[JaxprEqn], JaxprEqn | None]) -> T:
    """A jaxpr or an equation's parameter with `rule` applied at every depth; itself if unchanged.

    The rule returns what takes an equation's place, or `None` to have its inner jaxprs searched.
    """

    def visit(equation: JaxprEqn) -> JaxprEqn:
        if (replacement := rule(equation)) is not None:
            return replacement
        params = {name: rewrite(value, rule) for name, value in equation.params.items()}
        is_unchanged = _are_same(list(params.values()), list(equation.params.values()))
        return equation if is_unchanged else equation.replace(params=params)

    # In newer JAX a closed jaxpr is a `Jaxpr` too.
    if isinstance(code, Jaxpr):
        equations = [visit(equation) for equation in code.eqns]
        return code if _are_same(equations, code.eqns) else code.replace(eqns=equations)
    if isinstance(code, ClosedJaxpr):
        inner = rewrite(code.jaxpr, rule)
        return code if inner is code.jaxpr else code.replace(jaxpr=inner)
    if isinstance(code, tuple):
        branches = [rewrite(branch, rule) for branch in code]
        if not _are_same(branches, list(code)):
            return getattr(code, "_make", tuple)(branches)  # type: ignore[return-value]
    return code


def _shapes(variables: Sequence[Any]) -> list[Any]:
    return [getattr(variable.aval, "shape", None) for variable in variables]


def _are_same(first: list[T], second: list[T]) -> bool:
    return all(x is y for x, y in zip(first, second, strict=True))
