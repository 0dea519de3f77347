"""Whether two traced functions are the same computation.

The answer comes from the jaxprs themselves: every equation, every parameter, and the value of
every array that is built into them at any depth. Printed programs will not do, since JAX leaves
large constants out of them. A parameter of an unknown kind makes a function unlike every other.
"""

import dataclasses
import enum
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jax_core
import numpy as np
from jax.extend.core import Jaxpr

from makla_jax.base.jaxprs import has_opaque_operations, in_plain_primitives
from makla_jax.base.keys import without_keys
from makla_jax.io.archive import digest

# Python functions that JAX calls only when it differentiates the equation, never when it runs it.
_DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "remat2": ("policy",),
    "checkpoint": ("policy",),
}
# JAX's own descriptions of shapes and of places in memory. They hold no data, and print in full.
_DESCRIPTIONS = (
    jax.core.ShapedArray,
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    jax.sharding.PartitionSpec,
    jax.Device,
)
_DESCRIPTION_NAMES = ("UnspecifiedValue", "PRNGImpl")


class Identity(NamedTuple):
    """Equal identities mean that two functions compute the same from the same arguments.

    Attributes:
        digest: A hash of the equations and their arrays, which is the same in every process.
        primitives: The operations used, since two libraries may give theirs the same name.
        token: `None`, or a unique object if something could not be hashed, such as a callback.
    """

    digest: str
    primitives: frozenset[Any]
    token: object


def identify(jaxpr: Jaxpr, values: Sequence[Any] = ()) -> Identity:
    """The identity of a jaxpr together with `values`. Its own constants count as arguments."""
    reader = _Reader()
    reader.read_equations(jaxpr)
    if not reader.is_complete and has_opaque_operations(jaxpr):
        plain = in_plain_primitives(jaxpr)
        return identify(plain.jaxpr, [*plain.consts, *values])
    reader.read(tuple(values))
    token = None if reader.is_complete else object()
    return Identity(reader.hasher.hexdigest(), frozenset(reader.primitives), token)


class _Reader:
    def __init__(self) -> None:
        self.hasher = hashlib.sha256()
        self.primitives: set[Any] = set()
        self.is_complete = True
        self._nested_digests: dict[int, str] = {}

    def write(self, *parts: Any) -> None:
        self.hasher.update(repr(parts).encode())

    def read_equations(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def define(variables: Sequence[Any]) -> None:
            self.write([str(variable.aval) for variable in variables])
            for variable in variables:
                numbers.setdefault(variable, len(numbers))

        def use(atoms: Sequence[Any]) -> None:
            self.write(len(atoms))
            for atom in atoms:
                if isinstance(atom, jax_core.Literal):
                    self.write(str(atom.aval), digest(without_keys(atom.val)))
                else:
                    self.write(numbers[atom])

        define(jaxpr.constvars)
        define(jaxpr.invars)
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.primitives.add(equation.primitive)
            self.write(name)
            use(equation.invars)
            skipped = _DERIVATIVE_RULES.get(name, ())
            self.read({key: each for key, each in equation.params.items() if key not in skipped})
            define(equation.outvars)
        use(jaxpr.outvars)

    def read(self, value: Any) -> None:
        kind = type(value)
        self.write(kind.__name__)
        if value is None or isinstance(value, str | bytes | int | float | complex | enum.Enum):
            self.write(value)
        elif isinstance(value, jax_core.ClosedJaxpr | jax_core.Jaxpr):
            self._read_nested(value)
        elif isinstance(value, np.dtype) or kind.__name__ in _DESCRIPTION_NAMES:
            self.write(str(value))
        elif isinstance(value, _DESCRIPTIONS):
            self.write(value)
        elif isinstance(value, type) and value.__module__.partition(".")[0] in ("numpy", "jax"):
            self.write(value.__name__)
        elif _is_array(value):
            self.write(digest(without_keys(value)))
        elif isinstance(value, tuple | list):
            self.write(len(value))
            for item in value:
                self.read(item)
        elif isinstance(value, frozenset | set):
            self.read(sorted(value, key=str))
        elif isinstance(value, Mapping):
            self.read(sorted(value.items(), key=lambda item: str(item[0])))
        elif dataclasses.is_dataclass(value) and kind.__module__.startswith("jax."):
            self.read([getattr(value, field.name) for field in dataclasses.fields(value)])
        elif kind.__module__ == "jax._src.flattree":
            # How a loop's operands are grouped. The printed form shows the groups, not the leaves.
            self.write(value)
            self.read(list(value))
        elif kind.__module__ == "jax._src.numpy.hijax":
            # An operation of jax.numpy that newer versions of JAX represent as an object.
            self.read(vars(value).get("params", value.__call__))
        else:
            self.is_complete = False

    def _read_nested(self, nested: Any) -> None:
        # JAX reuses one jaxpr for every call of a jitted function, so most need reading only once.
        if id(nested) not in self._nested_digests:
            outer, self.hasher = self.hasher, hashlib.sha256()
            self.read_equations(getattr(nested, "jaxpr", nested))
            self.read(tuple(getattr(nested, "consts", ())))
            self._nested_digests[id(nested)], self.hasher = self.hasher.hexdigest(), outer
        self.write(self._nested_digests[id(nested)])


def _is_array(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    is_typed = type(value).__name__ == "TypedNdArray"
    return is_typed or isinstance(value, np.ndarray | np.generic | jax.Array)
