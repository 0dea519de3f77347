"""Users' functions as code and data, so that compiled programs outlive a change of data.

A function is traced afresh on every call, so a closure's changed values are never missed. Its
arrays become arguments, and two functions with the same `Identity` share their programs.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jax_core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jax.sharding import Mesh

from makla_jax.base.jaxprs import has_opaque_operations, in_plain_primitives, rewrite
from makla_jax.base.precision import model_precision
from makla_jax.base.pytrees import Layout, pytree_dataclass, static
from makla_jax.engine.costs import Cost, count_cost, varying_variables
from makla_jax.engine.identity import Identity, identify
from makla_jax.engine.meshes import ambient_mesh, mesh_of, on_mesh, unless_replicated
from makla_jax.kernels.density import DifferentiatedDensity, evaluator, linearize_gradient

# What JAX raises when Python or NumPy needs the value of a traced array.
NEEDS_CONCRETE_VALUE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@dataclasses.dataclass(frozen=True)
class Code:
    """A traced function without its data. Equal `Code` means the same computation.

    Attributes:
        identity: What tells it from other code.
        structure: The pytree structure of the outputs.
        mesh: The user's mesh, if the data are sharded over it or the code refers to it.
        jaxpr: The code itself.
        outputs: The shapes and dtypes of the outputs.
        cost: That of one call.
    """

    identity: Identity
    structure: Any
    mesh: Mesh | None
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    outputs: Any = dataclasses.field(compare=False)
    cost: Cost = dataclasses.field(compare=False)

    @functools.cached_property
    def run(self) -> Callable[..., list[Any]]:
        """The jaxpr as a function, which several programs can use and trace only once."""
        return jax.jit(functools.partial(_run, self.jaxpr))


@pytree_dataclass
class Traced:
    """A function of one array, as a pytree whose leaves are its data."""

    constants: list[Any]
    arguments: list[Any]
    code: Code = static()

    def __call__(self, argument: jax.Array) -> Any:
        outputs = self.code.run(self.constants, self.arguments, argument)
        return jax.tree.unflatten(self.code.structure, outputs)


@pytree_dataclass
class TracedDensity(DifferentiatedDensity):
    evaluate: Traced

    def value_and_grad(self, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.evaluate(flat)

    def for_second_derivatives(self) -> "TracedDensity":
        """The same density, with an identity that covers its Hessian too.

        Differentiating the gradient calls the user's derivative rules again, and those may hold
        arrays that neither the value nor the gradient uses.
        """
        code = self.evaluate.code

        def hessian_product(traced: Traced, flat: jax.Array) -> jax.Array:
            return linearize_gradient(lambda point: traced(point)[1], flat)(flat)

        with on_mesh(code.mesh):
            closed = jax.make_jaxpr(hessian_product)(self.evaluate, code.outputs[1])
        identity = identify(closed.jaxpr, [*closed.consts, code.identity.digest])
        code = dataclasses.replace(code, identity=identity)
        return TracedDensity(dataclasses.replace(self.evaluate, code=code))


def trace_density(logdensity_fn: Any, layout: Layout) -> TracedDensity:
    """The density and its gradient on flat positions."""

    def value_and_grad(fn: Any, flat: jax.Array) -> Any:
        return evaluator(fn, layout)(flat)

    try:
        return TracedDensity(trace(value_and_grad, logdensity_fn, flat_example(layout)))
    except TypeError as error:
        suspects = _name_non_arrays(logdensity_fn)
        if not suspects:
            raise
        raise TypeError(
            f"JAX could not trace `logdensity_fn`, probably because {' and '.join(suspects)}. "
            f"Convert data with numpy.asarray. The error was: {error}"
        ) from error


def _name_non_arrays(fn: Any) -> list[str]:
    """The arguments bound to `fn` that are pandas objects or lists of numbers."""
    if not isinstance(fn, functools.partial):
        return []
    arguments: dict[Any, Any] = {**dict(enumerate(fn.args)), **fn.keywords}
    with contextlib.suppress(TypeError, ValueError):
        arguments = inspect.signature(fn.func).bind_partial(*fn.args, **fn.keywords).arguments
    found = []
    for name, argument in arguments.items():
        for path, value in jax.tree.leaves_with_path(argument, lambda node: isinstance(node, list)):
            is_list = isinstance(value, list) and all(map(np.isscalar, jax.tree.leaves(value)))
            if is_list or hasattr(value, "to_numpy"):
                place = f"{name}{jax.tree_util.keystr(path)}"
                found.append(f"its argument `{place}` is a {type(value).__name__}")
    # A function, or a `Target`, may itself have arguments bound.
    return found + _name_non_arrays(getattr(fn.func, "logdensity_fn", fn.func))


def has_own_randomness(fn: Callable[[jax.Array], Any], example: Any) -> bool:
    """Whether `fn` may draw from something other than its argument.

    It may if it ignores the argument, or if two traces of it hold different numbers.
    """
    # JAX would reuse the trace of the same function object.
    first, second = (jax.make_jaxpr(lambda argument: fn(argument))(example) for _ in range(2))
    varying = varying_variables(first.jaxpr, set(first.jaxpr.invars))
    is_used = any(isinstance(var, jax_core.Var) and var in varying for var in first.jaxpr.outvars)
    digests = {identify(closed.jaxpr, closed.consts).digest for closed in (first, second)}
    return not is_used or len(digests) > 1


def trace_on_positions(fn: Callable[[Any], Any], layout: Layout) -> Traced:
    """A function of a position, as one of a flat position."""
    return trace(lambda fn, flat: fn(layout.unflatten(flat)), fn, flat_example(layout))


def flat_example(layout: Layout) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((layout.dimension,), layout.dtype)


def trace(call: Callable[[Any, jax.Array], Any], fn: Any, example: Any) -> Traced:
    """Trace `call(fn, argument)`. If `fn` is a pytree, its arrays and floats become data.

    A function is traced on a mesh only if it needs one, since its chains cannot then be split.
    """
    fn = jax.tree.map(unless_replicated, fn)
    try:
        traced = _trace_on(None, call, fn, example)
    except Exception:
        if (mesh := ambient_mesh() or mesh_of(jax.tree.leaves(fn))) is None:
            raise
        return _trace_on(mesh, call, fn, example)
    mesh = traced.code.mesh
    return _trace_on(mesh, call, fn, example) if mesh and mesh.explicit_axes else traced


def _trace_on(
    mesh: Mesh | None, call: Callable[[Any, jax.Array], Any], fn: Any, example: Any
) -> Traced:
    leaves, structure = jax.tree.flatten(fn)

    def attempt(is_data: Callable[[Any], bool]) -> Traced:
        places = [place for place, leaf in enumerate(leaves) if is_data(leaf)]

        def with_data(data: list[Any], argument: jax.Array) -> Any:
            given = dict(zip(places, data, strict=True))
            filled = [given.get(place, leaf) for place, leaf in enumerate(leaves)]
            with model_precision():
                return call(jax.tree.unflatten(structure, filled), argument)

        data = [leaves[place] for place in places]
        with on_mesh(mesh):
            closed, outputs = jax.make_jaxpr(with_data, return_shape=True)(data, example)
            jaxpr = rewrite(closed.jaxpr, _batch_callback)
            plain = in_plain_primitives(jaxpr).jaxpr if has_opaque_operations(jaxpr) else jaxpr
            identity = identify(jaxpr)
        constants = list(closed.consts)
        code = Code(
            identity,
            jax.tree.structure(outputs),
            mesh or mesh_of([*constants, *data]),
            jaxpr,
            outputs,
            count_cost(plain, {plain.invars[-1]}),
        )
        return Traced(constants, data, code)

    try:
        return attempt(_is_data)
    except Exception:
        if not any(map(_is_data, leaves)):
            raise
    # Python may need the data's values, for a shape or a branch. Any other error will come again.
    return attempt(lambda leaf: False)


def _batch_callback(equation: JaxprEqn) -> JaxprEqn | None:
    """Chains run under `vmap`. A callback that does not say how is called for one at a time."""
    if equation.params.get("vmap_method", "") is not None:
        return None
    return equation.replace(params={**equation.params, "vmap_method": "sequential"})


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | np.floating)


def _run(jaxpr: Jaxpr, constants: list[Any], arguments: list[Any], argument: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments, argument)
