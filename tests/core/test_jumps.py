"""The kernel that jumps between modes, against a NumPy twin and against exact shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.scipy.stats import norm

import makla_jax as mj
from makla_jax.kernels.base import Noise
from makla_jax.kernels.charted import ChartedLangevin
from makla_jax.kernels.jumps import Chart, Jumps
from makla_jax.kernels.preconditioners import as_preconditioner
from tests.core.models import Z_LIMIT, path, repeated, run_pairs
from tests.reference import Chain, Potential, largest_z

# Three normals that overlap.
WEIGHTS = np.array([0.5, 0.3, 0.2])
MEANS = np.array([[0.0, 0.0], [2.5, 0.5], [-1.0, 2.0]])
SCALES = np.array([[1.0, 0.7], [0.6, 1.2], [0.3, 0.4]])
# What the kernel is told of them, all of it wrong.
TOLD_WEIGHTS = np.array([0.1, 0.3, 0.6])
CENTRES = MEANS + np.array([[0.2, -0.1], [-0.3, 0.2], [0.1, 0.1]])
FACTORS = np.array([[[1.3, 0], [0.3, 0.6]], [[0.5, 0], [-0.4, 1.0]], [[0.4, 0], [0.1, 0.3]]])
STEP_SIZE, FRICTION = 0.9, 1.2


def density(x):
    return jax.nn.logsumexp(np.log(WEIGHTS) + norm.logpdf(x, MEANS, SCALES).sum(axis=1))


def make_jumps(integrator="rotation"):
    charts = tuple(
        Chart(centre, as_preconditioner(c @ c.T), np.log(np.linalg.det(c)), np.log(weight))
        for centre, c, weight in zip(CENTRES, FACTORS, TOLD_WEIGHTS, strict=True)
    )
    return Jumps(charts, STEP_SIZE, FRICTION, integrator)


def terms(x):
    return np.log(WEIGHTS) + scipy.stats.norm.logpdf(x[:, None], MEANS, SCALES).sum(axis=2)


def potential(x):
    return -scipy.special.logsumexp(terms(x), axis=1)


def force(x):
    shares = scipy.special.softmax(terms(x), axis=1)
    return np.sum(shares[..., None] * (x[:, None] - MEANS) / SCALES**2, axis=1)


def region(x):
    laws = [
        scipy.stats.multivariate_t(m, c @ c.T, 4) for m, c in zip(CENTRES, FACTORS, strict=True)
    ]
    return np.argmax(np.log(TOLD_WEIGHTS)[:, None] + [law.logpdf(x) for law in laws], axis=0)


def twin_step(x, v, normal, uniform, integrator="rotation"):
    """The same step in NumPy: each mode's plain chain, fenced in, and then the jump."""
    mode, x, v = region(x), x.copy(), v.copy()
    for index, factor in enumerate(FACTORS):
        fenced = Potential(lambda y, m=index: np.where(region(y) == m, potential(y), np.inf), force)
        chain, rows = Chain(fenced, STEP_SIZE, FRICTION, integrator, True, factor), mode == index
        if rows.any():
            step = chain.transition(x[rows], v[rows], normal[rows], uniform[rows, 0])
            x[rows], v[rows] = step[:2]
    other = np.searchsorted(np.cumsum(TOLD_WEIGHTS), uniform[:, 1])
    z = np.linalg.solve(FACTORS[mode], (x - CENTRES[mode])[..., None])
    proposal = CENTRES[other] + (FACTORS[other] @ z)[..., 0]
    odds = np.linalg.det(FACTORS) / TOLD_WEIGHTS
    ratio = np.exp(potential(x) - potential(proposal)) * odds[other] / odds[mode]
    is_taken = (region(proposal) == other) & (uniform[:, 2] <= ratio)
    return np.where(is_taken[:, None], proposal, x), v


def exact_draws(rng, count):
    labels = rng.choice(3, count, p=WEIGHTS)
    return rng.normal(MEANS[labels], SCALES[labels])


@pytest.mark.parametrize("integrator", ["rotation", "velocity_verlet"])
def test_a_step_is_its_twins(integrator):
    rng, count = np.random.default_rng(0), 2000
    x, v = exact_draws(rng, count), rng.normal(size=(count, 2))
    noise = Noise(rng.normal(size=(count, 2, 2)), rng.random((count, 3)))
    jumps = make_jumps(integrator)
    kernel = jumps.kernel(density)

    @jax.jit
    @jax.vmap
    def step(x, v, noise):
        return kernel.transition(kernel.init(x, velocity=v), noise)[0]

    state = step(x, v, noise)
    expected = twin_step(x, v, *noise, integrator)
    np.testing.assert_allclose([state.position, state.velocity], expected, atol=1e-9)
    np.testing.assert_allclose(state.logdensity, -potential(expected[0]), atol=1e-9)
    np.testing.assert_allclose(state.logdensity_grad, -force(expected[0]), atol=1e-8)
    np.testing.assert_array_equal(jumps.locate(x), region(x))
    assert 0.1 < np.mean(region(x) != region(expected[0])) < 0.9


def follow_pairs(method, count=20_000, num_steps=5):
    """The worst z-score of either chain's path against the twin's, and the pairs."""
    kernel, rng = make_jumps().kernel(density), np.random.default_rng(1)
    starts = [(MEANS[0] + 0.5, np.array([0.3, -1.0])), (MEANS[1] - 0.2, np.array([1.0, 0.5]))]
    coupled = mj.couple(kernel, method)
    pair = coupled.init(*(kernel.init(jnp.asarray(x), velocity=v) for x, v in starts))
    pairs, _ = run_pairs(coupled, repeated(pair, count), count, num_steps)
    scores = []
    for member, start in zip((pairs.first, pairs.second), starts, strict=True):
        steps = [tuple(np.tile(each, (count, 1)) for each in start)]
        for _ in range(num_steps):
            noise = rng.normal(size=(count, 2, 2)), rng.random((count, 3))
            steps.append(twin_step(*steps[-1], *noise))
        twin = np.stack([np.hstack(step) for step in steps[1:]], axis=1)
        scores.append(largest_z(path(member), twin))
    return max(scores), pairs


@pytest.mark.parametrize("method", ["steered", pytest.param("block", marks=pytest.mark.slow)])
def test_each_chain_of_a_pair_follows_the_uncoupled_kernel(method):
    score, pairs = follow_pairs(method)
    assert score < Z_LIMIT
    assert pairs.has_met[:, -1].mean() > 0.1
    assert (path(pairs.first) == path(pairs.second))[pairs.has_met].all()


@pytest.mark.slow
def test_the_check_notices_pairs_that_are_joined_across_modes(monkeypatch):
    monkeypatch.setattr(ChartedLangevin, "can_land", lambda *_: True)
    assert follow_pairs("steered")[0] > 2 * Z_LIMIT


def test_shares_are_right_with_wrong_weights_and_overlapping_modes():
    count = 20_000
    starts = np.tile(MEANS[2], (count, 1))
    run = mj.run_chains(0, make_jumps().kernel(density), starts, 100, thin=None)
    draws, exact = run.state.position, exact_draws(np.random.default_rng(2), 10 * count)
    features = [np.hstack([np.eye(3)[region(x)], x]) for x in (draws, exact)]
    errors = np.hypot(*(scipy.stats.sem(each) for each in features))
    assert (np.abs(features[0].mean(axis=0) - features[1].mean(axis=0)) < 4 * errors).all()
    assert np.abs(features[0].mean(axis=0)[:3] - TOLD_WEIGHTS).max() > 0.3
