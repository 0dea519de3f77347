"""JAX forms of PyTensor's operations, where its own are missing or have a NaN gradient."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pymc
from pymc.distributions.dist_math import SplineWrapper
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar import basic as scalar
from pytensor.scalar import math as scalar_math
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from makla_jax.base.derivatives import special
from makla_jax.base.derivatives.elementwise import with_finite_partials

JaxForm = Callable[..., jax.Array]

_IS_OUR_TRANSLATION = contextvars.ContextVar("is_our_translation", default=False)
# These pass a derivative on unchanged, or not at all.
_LINEAR = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Switch, scalar.Cast, scalar.Second)
# SciPy's code for a spline that is zero beyond its ends.
_ZERO_OUTSIDE = 1


def _is_positive_definite(matrix: jax.Array) -> jax.Array:
    return ~jnp.isnan(jnp.linalg.cholesky(matrix)).any((-2, -1))


def _of_floats(form: JaxForm) -> JaxForm:
    return lambda *args: form(*(jnp.asarray(x, jnp.result_type(*args, float)) for x in args))


def _linear_spline(op: SplineWrapper) -> JaxForm:
    """The density of `pm.Interpolated`, which is zero beyond its points."""
    knots, heights = op.spline.get_knots(), op.spline.get_coeffs()
    if len(knots) != len(heights) or op.spline.ext != _ZERO_OUTSIDE:
        raise NotImplementedError("Only the linear spline of `pm.Interpolated` has a JAX form.")
    # JAX remembers the dtype that it gave to an array, and the next trace may need another.
    return lambda x: jnp.interp(x, knots.copy(), heights.copy(), left=0.0, right=0.0)


def _register_builder(operation: type, build: Callable[[Op], JaxForm]) -> None:
    """Teach PyTensor a form that it uses for our graphs alone, and for the graphs inside them."""
    theirs = jax_funcify.dispatch(operation)

    @jax_funcify.register(operation)
    def funcify(op: Op, *args: object, **kwargs: object) -> JaxForm:
        return build(op) if _IS_OUR_TRANSLATION.get() else theirs(op, *args, **kwargs)


def _register(operation: type, form: JaxForm) -> None:
    _register_builder(operation, lambda _: form)


_register_builder(SplineWrapper, _linear_spline)
# PyTensor 2 takes these from TensorFlow Probability, which may be absent or may not suit this JAX.
_register(scalar_math.Erfcx, special.erfcx)
_register(scalar_math.Erfcinv, special.erfcinv)
# These have every derivative, and PyTensor may pass them whole numbers.
_register(scalar_math.BetaInc, _of_floats(special.betainc))
_register(scalar_math.GammaInc, _of_floats(special.gammainc))
_register(scalar_math.GammaIncC, _of_floats(special.gammaincc))
# PyMC 5 has an operation of its own, which only `pymc.sampling.jax` would teach to PyTensor.
if hasattr(pymc.distributions.multivariate, "PosDefMatrix"):
    _register(pymc.distributions.multivariate.PosDefMatrix, _is_positive_definite)


@contextlib.contextmanager
def our_forms(graph: FunctionGraph) -> Iterator[Callable[..., JaxForm]]:
    """What to use in place of `jax_funcify` on the nodes of `graph`.

    PyTensor's own gradient ignores the branch of a switch that is not taken, and PyMC relies on
    that: such a branch is often NaN or infinite. JAX would multiply its derivative by zero and get
    NaN, so whatever feeds such a branch is given finite partial derivatives.
    """
    guarded = _feeding_unused_branches(graph)

    def funcify(op: Op, node: Apply, **kwargs: object) -> JaxForm:
        form = jax_funcify(op, node=node, **kwargs)
        return with_finite_partials(form) if node in guarded else form

    token = _IS_OUR_TRANSLATION.set(True)
    try:
        yield funcify
    finally:
        _IS_OUR_TRANSLATION.reset(token)


def _feeding_unused_branches(graph: FunctionGraph) -> set[Apply]:
    """The nonlinear elementwise nodes that may go unused while the log density is finite."""
    # A -inf that is only summed makes the whole density zero, and then no gradient is needed.
    only_summed: set[Apply] = set()
    feeding: set[Apply] = set()
    order = graph.toposort()
    nodes = set(order)
    for node in reversed(order):
        clients = [each for x in node.outputs for each, _ in graph.clients[x] if each in nodes]
        is_summed = only_summed.issuperset(clients)
        is_switch = _is_elementwise(node, scalar.Switch)
        rejects = is_switch and any(map(_is_minus_infinity, node.inputs[1:]))
        sums = isinstance(node.op, Sum | DimShuffle) or _is_elementwise(node, scalar.Add)
        if is_summed and (rejects or sums):
            only_summed.add(node)
        elif is_switch or not feeding.isdisjoint(clients):
            feeding.add(node)
    return {
        node
        for node in feeding
        if isinstance(node.op, Elemwise)
        and not _is_elementwise(node, _LINEAR)
        and [x.dtype.startswith("float") for x in node.outputs] == [True]
    }


def _is_elementwise(node: Apply, kinds: type | tuple[type, ...]) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, kinds)


def _is_minus_infinity(variable: object) -> bool:
    return isinstance(variable, Constant) and bool(np.all(variable.data == -np.inf))
