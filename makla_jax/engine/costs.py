"""What a traced function costs, by counting. A clock would make a call unrepeatable."""

import math
from typing import Any, NamedTuple

import jax.extend.core as jax_core
from jax.extend.core import Jaxpr

from makla_jax.base.jaxprs import is_call

# A multiply-add in a matrix product takes about this share of the time of an elementwise operation.
_PRODUCT_WEIGHT = 0.125
# A loop of unknown length, such as a solver's, is taken to turn this often.
_ASSUMED_TURNS = 20


class Cost(NamedTuple):
    """The work that depends on the argument and reaches the result, for one call.

    Attributes:
        footprint: The size of the largest array.
        operations: The number of elementwise operations, or their equivalent.
    """

    footprint: int
    operations: float


def varying_variables(jaxpr: Jaxpr, inputs: set[Any]) -> set[Any]:
    """The variables that depend on `inputs`, and `inputs` themselves."""
    varying = set(inputs)
    for equation in jaxpr.eqns:
        if any(_is_among(atom, varying) for atom in equation.invars):
            varying.update(equation.outvars)
    return varying


def count_cost(jaxpr: Jaxpr, inputs: set[Any], wanted: list[bool] | None = None) -> Cost:
    """The cost of the `wanted` outputs, as a function of `inputs`."""
    varying = varying_variables(jaxpr, inputs)
    outputs = zip(jaxpr.outvars, wanted or [True] * len(jaxpr.outvars), strict=True)
    needed = {atom for atom, is_wanted in outputs if is_wanted and _is_among(atom, varying)}
    footprint, operations = 1, 0.0
    for equation in reversed(jaxpr.eqns):
        is_needed = [variable in needed for variable in equation.outvars]
        if not any(is_needed):
            continue
        varies = [_is_among(atom, varying) for atom in equation.invars]
        needed.update(atom for atom, flag in zip(equation.invars, varies, strict=True) if flag)
        name = equation.primitive.name
        turns = equation.params.get("length", _ASSUMED_TURNS if name == "while" else 1)
        for inner in jax_core.jaxprs_in_params(equation.params):
            # A call's last operands are its body's arguments. What a loop carries may come to vary.
            passed = zip(reversed(inner.invars), reversed(varies), strict=False)
            arguments = {variable for variable, flag in passed if flag}
            cost = count_cost(inner, arguments, is_needed if is_call(equation) else None)
            footprint = max(footprint, cost.footprint)
            operations += turns * cost.operations
        operations += 0 if is_call(equation) else _own_operations(equation)
    return Cost(max([footprint, *map(_size, needed | inputs)]), operations)


def _own_operations(equation: Any) -> float:
    size = sum(map(_size, equation.outvars))
    if equation.primitive.name != "dot_general":
        return size
    (axes, _), _ = equation.params["dimension_numbers"]
    return size * _PRODUCT_WEIGHT * math.prod(equation.invars[0].aval.shape[axis] for axis in axes)


def _is_among(atom: Any, variables: set[Any]) -> bool:
    return isinstance(atom, jax_core.Var) and atom in variables


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
