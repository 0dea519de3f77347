"""A map's inverse and log determinant against autodiff, and a kernel that runs in a bad map."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import makla_jax as mj
from makla_jax.kernels.charts import limit_force
from makla_jax.kernels.preconditioners import Dense
from makla_jax.kernels.reparameterized import reparameterized
from makla_jax.kernels.transforms import Conditionals, Map, Marginals, Partners
from tests.core.models import (
    FIRST,
    SECOND,
    Z_LIMIT,
    normal,
    path,
    quick_jit,
    repeated,
    run_pairs,
    state_at,
)
from tests.reference import largest_z

DIMENSION = 5
COVARIANCE = np.array([[0.9, 0.4], [0.4, 0.6]])


def random_map(seed, dimension, num_parents, strength):
    """Any map of the family. It fits no target."""
    generator = np.random.default_rng(seed)

    def noise(*shape):
        return strength * generator.normal(size=shape)

    parents = generator.permutation(dimension)[:num_parents].astype(np.int32)
    rank = np.full(dimension, num_parents)
    rank[parents] = np.arange(num_parents)

    def terms(each):
        is_earlier = np.repeat(np.arange(num_parents), each)[:, None] < rank
        return np.vstack([noise(dimension), noise(*is_earlier.shape) * is_earlier / each])

    centers, widths = noise(num_parents), np.exp(noise(num_parents))
    conditionals = Conditionals(parents, centers, widths, terms(1), terms(4), terms(4))
    location, log_scale, skew, log_power = noise(4, dimension)
    marginals = Marginals(location, np.exp(log_scale), skew, np.exp(log_power / 2))
    factor = np.eye(dimension) + np.tril(noise(dimension, dimension), -1)
    basis = Dense(factor, np.linalg.inv(factor))
    count = dimension // 2
    pairs = generator.permutation(dimension)[: 2 * count].reshape(2, count)
    terms = (noise(rows, count) / rows for rows in (2, 5, 5))
    partners = Partners(*pairs, noise(count), 3 * np.exp(noise(count)), *terms).padded(count + 2)
    return Map(marginals, conditionals.padded(min(4, dimension)), basis, noise(dimension), partners)


@quick_jit
def by_autodiff(map, inner):
    def log_det(inner):
        return jnp.linalg.slogdet(jax.jacfwd(map.forward)(inner))[1]

    gradient = jax.jacfwd(lambda inner: normal(map.forward(inner)) + log_det(inner))(inner)
    position = map.forward(inner)
    return position, (inner, log_det(inner), gradient), map.pull_back(position, -position)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    seed=st.integers(0, 2**32),
    num_parents=st.integers(0, 4),
    strength=st.floats(0, 0.3),
    inner=st.lists(st.floats(-2.5, 2.5), min_size=DIMENSION, max_size=DIMENSION),
)
def test_inverse_log_determinant_and_gradient(seed, num_parents, strength, inner):
    map, inner = random_map(seed, DIMENSION, num_parents, strength), np.array(inner)
    position, expected, on_device = jax.tree.map(np.asarray, by_autodiff(map, inner))
    np.testing.assert_allclose(map.forward(inner), position, rtol=1e-9, atol=1e-9)
    for pulled in (on_device, map.pull_back(position, -position)):
        for found, truth in zip(pulled, expected, strict=True):
            np.testing.assert_allclose(found, truth, rtol=1e-6, atol=1e-6)


def badly_mapped(integrator):
    kernel = mj.makla(normal, 0.8, 2.0, COVARIANCE, integrator)
    # The force limit is as low as can be, so it acts at many steps.
    return reparameterized(kernel, random_map(1, 2, 1, 0.5), divergence=0.0)


@pytest.mark.parametrize(
    "integrator", ["rotation", pytest.param("position_verlet", marks=pytest.mark.slow)]
)
def test_a_bad_map_leaves_the_target_alone(integrator):
    starts, exact = np.random.default_rng(0).normal(size=(2, 40_000, 2))
    run = mj.run_chains(0, badly_mapped(integrator), starts, 12)
    ends = run.draws[:, -1]
    assert 0.3 < run.acceptance_rate.mean() < 0.9
    assert np.corrcoef(starts[:, 0], ends[:, 0])[0, 1] < 0.6
    assert largest_z(ends[:, None], exact[:, None]) < Z_LIMIT


@pytest.mark.parametrize(
    "integrator", ["rotation", pytest.param("position_verlet", marks=pytest.mark.slow)]
)
def test_each_chain_of_a_pair_follows_the_uncoupled_kernel(integrator):
    kernel, count, num_steps = badly_mapped(integrator), 20_000, 5
    coupled, starts = mj.couple(kernel), [state_at(kernel, start) for start in (FIRST, SECOND)]
    pairs, _ = run_pairs(coupled, repeated(coupled.init(*starts), count), count, num_steps)
    assert pairs.has_met[:, -1].sum() > 500

    @quick_jit
    @jax.vmap
    def alone(state, keys):
        return jax.lax.scan(lambda state, key: (kernel.step(key, state)[0],) * 2, state, keys)[1]

    keys = jax.random.split(jax.random.key(1), (count, num_steps))
    for member, start in zip((pairs.first, pairs.second), starts, strict=True):
        assert largest_z(path(member), path(alone(repeated(start, count), keys))) < Z_LIMIT


def test_only_a_force_stronger_than_a_normals_is_limited():
    far = np.array([8.0, 0.0])
    np.testing.assert_allclose(limit_force(far, np.array([-0.5, 0.3]), 1.0), [-0.5, 0.3])
    np.testing.assert_allclose(limit_force(far, np.array([-50.0, 0.0]), 1.0), [-9, 0])


def test_the_shift_lands_a_pair_exactly_even_where_the_force_is_limited():
    kernel = badly_mapped("rotation").replace(has_filter=False)
    kernel = kernel.replace(charts=dataclasses.replace(kernel.charts, force_limit=0.1))
    first, second = (state_at(kernel, start) for start in (FIRST, SECOND))
    noise = mj.kernels.Noise(np.array([[0.3, -1.0], [0.5, 0.2]]), 0.5)

    @quick_jit
    def both():
        shifted = noise._replace(normal=noise.normal + kernel.shift(first, second))
        return kernel.transition(first, noise)[0], kernel.transition(second, shifted)[0]

    np.testing.assert_allclose(*map(path, both()), atol=1e-10)
