"""Bambi models as targets."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from makla_jax.base.optional import require
from makla_jax.base.precision import float_mode
from makla_jax.base.types import Tree
from makla_jax.interop.pymc.loading import load_translator
from makla_jax.interop.starts import _as_site_value
from makla_jax.targets.target import Target

if TYPE_CHECKING:
    from bambi import Model

Data = TypeVar("Data", bound=Mapping)

# The releases whose centring has been checked. The extra in pyproject.toml allows the same ones.
_OLDEST_KNOWN, _NEWEST_KNOWN = (0, 16), (0, 21)


def from_bambi(model: "Model", *, dtype: DTypeLike | None = None) -> Target:
    """The posterior of a Bambi model, in the terms in which `model.fit()` reports it.

    Bambi samples the intercept of centred predictors. Here, as in `model.fit()`, the draws hold the
    intercept of the predictors as you gave them. `from_pymc(model.backend.model)` would not.

    Args:
        model: A `bambi.Model`. It is built if it has not been.
        dtype: As for `from_pymc`.

    Returns:
        A `Target` whose result's `to_arviz()` can be passed to `model.predict` and
        `bambi.interpret`.

    Raises:
        ValueError: As `from_pymc` does; or if this release of Bambi is not one that is known.

    Examples:
        >>> import bambi as bmb, pandas as pd, makla_jax as mj
        >>> data = pd.DataFrame({"x": [8.0, 11.0, 16.0], "y": [20.3, 25.9, 36.2]})
        >>> target = mj.from_bambi(bmb.Model("y ~ x", data))
        >>> sorted(target.initial_position)
        ['Intercept', 'sigma_log__', 'x']
    """
    return bambi_target(model, dtype, omit_offsets=True)


def bambi_target(model: "Model", dtype: DTypeLike | None, omit_offsets: bool) -> Target:
    """See `from_bambi`. The draws hold the offsets of group-specific terms unless told not to."""
    bambi = require("bambi", "bambi")
    if not isinstance(model, bambi.Model):
        raise ValueError(
            f"`model` must be a bambi.Model, not {type(model).__module__}.{type(model).__name__}. "
            "For a PyMC model, use `from_pymc`."
        )
    translator = load_translator()
    with translator.using_pytensor():
        if not model.built:
            model.build()
    centrings = _read_centrings(model, bambi.__version__)
    # Like `model.fit()`, leave out the likelihood's parameters for each row of the data.
    target = translator.build_target(model.backend.model, dtype, model.family.likelihood.params)
    with float_mode(target.dtype):
        terms = _BambiTerms(model, target, centrings, omit_offsets)
    return dataclasses.replace(
        target,
        constrain=terms.constrain,
        unconstrain=terms.unconstrain,
        dims={**target.dims, **terms.dims},
        finish_arviz=functools.partial(_sign, bambi.__version__),
    )


@dataclasses.dataclass(frozen=True)
class _Centring:
    """The names of one linear predictor's intercept and slopes, and the means of its columns."""

    intercept: str
    slopes: list[str]
    means: np.ndarray

    def shift(self, values: Mapping[str, jax.Array]) -> jax.Array:
        """How far the centred intercept lies above the user's."""
        # A categorical response has an intercept for each level, which is the slopes' last axis.
        shape = values[self.intercept].shape
        slopes = jnp.concatenate([values[name].reshape(-1, *shape) for name in self.slopes])
        return jnp.tensordot(self.means.astype(slopes.dtype), slopes, 1, precision="highest")


class _BambiTerms:
    """Converts between the variables of the PyMC model and those that Bambi reports."""

    def __init__(
        self, model: "Model", target: Target, centrings: list[_Centring], omit_offsets: bool
    ) -> None:
        assert target.constrain is not None
        assert target.unconstrain is not None
        self._constrain, self._unconstrain = target.constrain, target.unconstrain
        self._centrings = centrings
        self._shapes = shapes = jax.eval_shape(self._constrain, target.initial_position)
        self._first_ndim = jax.tree.leaves(target.initial_position)[0].ndim
        # Bambi's predictions rely on this order of axes, with the groups last.
        order = sorted(model.backend.model.coords, key=lambda axis: axis.endswith("__factor_dim"))
        self._given_dims = target.dims
        self.dims = {
            name: sorted(axes, key=order.index)
            for name, site in shapes.items()
            if len(axes := target.dims.get(name, ())) == site.ndim
            and set(axes) <= set(order)
            and not (omit_offsets and name.endswith("_offset"))
        }

    def constrain(self, position: Tree) -> dict[str, jax.Array]:
        values = dict(self._constrain(position))
        for centring in self._centrings:
            values[centring.intercept] -= centring.shift(values)
        return {
            name: values[name].transpose([self._given_dims[name].index(axis) for axis in axes])
            for name, axes in self.dims.items()
        }

    def unconstrain(self, given: Mapping[str, ArrayLike]) -> Tree:
        centrings = [
            x for x in self._centrings if isinstance(given, Mapping) and x.intercept in given
        ]
        if not centrings:
            return self._unconstrain(given)
        # The prior of an intercept, and so its support, is that of the centred one.
        slopes = {name: given[name] for x in centrings for name in x.slopes if name in given}
        position, centred = self._unconstrain(slopes), dict(given)

        def shifts(position: Tree) -> dict[str, jax.Array]:
            return {x.intercept: x.shift(self._constrain(position)) for x in centrings}

        for _ in range(jax.tree.leaves(position)[0].ndim - self._first_ndim):
            shifts = jax.vmap(shifts)
        for name, shift in jax.jit(shifts)(position).items():
            centred[name] = _as_site_value(name, given[name], self._shapes[name].shape) + shift
        return self._unconstrain(centred)


def _read_centrings(model: "Model", version: str) -> list[_Centring]:
    """Refuse a Bambi that may centre otherwise, since a wrong intercept would look like any."""
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    free = {variable.name for variable in model.backend.model.free_RVs}
    if _OLDEST_KNOWN <= release <= _NEWEST_KNOWN:
        with contextlib.suppress(AttributeError):
            centrings = _centrings(model)
            # In Bambi's rewritten backend the intercept is a deterministic, already uncentred.
            if all(centring.intercept in free for centring in centrings):
                return centrings
    raise ValueError(
        f"makla-jax does not know how this Bambi ({version}) centres its predictors, and will not "
        "risk a wrong intercept. Install a release that it knows, with "
        '`pip install "makla-jax[bambi]"`, or upgrade makla-jax.'
    )


def _centrings(model: "Model") -> list[_Centring]:
    found = []
    for built in model.backend.distributional_components.values():
        intercept, slopes = built.component.intercept_term, built.component.common_terms
        if model.center_predictors and intercept and slopes:
            names = [term.alias or term.name for term in (intercept, *slopes.values())]
            means = np.asarray(built.design_matrix_without_intercept, float).mean(0)
            found.append(_Centring(names[0], names[1:], means))
    return found


def _sign(version: str, data: Data) -> Data:
    """Mark each group as Bambi's, as `model.fit()` does."""
    for group in data:
        data[group].attrs.update(modeling_interface="bambi", modeling_interface_version=version)
    return data
