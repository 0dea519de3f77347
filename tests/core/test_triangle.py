"""The sparse triangular layer and its factorisation, against dense algebra and autodiff."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import makla_jax as mj
from makla_jax.kernels.reparameterized import reparameterized
from makla_jax.kernels.transforms import Map
from makla_jax.kernels.triangle import Bends, Squeeze, Triangle
from makla_jax.warmup.maps.elimination import color, eliminate
from makla_jax.warmup.maps.padding import with_like_shapes
from tests.core.models import Z_LIMIT, normal, quick_jit, repeated, run_pairs
from tests.reference import largest_z


def random_graph(generator, dimension, share, isolated=()):
    upper = np.triu(generator.random((dimension, dimension)) < share, 1)
    upper[list(isolated)] = upper[:, list(isolated)] = False
    return upper | upper.T


def random_map(seed, dimension, num_parents, share, strength=0.2, has_squeeze=True):
    """Any map with a triangle. It fits no target."""
    generator = np.random.default_rng(seed)

    def noise(*shape):
        return strength * generator.normal(size=shape)

    parents = generator.permutation(dimension)[:num_parents].astype(np.int32)
    graph = random_graph(generator, dimension, share, parents)
    pattern = eliminate(scipy.sparse.csr_array(graph)).pattern
    cones = noise(2, 3, num_parents) / strength
    bends = Bends(parents, noise(num_parents), np.exp(noise(num_parents)), *cones)
    count, num_entries = 4 + num_parents, len(pattern.rows)
    anchor, (log_scale, offset) = noise(dimension, count - 3), noise(2, dimension, count) / 2
    anchor[parents] = log_scale[parents] = offset[parents] = 0
    entries = noise(num_entries), noise(num_entries, count) / 4
    sums, shifts = noise(2, 2, dimension)
    inner = np.eye(2) + shifts @ sums.T
    squeeze = Squeeze(sums, shifts, -np.linalg.solve(inner, shifts), np.linalg.slogdet(inner)[1])
    return dataclasses.replace(
        Map.identity(dimension),
        origin=noise(dimension),
        triangle=Triangle(bends, pattern, anchor, log_scale, offset, *entries),
        squeeze=squeeze if has_squeeze else None,
    )


def dense_forward(map, inner, xp=np):
    """The map of one vector as its docstrings state it, with a dense solve."""
    layer, bends = map.triangle, map.triangle.bends
    standard = (inner[bends.parents] - bends.centers) / bends.widths
    cones = xp.sqrt(1 + xp.sum((bends.sharpness * (standard - bends.knots)) ** 2, axis=1))
    features = xp.concatenate([xp.ones(1), standard, cones])
    scales, identity = xp.exp(layer.log_scale @ features), np.eye(len(inner))
    entries = layer.coupling + scales[layer.pattern.rows] * (layer.varying @ features)
    matrix = identity[layer.pattern.rows].T * entries @ identity[layer.pattern.columns]
    right = layer.anchor @ features[:-3] + scales * (inner + layer.offset @ features)
    moved = xp.linalg.solve(identity - matrix, right)
    if map.squeeze is not None:
        moved = moved + map.squeeze.shifts.T @ (map.squeeze.sums @ moved)
    return map.origin + moved


@pytest.mark.parametrize(
    ("dimension", "num_parents", "share"), [(4, 1, 0.0), (5, 0, 0.6), (10, 2, 0.4)]
)
def test_inverse_log_determinant_and_gradient(dimension, num_parents, share):
    map = random_map(dimension, dimension, num_parents, share)
    inner = np.random.default_rng(0).normal(size=(5, dimension))

    def forward(inner):
        return dense_forward(map, inner, jnp)

    def log_det(inner):
        return jnp.linalg.slogdet(jax.jacfwd(forward)(inner))[1]

    @quick_jit
    @jax.vmap
    def compiled(inner):
        gradient = jax.grad(lambda inner: normal(forward(inner)) + log_det(inner))(inner)
        position = map.forward(inner)
        return (inner, log_det(inner), gradient), position, map.pull_back(position, -position)

    expected, position, on_device = jax.tree.map(np.asarray, compiled(inner))
    truth = np.array([dense_forward(map, each) for each in inner])
    np.testing.assert_allclose(position, truth, atol=1e-10)
    for found, wanted in zip(on_device, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    for dtype, tolerance in ((np.float64, 1e-9), (np.float32, 1e-4)):
        position = map.forward(inner.astype(dtype))
        pairs = zip(
            (position, *map.pull_back(position, -position)), (truth, *expected), strict=True
        )
        for found, wanted in pairs:
            assert found.dtype == dtype
            np.testing.assert_allclose(found, wanted, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_numpy_follows_dense_algebra_over_random_patterns(seed):
    generator = np.random.default_rng(seed)
    dimension, share = generator.integers(4, 30), generator.random() ** 4
    map = random_map(seed, dimension, seed % 4, share, strength=0.05)
    # So many chains that they are taken in several blocks.
    inner, direction = generator.normal(size=(2, 700, dimension))
    position = map.forward(inner)
    pulled = map.pull_back(position, -position)
    np.testing.assert_allclose(pulled.position, inner, atol=1e-9)

    def log_det(inner):
        # A complex step gives the Jacobian to the last digit.
        rows = [dense_forward(map, inner + 1e-20j * unit).imag for unit in np.eye(dimension)]
        return np.linalg.slogdet(1e20 * np.array(rows))[1]

    at, step = inner[-1], 1e-5 * direction[-1]
    ends = [
        log_det(end) - np.sum(dense_forward(map, end) ** 2) / 2 for end in (at + step, at - step)
    ]
    np.testing.assert_allclose(position[-1], dense_forward(map, at), atol=1e-10)
    np.testing.assert_allclose(pulled.log_det[-1], log_det(at), atol=1e-9)
    np.testing.assert_allclose(pulled.gradient[-1] @ step, (ends[0] - ends[1]) / 2, atol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_the_factors_give_back_the_precision_and_colours_tell_its_entries_apart(seed):
    generator = np.random.default_rng(seed)
    graph = random_graph(generator, 70, generator.random() ** 3)
    graph[0, 1:] = graph[1:, 0] = seed % 2
    precisions = generator.normal(size=(3, 70, 70)) * graph
    precisions += precisions.transpose(0, 2, 1)
    precisions += np.eye(70) * (0.1 - np.linalg.eigvalsh(precisions)[:, :1, None])
    precisions[2] -= 0.2 * np.eye(70)
    elimination = eliminate(scipy.sparse.csr_array(graph))
    rows, columns = elimination.pattern.rows, elimination.pattern.columns
    factors = elimination.factorize(np.diagonal(precisions.T).T, precisions[:, rows, columns].T)
    assert factors.is_definite.tolist() == [True, True, False]
    for lane in range(2):
        root = np.eye(70)
        root[rows, columns] = -factors.coefficients[:, lane]
        root /= factors.scales[:, [lane]]
        np.testing.assert_allclose(root.T @ root, precisions[lane], atol=1e-9)

    colors, is_hub = color(scipy.sparse.csr_array(graph))
    seen = (graph | np.eye(70, dtype=bool)).astype(int) @ (colors[:, None] == np.unique(colors))
    assert seen[~is_hub].max() == 1
    assert (np.bincount(colors)[colors[is_hub]] == 1).all()


def test_a_chain_takes_few_levels_and_few_colours():
    chain = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(4096, 4096)).tocsr() > 0
    assert len(eliminate(chain).pattern.ends) <= 14
    assert color(chain)[0].max() == 2


def test_padded_maps_stack_and_are_the_same_maps():
    maps = [random_map(1, 9, 1, 0.6), random_map(2, 9, 3, 0.2, has_squeeze=False), Map.identity(9)]
    padded, inner = with_like_shapes(maps), np.random.default_rng(0).normal(size=9)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)

    def both_ways(map):
        position = map.forward(inner)
        return position, *map.pull_back(position, -position)

    on_device = quick_jit(jax.vmap(both_ways))(stacked)
    for index, map in enumerate(maps):
        for truth, *found in zip(both_ways(map), both_ways(padded[index]), on_device, strict=True):
            np.testing.assert_allclose(found[0], truth, atol=1e-10)
            np.testing.assert_allclose(found[1][index], truth, atol=1e-10)


def plain_chains(map, start, step_size, friction, count, num_steps):
    """Velocity Verlet MAKLA on a unit normal through `map`, by dense algebra and differences."""
    generator, units = np.random.default_rng(1), np.eye(len(start))
    layer = map.triangle

    def logdensity(inner):
        standard = (inner[:, layer.bends.parents] - layer.bends.centers) / layer.bends.widths
        apart = layer.bends.sharpness * (standard[:, None] - layer.bends.knots)
        features = np.column_stack([np.ones(count), standard, np.sqrt(1 + (apart**2).sum(axis=2))])
        scales, matrices = np.exp(features @ layer.log_scale.T), np.tile(units, (count, 1, 1))
        entries = layer.coupling + scales[:, layer.pattern.rows] * (features @ layer.varying.T)
        matrices[:, layer.pattern.rows, layer.pattern.columns] = -entries
        right = features[:, :-3] @ layer.anchor.T + scales * (inner + features @ layer.offset.T)
        position = map.origin + np.linalg.solve(matrices, right[..., None])[..., 0]
        return np.log(scales).sum(axis=1) - (position**2).sum(axis=1) / 2, position

    def force(inner):
        ends = [logdensity(inner + 1e-5 * e)[0] - logdensity(inner - 1e-5 * e)[0] for e in units]
        return np.column_stack(ends) / 2e-5

    def refreshed(velocity):
        kept = np.exp(-friction * step_size / 2)
        return kept * velocity + np.sqrt(1 - kept**2) * generator.normal(size=velocity.shape)

    inner, path = np.tile(start, (count, 1)), []
    velocity = np.zeros_like(inner)
    for _ in range(num_steps):
        velocity = refreshed(velocity)
        halfway = velocity + step_size / 2 * force(inner)
        moved = inner + step_size * halfway
        ended = halfway + step_size / 2 * force(moved)
        gain = logdensity(moved)[0] - logdensity(inner)[0] - (ended**2 - velocity**2).sum(1) / 2
        is_accepted = (np.log(generator.random(count)) < gain)[:, None]
        inner = np.where(is_accepted, moved, inner)
        velocity = refreshed(np.where(is_accepted, ended, -velocity))
        path.append(np.hstack([logdensity(inner)[1], velocity]))
    return np.stack(path, axis=1)


def test_each_chain_of_a_pair_follows_a_plain_numpy_version():
    map, count, num_steps = random_map(3, 4, 1, 1.0, has_squeeze=False), 10_000, 5
    plain = mj.makla(normal, 0.7, 2.0, integrator="velocity_verlet")
    kernel = reparameterized(plain, map, divergence=np.inf)
    starts = np.array([[0.5, -1.0, 0.3, 1.2], [-0.4, 0.2, 1.0, 0.1]])
    states = [
        kernel.init(map.forward(start), jax.random.key(0))._replace(velocity=np.zeros(4))
        for start in starts
    ]
    coupled = mj.couple(kernel)
    pairs, _ = run_pairs(coupled, repeated(coupled.init(*states), count), count, num_steps)
    assert pairs.has_met[:, -1].sum() > 500
    for member, start in zip((pairs.first, pairs.second), starts, strict=True):
        found = np.concatenate([member.position, member.velocity], axis=-1)
        assert largest_z(found, plain_chains(map, start, 0.7, 2.0, count, num_steps)) < Z_LIMIT
