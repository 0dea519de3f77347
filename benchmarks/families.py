"""Families of awkward targets whose answers are known exactly, with settings drawn at random.

Each density is a `Partial` over data of fixed shapes, so a family compiles only once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jax.tree_util import Partial

import makla_jax as mj

# Where a statistic with a smooth law is checked.
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


class Case(NamedTuple):
    """A target on flat positions, and the true share of a statistic below each of some limits."""

    target: mj.Target
    statistic: Callable[[np.ndarray], np.ndarray]
    limits: np.ndarray
    shares: np.ndarray


def _target(density: Any, start: Any, draw_prior: Any = None) -> mj.Target:
    return mj.Target(density, np.asarray(start, float), draw_prior=draw_prior)


def _first(positions: np.ndarray) -> np.ndarray:
    return positions[..., 0]


def _normal_prior(scales: Any, key: Any) -> Any:
    return scales * jax.random.normal(key, scales.shape)


def _by_quadrature(target: mj.Target, grid: np.ndarray, log_marginal: np.ndarray) -> Case:
    """The case that checks the first coordinate, whose log density on an even grid is given."""
    masses = scipy.special.softmax(log_marginal)
    below = np.cumsum(masses) - masses / 2
    rows = np.searchsorted(below, LEVELS)
    return Case(target, _first, grid[rows], below[rows])


def _mixture_density(weights: Any, centres: Any, scales: Any, x: Any) -> Any:
    return logsumexp(jnp.log(weights) + norm.logpdf(x, centres, scales).sum(axis=1))


def mixture(weights: Any, centres: Any, scales: Any, start: Any) -> Case:
    """Normal components, given as (component, coordinate). Each is checked to 3 sd either side."""
    weights, centres, scales = (np.asarray(each, float) for each in (weights, centres, scales))
    limits = np.ravel(centres[:, :1] + scales[:, :1] * np.array([-3, 0, 3]))
    shares = scipy.stats.norm.cdf(limits[:, None], centres[:, 0], scales[:, 0]) @ weights
    target = _target(Partial(_mixture_density, weights, centres, scales), start)
    return Case(target, _first, limits, shares)


def _two_normals(rng: np.random.Generator) -> Case:
    weight, apart = rng.uniform(0.05, 0.95), rng.choice([-1, 1]) * rng.uniform(3, 20)
    return mixture([weight, 1 - weight], [[0], [apart]], np.exp(rng.uniform(-1, 0.7, (2, 1))), [0])


def _three_normals(rng: np.random.Generator) -> Case:
    centres, scales = rng.uniform(-10, 10, (3, 4)), np.exp(rng.uniform(-0.7, 0.7, (3, 4)))
    return mixture(rng.dirichlet([2, 2, 2]), centres, scales, np.zeros(4))


def _spike_and_slab(rng: np.random.Generator) -> Case:
    weight, width = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-3, -1)
    slab = rng.choice([0, rng.uniform(0, 1.5)])
    return mixture([weight, 1 - weight], [[0], [slab]], [[width], [rng.uniform(0.3, 1)]], [0])


def _labelled_density(data: Any, prior_scales: Any, x: Any) -> Any:
    means, log_scales, logits = x.reshape(3, -1)
    terms = jax.nn.log_softmax(logits) + norm.logpdf(data[:, None], means, jnp.exp(log_scales))
    return logsumexp(terms, axis=1).sum() + norm.logpdf(x, 0, prior_scales).sum()


def switching_labels(rng: np.random.Generator, count: int) -> Case:
    """A mixture model with unknown means, scales and weights. All orders are equally likely."""
    means = np.cumsum(rng.uniform(4, 7, count))
    labels = rng.choice(count, 40 * count, p=rng.dirichlet(np.full(count, 10)))
    data = rng.normal(means - means.mean(), rng.uniform(0.5, 1, count), (len(labels), count))
    prior_scales = np.repeat([10.0, 1.0, 1.0], count)
    density = Partial(_labelled_density, data[np.arange(len(labels)), labels], prior_scales)
    target = _target(density, np.zeros(3 * count), Partial(_normal_prior, prior_scales))

    def order(positions: np.ndarray) -> np.ndarray:
        """The rank of the means' permutation among all of them."""
        fitted = positions[..., :count]
        later_below = [(fitted[..., i:] < fitted[..., i, None]).sum(-1) for i in range(count)]
        return sum(each * math.factorial(count - 1 - i) for i, each in enumerate(later_below))

    ranks = np.arange(1, math.factorial(count))
    return Case(target, order, ranks - 0.5, ranks / math.factorial(count))


_NOISE, _AMPLITUDE = 0.3, 5.0


def _wave_density(times: Any, y: Any, frequency: Any, amplitudes: Any) -> Any:
    wave = amplitudes[0] * jnp.sin(frequency * times) + amplitudes[1] * jnp.cos(frequency * times)
    return norm.logpdf(y, wave, _NOISE).sum() + norm.logpdf(amplitudes, 0, _AMPLITUDE).sum()


def _wave_evidence(times: np.ndarray, y: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The log likelihood of each frequency, with the two amplitudes integrated out."""
    phases = frequencies[:, None] * times
    basis = np.stack([np.sin(phases), np.cos(phases)], axis=1) / _NOISE
    return _linear_evidence(basis, y / _NOISE)


def _linear_evidence(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """That of each pair of predictors, with unit noise and normal priors on their coefficients."""
    precision, pull = basis @ basis.swapaxes(1, 2) + np.eye(2) / _AMPLITUDE**2, basis @ y
    fit = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
    return (fit - np.linalg.slogdet(precision)[1]) / 2


def _aliased_density(times: Any, y: Any, highest: Any, x: Any) -> Any:
    prior = jax.nn.log_sigmoid(x[0]) + jax.nn.log_sigmoid(-x[0])
    return prior + _wave_density(times, y, highest * jax.nn.sigmoid(x[0]), x[1:])


def _aliased_prior(key: Any) -> Any:
    first, second = jax.random.split(key)
    return jnp.append(jax.random.logistic(first), _AMPLITUDE * jax.random.normal(second, (2,)))


def _aliased(rng: np.random.Generator) -> Case:
    """At whole times, two or three frequencies within a uniform prior fit equally well."""
    times, highest = np.arange(16.0), np.pi * rng.choice([2.0, 3.0])
    y = 2 * np.sin(rng.uniform(0.5, 2.6) * times + rng.uniform(0, 6)) + rng.normal(0, _NOISE, 16)
    density = Partial(_aliased_density, times, y, highest)
    grid = np.linspace(-5, 5, 40_001)
    evidence = _wave_evidence(times, y, highest * scipy.special.expit(grid))
    target = _target(density, np.zeros(3), _aliased_prior)
    return _by_quadrature(target, grid, evidence + scipy.stats.logistic.logpdf(grid))


def _periodic_density(times: Any, y: Any, x: Any) -> Any:
    return norm.logpdf(x[0], 0, 2) + _wave_density(times, y, jnp.exp(x[0]), x[1:])


def periodic(rng: np.random.Generator, frequency: float, span: float) -> Case:
    """At random times, with a log-normal prior. One narrow peak holds all but none of the mass."""
    times = rng.uniform(0, span, 60)
    y = 2 * np.sin(frequency * times + 0.5) + rng.normal(0, _NOISE, 60)
    draw_prior = Partial(_normal_prior, np.array([2, _AMPLITUDE, _AMPLITUDE]))
    target = _target(Partial(_periodic_density, times, y), np.zeros(3), draw_prior)
    grid = np.log(frequency) + np.linspace(-1, 1, 4001) / (frequency * span)
    return _by_quadrature(target, grid, _wave_evidence(times, y, np.exp(grid)) - grid**2 / 8)


def _top_level_density(x: Any) -> Any:
    """log tau and mu, where tau ~ HalfNormal(5) and mu ~ N(0, 5)."""
    return norm.logpdf(jnp.exp(x[0]), 0, 5) + x[0] + norm.logpdf(x[1], 0, 5)


def _centred_density(y: Any, x: Any) -> Any:
    groups = norm.logpdf(x[2:], x[1], jnp.exp(x[0])) + norm.logpdf(y, x[2:])
    return _top_level_density(x) + groups.sum()


def _non_centred_density(y: Any, x: Any) -> Any:
    groups = norm.logpdf(x[2:]) + norm.logpdf(y, x[1] + jnp.exp(x[0]) * x[2:])
    return _top_level_density(x) + groups.sum()


def hierarchy(y: np.ndarray, is_centred: bool = True) -> Case:
    """Group means with unit noise. The first coordinate is the log of their scale."""
    grid = np.linspace(-14, 4, 20_001)
    density = Partial(_centred_density if is_centred else _non_centred_density, y)
    log_marginal = _group_evidence(y, 1 + np.exp(2 * grid)) + grid - np.exp(2 * grid) / 50
    return _by_quadrature(_target(density, np.zeros(len(y) + 2)), grid, log_marginal)


def even_groups(count: int, spread: float) -> np.ndarray:
    """Evenly spaced normal quantiles with the given standard deviation."""
    quantiles = scipy.stats.norm.ppf((np.arange(count) + 0.5) / count)
    return quantiles * spread / quantiles.std()


def _funnel_density(width: Any, x: Any) -> Any:
    return norm.logpdf(x[0], 0, width) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def _funnel(rng: np.random.Generator) -> Case:
    width = np.float64(rng.uniform(1, 3))
    target = _target(Partial(_funnel_density, width), np.zeros(6))
    return Case(target, _first, width * scipy.stats.norm.ppf(LEVELS), LEVELS)


def _two_funnels_density(weight: Any, x: Any) -> Any:
    left, right = (_funnel_density(1.5, x[:-1]) + norm.logpdf(x[-1], at) for at in (-6.0, 6.0))
    return jnp.logaddexp(jnp.log(weight) + left, jnp.log1p(-weight) + right)


def two_funnels(weight: float) -> Case:
    """Two copies of a funnel, apart in the last coordinate. Each neck and share is checked."""
    target = _target(Partial(_two_funnels_density, np.float64(weight)), np.zeros(7))
    limits, apart = 1.5 * scipy.stats.norm.ppf(LEVELS), 100
    shares = np.append(weight * LEVELS, weight + (1 - weight) * LEVELS)
    return Case(
        target,
        lambda x: x[..., 0] + apart * (x[..., -1] > 0),
        np.append(limits, limits + apart),
        shares,
    )


def _student_density(degrees: Any, scales: Any, x: Any) -> Any:
    return -(degrees + len(x)) / 2 * jnp.log1p(jnp.sum((x / scales) ** 2) / degrees)


def _student(rng: np.random.Generator) -> Case:
    degrees, scales = np.float64(rng.uniform(2, 8)), np.exp(rng.normal(size=5))
    target = _target(Partial(_student_density, degrees, scales), np.zeros(5))
    limits = scipy.stats.f.ppf(LEVELS, 5, degrees)
    return Case(target, lambda x: np.mean((x / scales) ** 2, axis=-1), limits, LEVELS)


def _two_students_density(weights: Any, centres: Any, widths: Any, x: Any) -> Any:
    each = jax.vmap(lambda centre, width: _student_density(5.0, width, x - centre))(centres, widths)
    return logsumexp(jnp.log(weights) + each - len(x) * jnp.log(widths))


def _near_either(centres: Any, key: Any) -> Any:
    first, second = jax.random.split(key)
    return jax.random.choice(first, centres) + jax.random.normal(second, centres.shape[1:])


def two_students(dimension: int, weight: float, apart: float) -> Case:
    """Widths 1 and 10, with 5 degrees of freedom. `weight` is the narrow one's."""
    weights, centres, widths = np.array([[weight, 1 - weight], [0, apart], [1, 10]])
    target = mj.Target(
        Partial(_two_students_density, weights, centres, widths),
        Partial(_near_either, np.outer(centres, np.ones(dimension))),
    )
    limits = np.array([0, apart / 2, apart])
    errors = widths / math.sqrt(dimension)
    shares = scipy.stats.t.cdf(limits[:, None], 5, centres, errors) @ weights
    return Case(target, lambda positions: positions.mean(axis=-1), limits, shares)


def _cauchy_density(data: Any, x: Any) -> Any:
    return norm.logpdf(x[0], 0, 20) - jnp.log1p(((data - x[0]) / 0.3) ** 2).sum()


def _cauchy_location(rng: np.random.Generator) -> Case:
    """Four observations that disagree, each of which makes a mode."""
    data, grid = rng.normal(0, rng.uniform(2, 10), 4), np.linspace(-60, 60, 60_001)
    log_marginal = -(grid**2) / 800 - np.log1p(((data - grid[:, None]) / 0.3) ** 2).sum(axis=1)
    target = _target(Partial(_cauchy_density, data), [0], Partial(_normal_prior, np.array([20.0])))
    return _by_quadrature(target, grid, log_marginal)


def _boxed_density(centre: Any, half_widths: Any, x: Any) -> Any:
    return jnp.where(jnp.all(jnp.abs(x) < half_widths), norm.logpdf(x, centre).sum(), -jnp.inf)


def _box(rng: np.random.Generator) -> Case:
    centre, half_widths = rng.normal(0, 1.5, 3), rng.uniform(0.5, 3, 3)
    ends = np.array([-1, 1]) * half_widths[0] - centre[0]
    limits = scipy.stats.truncnorm.ppf(LEVELS, *ends, loc=centre[0])
    target = _target(Partial(_boxed_density, centre, half_widths), np.zeros(3))
    return Case(target, _first, limits, LEVELS)


def _gapped_density(gap: Any, x: Any) -> Any:
    return jnp.where((x[0] < gap[0]) | (x[0] > gap[1]), norm.logpdf(x).sum(), -jnp.inf)


def _gap(rng: np.random.Generator) -> Case:
    """A normal with a band cut out, which leaves two modes that lean on walls."""
    gap = np.array([-rng.uniform(0.5, 2.5), rng.uniform(0.5, 2.5)])
    below, above = scipy.stats.norm.cdf(gap * [1, -1])
    target = _target(Partial(_gapped_density, gap), [gap[0] - 1, 0])
    return Case(target, _first, np.zeros(1), np.array([below / (below + above)]))


def _plus(log_prior: Any, log_likelihood: Any, x: Any) -> Any:
    return log_prior(x) + log_likelihood(x)


def _named(log_likelihood: Any, x: Any) -> dict[str, Any]:
    return {"y": log_likelihood(x)}


def _posterior(log_prior: Any, draw_prior: Any, log_likelihood: Any, dimension: int) -> mj.Target:
    """A target that tells its likelihood from its prior, as a model from a front end does."""
    return mj.Target(
        Partial(_plus, log_prior, log_likelihood),
        np.zeros(dimension),
        log_likelihood=Partial(_named, log_likelihood),
        draw_prior=draw_prior,
    )


def _normal_density(scales: Any, x: Any) -> Any:
    return norm.logpdf(x, 0, scales).sum()


def _measurement_density(y: Any, weights: Any, noises: Any, x: Any) -> Any:
    terms = norm.logpdf(y, x.reshape(y.shape), noises[:, None, None]).sum(axis=-1)
    return logsumexp(jnp.log(weights)[:, None] + terms, axis=0).sum()


def measurements(y: np.ndarray, prior_scale: float, weight: float, noises: Any) -> Case:
    """Each row of `y` has the first, precise noise with that chance, and otherwise the second.

    The statistic has one binary digit for each row: whether its means are close to the data.
    """
    weights, noises = np.array([weight, 1 - weight]), np.asarray(noises, float)
    scales = np.full(y.size, float(prior_scale))
    likelihood = Partial(_measurement_density, y, weights, noises)
    prior = Partial(_normal_density, scales), Partial(_normal_prior, scales)

    totals = (prior_scale**2 + noises**2)[:, None]
    evidence = scipy.stats.norm.logpdf(y, 0, np.sqrt(totals)[..., None]).sum(axis=-1)
    chances = scipy.special.softmax(np.log(weights)[:, None] + evidence, axis=0)
    variances, limit = (
        (prior_scale * noises[:, None]) ** 2 / totals,
        9 * y.shape[1] * noises[0] ** 2,
    )
    offsets = np.sum(y**2, axis=1) * (noises[:, None] ** 2 / totals) ** 2
    is_close = scipy.stats.ncx2.cdf(limit / variances, y.shape[1], offsets / variances)
    shares = np.ones(1)
    for close in np.sum(chances * is_close, axis=0):
        shares = np.kron([1 - close, close], shares)

    def digits(positions: np.ndarray) -> np.ndarray:
        errors = positions.reshape(*positions.shape[:-1], *y.shape) - y
        return (np.sum(errors**2, axis=-1) < limit) @ 2 ** np.arange(len(y))

    target = _posterior(*prior, likelihood, y.size)
    return Case(target, digits, np.arange(1, len(shares)) - 0.5, np.cumsum(shares)[:-1])


def _energy_against_entropy(rng: np.random.Generator) -> Case:
    """The precise mode is far higher and far narrower, and the two have masses of like size."""
    y = even_groups(24, rng.uniform(2.3, 2.5))[None]
    return measurements(y, 2.0, rng.uniform(0.5, 0.95), [rng.uniform(0.1, 0.3), 2.0])


def _conflict(rng: np.random.Generator) -> Case:
    """Three precise measurements far out in their priors, any of which may be a blunder."""
    y = rng.choice([-1, 1], (3, 1)) * rng.uniform(3, 4.5, (3, 1))
    return measurements(y, 1.0, 0.99, [10 ** rng.uniform(-3, -1.5), 10.0])


_DAYS = np.arange(100.0)


def _day(x: Any) -> Any:
    return len(_DAYS) * jax.nn.sigmoid(x[0])


def _day_and_normals_density(x: Any) -> Any:
    """A uniform day, and other coordinates as `_aliased_prior` draws them."""
    return jax.scipy.stats.logistic.logpdf(x[0]) + _normal_density(_AMPLITUDE, x[1:])


def _on_some_day(log_likelihood: Any, evidence: Callable[[np.ndarray], np.ndarray]) -> Case:
    """`evidence` is the log likelihood of each day, with the rest integrated out."""
    target = _posterior(Partial(_day_and_normals_density), _aliased_prior, log_likelihood, 3)
    grid = np.linspace(-9, 9, 36_001)
    days = len(_DAYS) * scipy.special.expit(grid)
    return _by_quadrature(target, grid, evidence(days) + scipy.stats.logistic.logpdf(grid))


def _dip_density(y: Any, width: Any, x: Any) -> Any:
    return norm.logpdf(y, x[1] - x[2] * jnp.exp(-(((_DAYS - _day(x)) / width) ** 2) / 2)).sum()


def _dip(rng: np.random.Generator) -> Case:
    """A level, and a dip of unknown depth that lasts a day or two."""
    width = np.float64(rng.uniform(0.4, 1))

    def shape(days: np.ndarray) -> np.ndarray:
        return np.exp(-(((_DAYS - days[:, None]) / width) ** 2) / 2)

    y = rng.normal(-rng.uniform(4, 8) * shape(rng.uniform(5, 95, 1))[0])

    def evidence(days: np.ndarray) -> np.ndarray:
        basis = np.stack(np.broadcast_arrays(1.0, shape(days)), axis=1)
        return _linear_evidence(basis, y)

    return _on_some_day(Partial(_dip_density, y, width), evidence)


def _switch_density(counts: Any, x: Any) -> Any:
    log_rates = jnp.where(_day(x) > _DAYS, x[1], x[2])
    return jnp.sum(counts * log_rates - jnp.exp(log_rates))


def _change_point(rng: np.random.Generator) -> Case:
    """Counts that rise and fall again, fitted with one switch. The density is a staircase."""
    counts = rng.poisson(np.where(np.abs(_DAYS - 49.5) < 25, rng.uniform(4, 7), 3))
    log_rates = np.linspace(-25, 25, 10_001)
    sums, lengths = np.append(0, np.cumsum(counts))[:, None], np.arange(len(_DAYS) + 1)[:, None]
    prior = scipy.stats.norm.logpdf(log_rates, 0, _AMPLITUDE)
    by_length = sum(
        scipy.special.logsumexp(prior + total * log_rates - length * np.exp(log_rates), axis=1)
        for total, length in [(sums, lengths), (sums[-1] - sums, lengths[-1] - lengths)]
    )
    likelihood = Partial(_switch_density, counts.astype(float))
    return _on_some_day(likelihood, lambda days: by_length[np.ceil(days).astype(int)])


def _slope_and_intercept_density(x: Any) -> Any:
    return jax.scipy.stats.cauchy.logpdf(x[0], 0, 2.5) + norm.logpdf(x[1], 0, 2.5)


def _slope_and_intercept(key: Any) -> Any:
    first, second = jax.random.split(key)
    return 2.5 * jnp.stack([jax.random.cauchy(first), jax.random.normal(second)])


def _separated_density(predictor: Any, x: Any) -> Any:
    return jax.nn.log_sigmoid(jnp.sign(predictor) * (x[1] + x[0] * predictor)).sum()


def separation(predictor: np.ndarray) -> Case:
    """A logistic regression whose outcome is the predictor's sign. The slope has a Cauchy tail."""
    prior = Partial(_slope_and_intercept_density), _slope_and_intercept
    target = _posterior(*prior, Partial(_separated_density, predictor), 2)
    grid, intercepts = np.linspace(-3, 20, 2301), np.linspace(-12, 12, 121)
    slopes = np.sinh(grid)
    logits = np.sign(predictor) * (intercepts[:, None] + slopes[:, None, None] * predictor)
    joint = scipy.special.log_expit(logits).sum(axis=-1) - intercepts**2 / (2 * 2.5**2)
    log_marginal = scipy.special.logsumexp(joint, axis=1) + np.log(np.cosh(grid))
    return _by_quadrature(target, slopes, log_marginal + scipy.stats.cauchy.logpdf(slopes, 0, 2.5))


def _group_evidence(y: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of values with each of these variances about a mean that is N(0, 5)."""
    within = -(len(y) - 1) * np.log(variance) / 2 - len(y) * y.var() / (2 * variance)
    return within + scipy.stats.norm.logpdf(y.mean(), 0, np.sqrt(25 + variance / len(y)))


def _vague_density(shape: Any, x: Any) -> Any:
    groups = norm.logpdf(x[2:], x[1], jnp.exp(-x[0] / 2)).sum()
    return shape * (x[0] - jnp.exp(x[0])) + norm.logpdf(x[1], 0, 5) + groups


def _vague_prior(shape: Any, y: Any, key: Any) -> Any:
    first, second = jax.random.split(key)
    log_precision = jax.random.loggamma(first, shape) - jnp.log(shape)
    normals = jax.random.normal(second, (len(y) + 1,))
    groups = 5 * normals[0] + jnp.exp(-log_precision / 2) * normals[1:]
    return jnp.hstack([log_precision, 5 * normals[0], groups])


def _unit_noise_density(y: Any, x: Any) -> Any:
    return norm.logpdf(y, x[2:]).sum()


def _vague_gamma(rng: np.random.Generator) -> Case:
    """Centred groups whose precision is Gamma(a, a), with a near 0.001. Its log comes first."""
    y, shape = rng.normal(0, rng.uniform(1, 3), 8), np.float64(10 ** rng.uniform(-3.5, -2))
    prior = Partial(_vague_density, shape), Partial(_vague_prior, shape, y)
    target = _posterior(*prior, Partial(_unit_noise_density, y), len(y) + 2)
    grid = np.linspace(-12, 14, 20_001)
    log_prior = shape * (grid - np.exp(grid))
    return _by_quadrature(target, grid, log_prior + _group_evidence(y, 1 + np.exp(-grid)))


def _precise_groups_density(y: Any, noise: Any, x: Any) -> Any:
    top = jax.scipy.stats.cauchy.logpdf(jnp.exp(x[0]), 0, 5) + x[0] + norm.logpdf(x[1], 0, 5)
    return top + jnp.sum(norm.logpdf(x[2:]) + norm.logpdf(y, x[1] + jnp.exp(x[0]) * x[2:], noise))


def precise_groups(y: np.ndarray, noise: float) -> Case:
    """A non-centred hierarchy with a half-Cauchy scale, whose data pin it to a thin, bent ridge."""
    target = _target(Partial(_precise_groups_density, y, np.float64(noise)), np.zeros(len(y) + 2))
    grid = np.linspace(-8, 6, 20_001)
    log_prior = grid + scipy.stats.cauchy.logpdf(np.exp(grid), 0, 5)
    return _by_quadrature(target, grid, log_prior + _group_evidence(y, noise**2 + np.exp(2 * grid)))


FAMILIES: dict[str, Callable[[np.random.Generator], Case]] = {
    "two normals": _two_normals,
    "three normals": _three_normals,
    "spike and slab": _spike_and_slab,
    "two labels": lambda rng: switching_labels(rng, 2),
    "three labels": lambda rng: switching_labels(rng, 3),
    "Cauchy location": _cauchy_location,
    "aliased frequency": _aliased,
    "unknown frequency": lambda rng: periodic(rng, rng.uniform(1, 20), 10 ** rng.uniform(1, 2.5)),
    "centred hierarchy": lambda rng: hierarchy(rng.normal(0, rng.uniform(1, 2), 20)),
    "non-centred hierarchy": lambda rng: hierarchy(rng.normal(0, rng.uniform(1, 2), 20), False),
    "funnel": _funnel,
    "Student": _student,
    "box": _box,
    "gap": _gap,
    "energy against entropy": _energy_against_entropy,
    "conflict of prior and data": _conflict,
    "narrow dip": _dip,
    "change point": _change_point,
    "separation": lambda rng: separation(rng.normal(size=20)),
    "vague Gamma": _vague_gamma,
}
