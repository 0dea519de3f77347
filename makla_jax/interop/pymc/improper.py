"""The priors of a PyMC model that do not integrate to 1, as far as the model shows it."""

import pymc
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import ICARRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from makla_jax.interop.pymc.snapshot import Snapshot


def improper_priors(model: Snapshot) -> tuple[str, ...]:
    """The names of the free variables whose prior is flat, cut short, or wrongly normalised."""
    return tuple(
        rv.name
        for rv in model.free_rvs
        if _is_flat(model, rv) or _is_cut(model, rv) or _has_wrong_constant(rv)
    )


def _has_wrong_constant(rv: Variable) -> bool:
    """The LKJ densities do not integrate to 1 in PyMC 5.28, and do in 6.5."""
    version = tuple(int(part) for part in pymc.__version__.split(".")[:2])
    return version < (6, 5) and "LKJ" in type(rv.owner.op).__name__


def _is_flat(model: Snapshot, rv: Variable) -> bool:
    """A time series or a mixture may hold a flat distribution that is no variable of the model."""
    others = [each for each in model.values if each is not rv]
    parts = (x for x in ancestors([rv], blockers=others) if x.owner and x not in others)
    return any(isinstance(x.owner.op, FlatRV | HalfFlatRV | ICARRV) for x in parts)


def _is_cut(model: Snapshot, rv: Variable) -> bool:
    """A transform of the user's, such as `ordered`, leaves out part of the prior's mass."""
    transform, default = model.transforms[rv], _default_transform(rv.owner.op, rv)
    # A custom distribution has no default, and its transform is how it states its support.
    is_custom = "CustomDist" in type(rv.owner.op).__name__
    return transform is not None and type(transform) is not type(default) and not is_custom
