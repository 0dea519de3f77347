"""The supports of TFP's distributions. Importing this module imports TensorFlow Probability.

A default bijector only has to land inside the support. A sampler needs one that reaches all of it,
with the Jacobian that `log_prob` calls for, so those that fall short are replaced here.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

from makla_jax.interop import sites
from makla_jax.interop.arguments import ModelError
from makla_jax.interop.spheres import from_circle, from_sphere, onto_circle, onto_sphere

_WRAPPERS = (tfd.Independent, tfd.Sample, tfd.BatchBroadcast, tfd.Masked)
_COUNTS = (
    tfd.Bernoulli,
    tfd.BetaBinomial,
    tfd.Binomial,
    tfd.Categorical,
    tfd.DirichletMultinomial,
    tfd.Geometric,
    tfd.Multinomial,
    tfd.NegativeBinomial,
    tfd.OneHotCategorical,
    tfd.OrderedLogistic,
    tfd.Poisson,
    tfd.ProbitBernoulli,
)
# TFP's bijector reaches only the positive orthant.
_SPHERES = (tfd.PowerSpherical, tfd.SphericalUniform, tfd.VonMisesFisher)
# LKJ's has the Jacobian of a covariance matrix. Wishart's reaches no variance below (log 2)².
_MATRICES = (tfd.LKJ, tfd.WishartLinearOperator)
_SIMPLEXES = (tfd.Dirichlet, tfd.RelaxedOneHotCategorical, tfd.ExpRelaxedOneHotCategorical)


class Chart(NamedTuple):
    """A map from real arrays of `shape` onto a support.

    Attributes:
        shape: The shape of the unconstrained array.
        forward: From that array to the value, and the term that it adds to the log density.
        inverse: From a value to such an array.
        excess: The constant by which that term exceeds the log Jacobian that `log_prob` calls for.
    """

    shape: tuple[int, ...]
    forward: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    inverse: Callable[[jax.Array], jax.Array]
    excess: float | jax.Array = 0.0


def chart(name: str, distribution: tfd.Distribution) -> Chart:
    """The way from unconstrained values onto the whole support of a latent component."""
    is_hidden = find_hidden(distribution)
    shape, forward, inverse, excess = _unmasked_chart(name, distribution, is_hidden)
    if is_hidden is None:
        return Chart(shape, forward, inverse, excess)
    excess *= 1 - is_hidden.mean()
    if isinstance(_family(distribution), (tfd.VonMises, *_SPHERES, *_MATRICES)):
        # These charts know nothing of the mask, so each hidden entry adds its term at the origin.
        excess += is_hidden.mean() * forward(jnp.zeros(shape))[1]
    is_spare = is_hidden.reshape(is_hidden.shape + (1,) * (len(shape) - is_hidden.ndim))

    def masked_forward(free: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Nothing reads a hidden entry's coordinates. Left flat, they would keep pairs from meeting.
        value, term = forward(jnp.where(is_spare, 0, free))
        return value, term + jnp.sum(jnp.where(is_spare, jax.scipy.stats.norm.logpdf(free), 0))

    return Chart(
        shape, masked_forward, lambda value: jnp.where(is_spare, 0, inverse(value)), excess
    )


def find_hidden(distribution: tfd.Distribution) -> jax.Array | None:
    """Which draws of the distribution inside the wrappers are masked, if there is any mask."""
    if not isinstance(distribution, _WRAPPERS):
        return None
    is_hidden = find_hidden(distribution.distribution)
    batch_shape, event_shape = tuple(distribution.batch_shape), tuple(distribution.event_shape)
    event_shape = event_shape[: len(event_shape) - len(unwrapped(distribution).event_shape)]
    if isinstance(distribution, tfd.Masked):
        mask = jnp.asarray(distribution.validity_mask)
        mask = mask.reshape(mask.shape + (1,) * len(event_shape))
        is_hidden = ~mask if is_hidden is None else ~mask | is_hidden
    elif is_hidden is None:
        return None
    elif isinstance(distribution, tfd.Sample):
        # The sample axes lie between the batch and event axes.
        count = len(batch_shape + event_shape) - is_hidden.ndim
        is_hidden = jnp.expand_dims(is_hidden, [len(batch_shape) + k for k in range(count)])
    return jnp.broadcast_to(is_hidden, batch_shape + event_shape)


def _unmasked_chart(
    name: str, distribution: tfd.Distribution, is_hidden: jax.Array | None
) -> Chart:
    if not _is_continuous(distribution):
        raise sites.discrete_error([name], "with `tfd.MixtureSameFamily`, for example")
    batch_shape, family = tuple(distribution.batch_shape), _family(distribution)
    shape = batch_shape + tuple(distribution.event_shape)
    if isinstance(family, _SPHERES):
        return Chart(shape, onto_sphere, from_sphere)
    if isinstance(family, tfd.VonMises):
        return Chart((*shape, 2), onto_circle, from_circle)
    if isinstance(family, _MATRICES):
        size = math.comb(shape[-1] + (not isinstance(family, tfd.LKJ)), 2)
        return Chart(
            (*shape[:-2], size),
            functools.partial(_onto_matrices, family),
            functools.partial(_from_matrices, family),
        )
    if _holds_unsound_part(distribution):
        raise ModelError(
            f"{name!r} is built on a spherical, LKJ or Wishart distribution, for which TFP's "
            "bijector gives wrong draws. Make that distribution a component of its own, and "
            "transform it with `tfd.Deterministic`."
        )
    bijector = _bijector(distribution)
    if bijector is None:
        raise ModelError(
            f"TFP has no map from real numbers onto the support of {name!r}. "
            "Write it as a `TransformedDistribution` or as separate components, or give it "
            "observed values."
        )
    event_shape = tuple(bijector.inverse_event_shape(distribution.event_shape))
    inner = unwrapped(distribution)

    def forward(free: jax.Array) -> tuple[jax.Array, jax.Array]:
        if is_hidden is not None and isinstance(inner, tfd.MixtureSameFamily):
            # The components' bijector knows nothing of the mask.
            event_ndims = len(bijector.inverse_event_shape(inner.event_shape))
            log_jacobian = bijector.forward_log_det_jacobian(free, event_ndims=event_ndims)
            return bijector.forward(free), jnp.sum(jnp.where(is_hidden, 0, log_jacobian))
        log_jacobian = bijector.forward_log_det_jacobian(free, event_ndims=len(event_shape))
        return bijector.forward(free), jnp.sum(jnp.broadcast_to(log_jacobian, batch_shape))

    # The bijector measures a simplex by its area, and the density by all its entries but one.
    excess = (
        math.prod(shape[:-1]) * math.log(shape[-1]) / 2 if isinstance(family, _SIMPLEXES) else 0.0
    )
    return Chart(batch_shape + event_shape, forward, bijector.inverse, excess)


def _onto_matrices(family: tfd.Distribution, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Even where the value is a Cholesky factor, `log_prob` is the density of the matrix."""
    is_correlation = isinstance(family, tfd.LKJ)
    bijector = _onto_factors(family)
    log_jacobian = jnp.sum(bijector.forward_log_det_jacobian(free, event_ndims=1))
    factor = bijector.forward(free)
    log_diagonal = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1))
    entries_below = jnp.arange(factor.shape[-1], dtype=free.dtype)[::-1]
    log_jacobian += jnp.sum(entries_below * log_diagonal)
    if not is_correlation:
        log_jacobian += jnp.sum(math.log(2) + log_diagonal)
    if family.input_output_cholesky:
        return factor, log_jacobian
    matrix = jnp.matmul(factor, factor.mT, precision="highest")
    if is_correlation:
        matrix = jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), 1, matrix.clip(-1, 1))
    return matrix, log_jacobian


def _from_matrices(family: tfd.Distribution, value: jax.Array) -> jax.Array:
    factor = value if family.input_output_cholesky else jnp.linalg.cholesky(value)
    return _onto_factors(family).inverse(factor)


def _onto_factors(family: tfd.Distribution) -> tfb.Bijector:
    if isinstance(family, tfd.LKJ):
        return tfb.CorrelationCholesky()
    return tfb.FillScaleTriL(diag_bijector=tfb.Exp(), diag_shift=None)


def _family(distribution: tfd.Distribution) -> tfd.Distribution:
    """The distribution inside any wrappers and mixtures, which has the same support."""
    while isinstance(distribution := unwrapped(distribution), tfd.MixtureSameFamily):
        distribution = distribution.components_distribution
    return distribution


def _holds_unsound_part(distribution: tfd.Distribution) -> bool:
    parts = jax.tree.leaves(
        list(distribution.parameters.values()), is_leaf=lambda x: not isinstance(x, list | tuple)
    )
    return isinstance(distribution, _SPHERES + _MATRICES) or any(
        _holds_unsound_part(part) for part in parts if isinstance(part, tfd.Distribution)
    )


def _bijector(distribution: tfd.Distribution) -> tfb.Bijector | None:
    """The map from real numbers onto a continuous distribution's support, or `None`."""
    if not _is_continuous(distribution) or _holds_unsound_part(distribution):
        return None
    if isinstance(_family(distribution), tfd.InverseGaussian):
        return tfb.Softplus()  # TFP's own works only in float32.
    if isinstance(mixture := unwrapped(distribution), tfd.MixtureSameFamily):
        # TFP gives a mixture no bijector, but its components' serves if they all share one.
        shared = _bijector(mixture.components_distribution)
        return None if shared is None or tuple(shared.experimental_batch_shape()) else shared
    try:
        bijector = distribution.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None
    # That of a `Blockwise` takes several arrays, though its values are one.
    return bijector if jax.tree_util.all_leaves([bijector.inverse_min_event_ndims]) else None


def _is_continuous(distribution: tfd.Distribution) -> bool:
    distribution = unwrapped(distribution)
    if not jnp.issubdtype(distribution.dtype, jnp.floating):
        return False
    if isinstance(distribution, tfd.TransformedDistribution):
        return _is_continuous(distribution.distribution)
    if isinstance(distribution, tfd.MixtureSameFamily):
        return _is_continuous(distribution.components_distribution)
    if isinstance(distribution, tfd.Mixture):
        return all(map(_is_continuous, distribution.components))
    try:
        # TFP's counts are floats. What marks them is that they have no bijector.
        return distribution.experimental_default_event_space_bijector() is not None
    except NotImplementedError:
        return not isinstance(distribution, _COUNTS)


def unwrapped(distribution: tfd.Distribution) -> tfd.Distribution:
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.distribution
    return distribution


def find_outside(distribution: tfd.Distribution, value: jax.Array) -> jax.Array:
    """Which entries of `value` are unmasked, and NaN or outside the support."""
    if isinstance(distribution, tfd.Masked):
        mask = jnp.asarray(distribution.validity_mask)
        mask = mask.reshape(mask.shape + (1,) * len(distribution.event_shape))
        return mask & find_outside(distribution.distribution, value)
    if isinstance(distribution, tfd.Sample):
        # The sample axes lie between the batch and event axes. In front, they broadcast.
        stop = value.ndim - len(distribution.distribution.event_shape)
        inner = range(max(value.ndim - len(distribution.event_shape), 0), stop)
        value = jnp.moveaxis(value, tuple(inner), tuple(range(len(inner))))
        is_outside = find_outside(distribution.distribution, value)
        if is_outside.shape != value.shape:
            return is_outside
        return jnp.moveaxis(is_outside, tuple(range(len(inner))), tuple(inner))
    if isinstance(distribution, _WRAPPERS):
        return find_outside(distribution.distribution, value)
    if isinstance(distribution, _COUNTS):
        return ~_is_possible_count(distribution, value)
    if isinstance(distribution, tfd.Dirichlet):
        return ~((value >= 0) & (jnp.abs(value.sum(-1, keepdims=True) - 1) < 1e-4))
    family = _family(distribution)
    if isinstance(family, _SPHERES):
        # Loosely, since directions are often published to three decimals.
        is_unit = jnp.abs(jnp.linalg.norm(value, axis=-1, keepdims=True) - 1) < 1e-2
        return ~is_unit
    if isinstance(family, _MATRICES):
        factor = value if family.input_output_cholesky else jnp.linalg.cholesky(value)
        return ~(jnp.diagonal(factor, axis1=-2, axis2=-1) > 0).all(-1)[..., None, None]
    bijector = _bijector(distribution)
    # An angle is valid in any turn, though its bijector covers only one.
    if bijector is None or isinstance(family, tfd.VonMises):
        return jnp.isnan(value)
    if tuple(distribution.event_shape):
        is_outside = jnp.isnan(bijector.inverse(jnp.copy(value)))
        event_ndim = len(bijector.inverse_event_shape(distribution.event_shape))
        is_outside = is_outside.any(tuple(range(-event_ndim, 0)))
        return is_outside.reshape(is_outside.shape + (1,) * len(distribution.event_shape))
    return jnp.isnan(bijector.inverse(jnp.copy(value)))


def _is_possible_count(distribution: tfd.Distribution, value: jax.Array) -> jax.Array:
    is_count = (value >= 0) & (value == jnp.floor(value))
    if isinstance(distribution, tfd.Bernoulli | tfd.ProbitBernoulli):
        return is_count & (value <= 1)
    if isinstance(distribution, tfd.Binomial | tfd.BetaBinomial):
        return is_count & (value <= distribution.total_count)
    if isinstance(distribution, tfd.Categorical):
        return is_count & (value < distribution.logits_parameter().shape[-1])
    if isinstance(distribution, tfd.OrderedLogistic):
        return is_count & (value <= distribution.cutpoints.shape[-1])
    if isinstance(distribution, tfd.Multinomial | tfd.DirichletMultinomial | tfd.OneHotCategorical):
        return is_count & (value.sum(-1) == getattr(distribution, "total_count", 1))[..., None]
    return is_count
