"""A PyMC model as it is now, and the one way in to PyTensor's global state."""

import contextlib
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

# PyTensor's flags and rewriters, and Python's warning filters, are shared by all threads.
_PYTENSOR = threading.RLock()


@contextlib.contextmanager
def using_pytensor() -> Iterator[None]:
    """Every graph of ours is built, rewritten and compiled in here, by one thread at a time."""
    # Without a compiler, PyTensor computes in NumPy and saves seconds of compiling.
    with (
        _PYTENSOR,
        warnings.catch_warnings(),
        pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"),
        np.errstate(all="ignore"),
    ):
        # In 32-bit mode each of PyTensor's float64 casts would warn.
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        warnings.filterwarnings("ignore", "Skipping .* Op")
        yield


def in_present_precision(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Copies of PyTensor's arrays, as JAX's present mode holds them.

    One target may run in both modes, and JAX remembers the dtype that it first gave to an array.
    """
    return {name: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)) for name, x in values.items()}


class Snapshot:
    """A model's variables and data, which `pm.set_data` and new variables no longer reach."""

    def __init__(self, model: pymc.Model) -> None:
        self.free_rvs = list(model.free_RVs)
        self.value_vars = [model.rvs_to_values[rv] for rv in self.free_rvs]
        self.values = dict(model.rvs_to_values)
        self.transforms = dict(model.rvs_to_transforms)
        self.initvals = dict(model.rvs_to_initial_values)
        self.checks_bounds = model.check_bounds
        self._data: dict[Variable, Variable] = {}
        self._copy_data([*model.named_vars.values(), *self.values.values()])

    def of_values(self, expressions: Sequence[Variable]) -> list[Variable]:
        """Expressions in the model's variables, as expressions in its value variables."""
        return replace_rvs_by_values(
            expressions, rvs_to_values=self.values, rvs_to_transforms=self.transforms
        )

    def unconstrained(self, rv: Variable, value: Variable) -> Variable:
        """What the value variable of `rv` is when `rv` has `value`."""
        transform = self.transforms[rv]
        return value if transform is None else transform.forward(value, *rv.owner.inputs)

    def with_data(self, expressions: Sequence[Variable]) -> list[Variable]:
        """Copies of the expressions, with constants in place of the shared data."""
        self._copy_data(expressions)
        used = {x: self._data[x] for x in graph_inputs(expressions) if x in self._data}
        return clone_replace(list(expressions), used, rebuild_strict=True)

    def _copy_data(self, expressions: Sequence[Variable]) -> None:
        for source in graph_inputs(expressions):
            is_data = isinstance(source, SharedVariable) and not isinstance(source.type, RandomType)
            if is_data and source not in self._data:
                self._data[source] = _as_constant(source)


def _as_constant(shared: SharedVariable) -> Variable:
    value = shared.get_value()
    if isinstance(shared.type, pt.TensorType):
        return shared.type.filter_variable(pt.constant(value))
    return shared.type.make_constant(value)
