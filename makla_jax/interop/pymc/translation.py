"""PyTensor expressions as JAX functions.

`pymc.sampling.jax` is left alone. Importing it rewrites XLA_FLAGS, and its densities drop the
checks that give an invalid parameter a log probability of -inf.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike
from pytensor.compile import mode
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.link.jax.dispatch import jax_typify
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.random.type import RandomType

from makla_jax.base.derivatives.rewriting import supply_derivatives
from makla_jax.base.jaxprs import classic_scans
from makla_jax.base.precision import model_precision
from makla_jax.interop.arguments import ModelError
from makla_jax.interop.pymc.operations import our_forms
from makla_jax.interop.pymc.snapshot import Snapshot, using_pytensor
from makla_jax.interop.sites import quoted


class Translation:
    """Named expressions as a JAX function of PyMC's value variables, and of `more_inputs`.

    They are translated on first use in each precision. Later calls do not touch PyTensor, so any
    thread may make them.
    """

    def __init__(
        self, model: Snapshot, outputs: Mapping[str, Variable], more_inputs: Sequence[Variable] = ()
    ) -> None:
        for name, output in outputs.items():
            if any(isinstance(source.type, RandomType) for source in graph_inputs([output])):
                raise ModelError(
                    f"{name!r} is random even given the model's free variables, as with "
                    "`pm.Minibatch`, `pm.Simulator` or a bare `.dist()`. Use all the data, "
                    "and make each random quantity a named variable of the model."
                )
        self._inputs = [*model.value_vars, *more_inputs]
        self._checks_bounds = model.checks_bounds
        self._outputs = dict(zip(outputs, model.with_data(list(outputs.values())), strict=True))
        self._traces: dict[tuple[jax.ShapeDtypeStruct, ...], ClosedJaxpr] = {}

    def __call__(self, position: Mapping[str, ArrayLike]) -> dict[str, jax.Array]:
        values = [
            jnp.asarray(position[value.name], jax.dtypes.canonicalize_dtype(value.dtype))
            for value in self._inputs
        ]
        # The last entry tells the precisions apart even if PyTensor works in float32.
        examples = (
            *(jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values),
            jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(np.float64)),
        )
        if examples not in self._traces:
            with using_pytensor():
                self._traces[examples] = self._trace_or_blame(examples[:-1])
        traced = self._traces[examples]
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *values)
        return dict(zip(self._outputs, map(jnp.asarray, outputs), strict=True))

    def _trace_or_blame(self, examples: tuple[jax.ShapeDtypeStruct, ...]) -> ClosedJaxpr:
        try:
            return self._trace(list(self._outputs), examples)
        # PyTensor and JAX have no common class for an operation or a shape that they cannot handle.
        except Exception as error:
            names = [name for name in self._outputs if self._fails(name, examples)]
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise ModelError(
                f"PyTensor cannot turn {quoted(names) or 'this model'} into JAX ({cause}). Check "
                "its shapes and indices, and that no shape depends on a variable's value. An "
                "operation of your own needs a JAX form, registered with "
                "`pytensor.link.jax.dispatch.jax_funcify`."
            ) from error

    def _fails(self, name: str, examples: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
        try:
            self._trace([name], examples)
        except Exception:
            return True
        return False

    def _trace(self, names: list[str], examples: tuple[jax.ShapeDtypeStruct, ...]) -> ClosedJaxpr:
        outputs = [self._outputs[name] for name in names]
        graph = FunctionGraph(self._inputs, outputs, clone=True)
        bounds = (
            "local_check_parameter_to_ninf_switch"
            if self._checks_bounds
            else "local_remove_check_parameter"
        )
        # Fusion would hide the switches from `our_forms`, and XLA fuses anyway.
        mode.JAX.including(bounds).excluding("fusion").optimizer.rewrite(graph)
        # The constants outlive whatever trace is running now.
        with jax.ensure_compile_time_eval(), our_forms(graph) as funcify:
            function = fgraph_to_python(graph, funcify, type_conversion_fn=jax_typify)

        def with_known_shapes(*values: jax.Array) -> Sequence[jax.Array]:
            with jax.ensure_compile_time_eval():
                return function(*values)

        with model_precision(), classic_scans():
            try:
                return supply_derivatives(jax.make_jaxpr(function)(*examples))
            except (TypeError, IndexError):
                # A shape may be computed from constants, as a scan's is. Working those out now
                # compiles each of their operations, so it is done only where it is needed.
                return supply_derivatives(jax.make_jaxpr(with_known_shapes)(*examples))
