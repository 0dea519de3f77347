"""Finds indices that are out of range, which JAX clamps or drops without a word.

The check reads the density's jaxpr. A density that indexes by nothing compiles nothing. Otherwise
only the integer arithmetic behind its indices is compiled. The density itself runs only if an index
is out of range, to see whether that matters: programs often pad an index and mask the result.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util

from makla_jax.base.jaxprs import bodies_of, classic_scans, is_call
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import LogDensity, Tree
from makla_jax.targets.target import Target

# The density is compared at this many points near the start, since at the start itself all groups
# may have the same effect.
_NUM_PROBES = 4
# These programs run once on a few integers, so optimising them would be wasted time.
_QUICK_COMPILATION = {"xla_backend_optimization_level": 0}


@dataclasses.dataclass(eq=False)
class _Lookup:
    """An equation that indexes by values that do not depend on the position.

    Attributes:
        kind: What becomes of an index that is out of range.
        operands: Which of the equation's operands are indices.
        sizes: The length of each indexed axis.
        line: The user's line of code.
    """

    kind: Literal["clamped", "filled", "dropped"]
    operands: Sequence[int]
    sizes: Sequence[int]
    line: str


# The lookups of a jaxpr, and the plans of its inner jaxprs that have some, by equation number.
_Plan = dict[int, "_Lookup | _Plan"]


class _Range(NamedTuple):
    """The least and greatest index along each axis of a lookup."""

    lowest: Any
    highest: Any


@classic_scans()
def check_indices(logdensity_fn: LogDensity, position: Tree) -> None:
    """Raise a `ValueError` if the density is changed by an index that is out of range.

    It passes indices with an explicit `mode="clip"` or `fill_value`, those whose results are masked
    away, those that depend on the position, and those inside a `cond` or a `while_loop`.

    Args:
        logdensity_fn: A `Target`, or a function from a position to its log density.
        position: A position near the chains' starts.
    """
    layout = Layout.of(position)
    start = layout.flatten(position)
    closed = _trace(getattr(logdensity_fn, "logdensity_fn", logdensity_fn), layout, start)
    if closed is None:
        return
    plan, _ = _make_plan(closed.jaxpr, [True], "")
    lookups = list(_lookups_in(plan))
    if not lookups:
        return

    def run(constants: list[Any], flat: jax.Array, moved: Mapping[_Lookup, jax.Array]) -> Any:
        return _run(closed.jaxpr, constants, [flat], plan, moved)

    find_ranges = jax.jit(
        lambda constants, flat: run(constants, flat, {})[1], compiler_options=_QUICK_COMPILATION
    )
    ranges = dict(zip(lookups, jax.device_get(find_ranges(closed.consts, start)), strict=True))
    suspects = [lookup for lookup in lookups if _faulty_axis(lookup, ranges[lookup]) is not None]
    if not suspects:
        return

    @functools.partial(jax.jit, compiler_options=_QUICK_COMPILATION)
    def density(constants: list[Any], flat: jax.Array, is_moved: jax.Array) -> jax.Array:
        return run(constants, flat, dict(zip(suspects, is_moved, strict=True)))[0][0]

    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (_NUM_PROBES, start.size))
    probes = (start + offsets).astype(start.dtype)

    def values(moved: Sequence[_Lookup]) -> np.ndarray:
        is_moved = np.array([lookup in moved for lookup in suspects])
        return np.array([density(closed.consts, probe, is_moved) for probe in probes])

    # Every NaN must be mended before any other change in the density can show.
    filled = [lookup for lookup in suspects if lookup.kind == "filled"]
    as_written, mended = values([]), values(filled)
    for lookup in suspects:
        if lookup.kind == "filled":
            unmended = values([other for other in filled if other is not lookup])
            is_harmful = np.isfinite(mended) & ~np.isfinite(unmended) & ~np.isfinite(as_written)
        else:
            is_harmful = np.isfinite(as_written) & (values([lookup]) != as_written)
        if is_harmful.any():
            raise ValueError(_describe(lookup, ranges[lookup], logdensity_fn))


def _trace(fn: LogDensity, layout: Layout, start: np.ndarray) -> jax_core.ClosedJaxpr | None:
    """The density as the sampler will see it, with its data as JAX arrays if it can take them."""

    def as_data(leaf: Any) -> Any:
        is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if is_numeric else leaf

    for density in (
        lambda flat: jax.tree.map(as_data, fn)(layout.unflatten(flat)),
        lambda flat: fn(layout.unflatten(flat)),
    ):
        # A density that cannot be traced fails again in the sampler, which says why.
        with contextlib.suppress(Exception):
            return jax.jit(density).trace(start).lojax.jaxpr
    return None


def _make_plan(jaxpr: Any, varies: Sequence[bool], line: str) -> tuple[_Plan, list[bool]]:
    """A jaxpr's lookups, and which of its outputs vary with the position, given which inputs do."""
    varying = {id(var) for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    plan: _Plan = {}
    for number, equation in enumerate(jaxpr.eqns):
        inputs = [id(var) in varying for var in equation.invars]
        outputs = [any(inputs)] * len(equation.outvars)
        if lookup := _as_lookup(equation, line):
            if not any(inputs[place] for place in lookup.operands):
                plan[number] = lookup
        elif body := _body(equation):
            while True:
                inner, outputs = _make_plan(body[0], inputs, _line_of(equation, line))
                # What a loop's carry picks up in one turn, it brings to the next.
                carry = _carry(equation)
                merged = [a or b for a, b in zip(inputs[carry], outputs, strict=False)]
                if merged == inputs[carry]:
                    break
                inputs[carry] = merged
            if inner:
                plan[number] = inner
        varying.update(id(v) for v, flag in zip(equation.outvars, outputs, strict=True) if flag)
    return plan, [id(var) in varying for var in jaxpr.outvars]


def _as_lookup(equation: jax_core.JaxprEqn, line: str) -> _Lookup | None:
    name, params = equation.primitive.name, equation.params
    avals: list[Any] = [var.aval for var in equation.invars]
    kind: Literal["clamped", "filled", "dropped"]
    if any(getattr(aval, "size", 1) == 0 for aval in avals):
        return None
    # Under `vmap`, square brackets too become a gather that clips.
    is_clipped = params.get("mode") == lax.GatherScatterMode.CLIP and not _is_subscript(equation)
    if name == "gather" and not is_clipped:
        axes, operands = params["dimension_numbers"].start_index_map, [1]
        sizes = [avals[0].shape[axis] - params["slice_sizes"][axis] + 1 for axis in axes]
        kind = "filled" if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP else "clamped"
        if kind == "filled" and not _is_default_fill(params["fill_value"], avals[0].dtype):
            return None
        if kind == "filled" and not jnp.issubdtype(avals[0].dtype, jnp.inexact):
            # The least integer goes on into the density as any other would.
            kind = "clamped"
    elif name.startswith("scatter") and not is_clipped:
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        kind, operands, sizes = "dropped", [1], [avals[0].shape[axis] for axis in axes]
    elif params.get("name") == "_one_hot" and is_call(equation) and len(avals) == 1:
        result: Any = equation.outvars[0].aval
        kind, operands, sizes = "dropped", [0], [result.size // avals[0].size]
    elif name == "dynamic_slice" and _is_subscript(equation):
        # `x[i]` with one integer, as in a loop. The start of each axis is an operand of its own.
        axes = [axis for axis, length in enumerate(params["slice_sizes"]) if length == 1]
        kind, operands = "clamped", [axis + 1 for axis in axes]
        sizes = [avals[0].shape[axis] for axis in axes]
        starts = [equation.invars[place] for place in operands]
        if all(
            isinstance(start, jax_core.Literal) and 0 <= start.val < size
            for start, size in zip(starts, sizes, strict=True)
        ):
            return None
    else:
        return None
    return _Lookup(kind, operands, sizes, _line_of(equation, line)) if sizes else None


def _is_default_fill(value: Any, dtype: np.dtype) -> bool:
    if jnp.issubdtype(dtype, jnp.signedinteger):
        return value == jnp.iinfo(dtype).min
    return jnp.issubdtype(dtype, jnp.inexact) and bool(np.isnan(value))


def _is_subscript(equation: jax_core.JaxprEqn) -> bool:
    """Whether square brackets made the equation. `lax.dynamic_slice` is documented to clamp."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name == "_getitem" for frame in frames)


def _line_of(equation: jax_core.JaxprEqn, outer: str) -> str:
    """Where the user wrote an equation. Inside JAX's own cached functions, only the call knows."""
    return source_info_util.summarize(equation.source_info) or outer


def _body(equation: jax_core.JaxprEqn) -> tuple[Any, list[Any]] | None:
    """The jaxpr and the constants of a call or a scan."""
    if not (is_call(equation) or equation.primitive.name == "scan"):
        return None
    (body,) = bodies_of(equation)
    return getattr(body, "jaxpr", body), list(getattr(body, "consts", ()))


def _carry(equation: jax_core.JaxprEqn) -> slice:
    """Which operands of a scan are its carry. Versions of JAX differ in how they record that."""
    if equation.primitive.name != "scan":
        return slice(0, 0)
    body = equation.params["jaxpr"].jaxpr

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    stop = count_unstacked(equation.invars, body.invars)
    return slice(stop - count_unstacked(equation.outvars, body.outvars), stop)


def _lookups_in(plan: _Plan) -> Iterator[_Lookup]:
    for entry in plan.values():
        yield from [entry] if isinstance(entry, _Lookup) else _lookups_in(entry)


def _run(
    jaxpr: Any,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    plan: _Plan,
    moved: Mapping[_Lookup, jax.Array],
) -> tuple[list[Any], list[_Range]]:
    """A jaxpr's outputs, and its lookups' ranges in order.

    Where a lookup's entry in `moved` is true, its stray indices go to the other end of the axis.
    """
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*constants, *arguments], strict=True))
    ranges = []

    def read(var: Any) -> Any:
        return var.val if isinstance(var, jax_core.Literal) else values[var]

    for number, equation in enumerate(jaxpr.eqns):
        operands, entry = [read(var) for var in equation.invars], plan.get(number)
        if isinstance(entry, dict):
            outputs, inner = _run_body(equation, operands, entry, moved)
            ranges += inner
        else:
            if entry is not None:
                rows = jnp.stack([operands[place] for place in entry.operands], -1)
                rows = rows.reshape(-1, len(entry.sizes))
                ranges.append(_Range(rows.min(0), rows.max(0)))
            if entry is not None and entry in moved:
                sizes = np.reshape(entry.sizes, (len(entry.operands), -1))
                for place, size in zip(entry.operands, sizes, strict=True):
                    index = jnp.asarray(operands[place])
                    wrapped = jnp.where(index < 0, size - 1, jnp.where(index < size, index, 0))
                    chosen = jnp.where(moved[entry], wrapped, index)
                    operands[place] = chosen.astype(index.dtype).reshape(index.shape)
            primitive = equation.primitive
            outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars], ranges


def _run_body(
    equation: jax_core.JaxprEqn, operands: list[Any], plan: _Plan, moved: Mapping[_Lookup, Any]
) -> tuple[list[Any], list[_Range]]:
    body = _body(equation)
    assert body is not None
    if equation.primitive.name != "scan":
        return _run(*body, operands, plan, moved)
    places = _carry(equation)

    def step(carry: list[Any], inputs: list[Any]) -> tuple[list[Any], Any]:
        outputs, ranges = _run(*body, [*operands[: places.start], *carry, *inputs], plan, moved)
        return outputs[: len(carry)], (outputs[len(carry) :], ranges)

    length, reverse = equation.params["length"], equation.params["reverse"]
    carry, (stacked, ranges) = lax.scan(
        step, operands[places], operands[places.stop :], length, reverse
    )
    # A scan of no steps has no indices.
    ranges = [
        _Range(low.min(0), high.max(0)) if length else _Range(low.sum(0), high.sum(0))
        for low, high in ranges
    ]
    return [*carry, *stacked], ranges


def _faulty_axis(lookup: _Lookup, found: _Range) -> int | None:
    for axis, size in enumerate(lookup.sizes):
        lowest, highest = found.lowest[axis], found.highest[axis]
        # Dropping is how `segment_sum` and `one_hot` skip padding, so only a count from 1 is bad.
        if lookup.kind == "dropped":
            if lowest == 1 and highest == size:
                return axis
        elif lowest < 0 or highest >= size:
            return axis
    return None


def _describe(lookup: _Lookup, found: _Range, logdensity_fn: LogDensity) -> str:
    axis = _faulty_axis(lookup, found)
    assert axis is not None
    size, lowest, highest = lookup.sizes[axis], int(found.lowest[axis]), int(found.highest[axis])
    # JAX has added the size to each negative index by now.
    value = highest if highest >= size else lowest - size
    names = [
        f"`{name}`"
        for name, array in _named_indices(logdensity_fn).items()
        if value in (array.min(), array.max()) and (array.min() <= lowest or lowest == highest)
    ]
    if lowest >= 1 and highest == size:
        cause = "The indices seem to count from 1, and JAX counts from 0: subtract 1 from them."
    else:
        cause = (
            "Either the array is too short, or the indices are labels with gaps or a code for "
            "missing values. `numpy.unique(labels, return_inverse=True)` numbers labels from 0."
        )
    fate = {
        "clamped": "JAX would use another entry in its place, and so fit another model",
        "filled": "JAX would read NaN there",
        "dropped": "JAX would leave those entries out, and so fit another model",
    }[lookup.kind]
    source = f" in {' or '.join(names)}" if names else ""
    place = f", at {lookup.line}" if lookup.line else ""
    return (
        f"The index {value}{source} is out of range for an axis of length {size}{place}. {fate}. "
        f"{cause} If you mean to clamp the indices, say so with `jnp.clip`."
    )


def _named_indices(fn: Any) -> dict[str, np.ndarray]:
    """The integer arrays that a density holds, under whatever names can be found for them."""
    found: dict[str, Any] = {}
    if isinstance(fn, Target):
        found.update(fn.constant_data)
        fn = fn.logdensity_fn
    for path, leaf in jax.tree.leaves_with_path(fn):
        if path and isinstance(name := getattr(path[-1], "key", getattr(path[-1], "name", 0)), str):
            found[name] = leaf
    with contextlib.suppress(TypeError, ValueError):
        while isinstance(fn, functools.partial):
            found.update(inspect.signature(fn.func).bind_partial(*fn.args, **fn.keywords).arguments)
            fn = fn.func
        closure = inspect.getclosurevars(inspect.unwrap(fn))
        found.update({**closure.globals, **closure.nonlocals})
    return {
        name: np.asarray(value)
        for name, value in found.items()
        if isinstance(value, np.ndarray | jax.Array)
        and value.size
        and jnp.issubdtype(value.dtype, jnp.integer)
    }
