"""PyMC models as targets."""

import warnings
from typing import TYPE_CHECKING

from jax.typing import DTypeLike

from makla_jax.base.optional import require
from makla_jax.interop.pymc.loading import load_translator
from makla_jax.targets.target import Target

if TYPE_CHECKING:
    from pymc import Model


def from_pymc(model: "Model | None" = None, *, dtype: DTypeLike | None = None) -> Target:
    """The posterior of a PyMC model, given the data that it holds now.

    Args:
        model: A `pymc.Model`. Inside a `with model:` block it may be left out.
        dtype: `"float32"` or `"float64"`. By default PyTensor's precision on a CPU, and JAX's on
            an accelerator. JAX's own setting is never changed.

    Returns:
        A `Target` whose positions are dicts of PyMC's value variables, such as `"scale_log__"`,
        and whose draws hold every free variable and deterministic, with their dims and coords.

    Raises:
        ValueError: If the model has no free variable or a discrete one, uses minibatches, has an
            index out of range, or has an operation that JAX cannot run or differentiate.

    Examples:
        >>> import pymc as pm, makla_jax as mj
        >>> with pm.Model():
        ...     scale = pm.HalfNormal("scale", 1.0)
        ...     y = pm.Normal("y", 0.0, scale, observed=[0.3, -1.2])
        ...     target = mj.from_pymc()
        >>> list(target.initial_position)
        ['scale_log__']
    """
    pymc = require("pymc", "pymc")
    if model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if not isinstance(model, getattr(pymc.model.core, "BaseModel", pymc.Model)):
        raise ValueError(
            f"`model` must be a pymc.Model, not {type(model).__name__}. "
            "Pass one, or make the call inside a `with model:` block."
        )
    # Bambi gives this name to the rows of its data.
    if "__obs__" in model.coords:
        warnings.warn(
            "This model seems to be Bambi's, whose intercept is that of centred predictors. Pass "
            "the bambi.Model to `from_bambi`, or the intercept and `model.predict` will be wrong.",
            stacklevel=2,
        )
    return load_translator().build_target(model, dtype)
