"""Calls inside JAX's meshes and strict settings, and inside a container's limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import makla_jax as mj
from makla_jax.base import cgroups
from makla_jax.base.pytrees import Layout
from makla_jax.engine import host
from makla_jax.engine.blocks import spread
from makla_jax.engine.tracing import trace_density
from tests.core.calls import call
from tests.core.processes import run_script

ON_A_MESH = """
    import jax, jax.numpy as jnp, numpy as np, pytest
    from jax.sharding import NamedSharding, PartitionSpec
    from jax.tree_util import Partial
    import makla_jax as mj
    from makla_jax.base.pytrees import Layout
    from makla_jax.engine.density import BatchedDensity

    generator = np.random.default_rng(0)
    design = generator.standard_normal((64, 2))
    y = design @ [1.0, -2.0] + generator.standard_normal(64)
    mean, start = np.linalg.lstsq(design, y)[0], np.zeros(2)

    def regression(design, y, beta):
        return -jnp.sum((y - design @ beta) ** 2) / 2

    def run(density, **options):
        kernel = mj.makla(density, 0.1, 8.0, integrator="velocity_verlet")
        return mj.run_chains(0, kernel, np.zeros((5, 2)), 10, **options).draws

    plain = Partial(regression, design, y)
    expected = run(plain)
    on_second = jax.device_put(plain, jax.devices()[1])
    np.testing.assert_allclose(run(on_second), expected)
    np.testing.assert_allclose(run(on_second, devices=np.int64(2)), expected)

    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh, rows = jax.make_mesh((2,), ("rows",), (kind,)), PartitionSpec("rows")
        sharded = jax.device_put(plain, NamedSharding(mesh, rows))
        with BatchedDensity(sharded, Layout.of(start), 8) as density:
            held = density.traced.evaluate.arguments[0]
            assert [shard.data.shape for shard in held.addressable_shards] == [(32, 2)] * 2
        np.testing.assert_allclose(run(sharded), expected)
        with jax.set_mesh(mesh):
            copied = jax.tree.map(jnp.asarray, plain)
            np.testing.assert_allclose(run(copied, devices=mesh), expected)
            np.testing.assert_allclose(run(lambda beta: sharded(beta)), expected)
            assert jax.sharding.get_mesh() == mesh

    with pytest.raises(ValueError, match="Leave `devices` out"):
        run(sharded, devices=1)

    def pair(key):
        kernel = mj.makla(plain, 0.1, 8.0, integrator="velocity_verlet")
        states = kernel.init(start, 0), kernel.init(start + 1, 1)
        return mj.run_until_meeting(key, mj.couple(kernel), *states, 1000).num_steps

    keys = jax.random.split(jax.random.key(0), 8)
    alone = jax.jit(jax.vmap(pair))(keys)
    with jax.set_mesh(mesh):
        split = jax.shard_map(jax.vmap(pair), in_specs=rows, out_specs=rows)
        np.testing.assert_array_equal(jax.jit(split)(jax.device_put(keys, rows)), alone)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            result = mj.sample(0, mj.Target(sharded, start, constrain=lambda beta: {"beta": beta}))
    means = result.draws["beta"].mean(axis=1)
    assert result.mixing_time and (abs(means.mean(axis=0) - mean) < means.std(axis=0) / 4).all()
"""

COUNT_CACHE_MISSES = """
    import jax, numpy as np
    import makla_jax as mj

    events = []
    jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
    result = mj.sample(0, lambda x: -(x**2).sum() / 2, np.zeros(2))
    print(*(sum(each.endswith(name) for each in events) for name in ("cache_misses", "cache_hits")))
"""


@pytest.mark.slow
def test_meshes_sharded_data_and_strict_promotion():
    run_script(ON_A_MESH, environment={"JAX_NUM_CPU_DEVICES": "2"})


@pytest.mark.slow
def test_a_second_process_takes_every_program_from_the_persistent_cache(tmp_path):
    environment = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        list(map(int, run_script(COUNT_CACHE_MISSES, environment=environment).split()))
        for _ in range(2)
    )
    assert first[0] >= 3
    assert second == [0, first[0]]


def test_a_short_block_is_spread_evenly_over_the_devices():
    places = spread(11, 4, 8)
    np.testing.assert_array_equal(places, [0, 1, 2, 8, 9, 10, 16, 17, 18, 24, 25])


def test_a_checkpoint_may_lie_under_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    call("run_chains", checkpoint="~/run.npz")
    assert (tmp_path / "run.npz").exists()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/job\n",
            {
                "pod/job/cpu.max": "max 100000",
                "pod/cpu.max": "200000 100000",
                "pod/job/memory.max": "max",
                "pod/memory.max": "4096",
            },
        ),
        (
            "3:cpu,cpuacct:/pod/job\n2:memory:/pod/job\n",
            {
                "cpu/pod/job/cpu.cfs_quota_us": "150000",
                "cpu/pod/job/cpu.cfs_period_us": "100000",
                "memory/pod/job/memory.limit_in_bytes": "9999999",
                "memory/pod/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
def test_limits_of_parent_control_groups_count(membership, files, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(host.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (host.num_cores(), cgroups.memory_limit()) == (2, 4096)


def quadratic(matrix, x):
    return -jnp.sum((matrix @ x - 30) ** 2) / 2


@pytest.mark.parametrize(("chosen", "name"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_a_model_has_the_highest_precision_unless_the_user_sets_one(chosen, name):
    with jax.default_matmul_precision(chosen):
        code = trace_density(Partial(quadratic, np.eye(2)), Layout.of(np.zeros(2))).evaluate.code
    products = [each for each in code.jaxpr.eqns if each.primitive.name == "dot_general"]
    assert {each.params["precision"][0].name for each in products} == {name}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::makla_jax.ConvergenceWarning")
@pytest.mark.parametrize("num_bits", [7, 23])
def test_products_that_round_the_target_void_the_bound(num_bits, float32_mode):
    def density(x):
        # A CPU never rounds its products, so this does it as an accelerator would.
        if jax.config.jax_default_matmul_precision == "bfloat16":
            x += jax.lax.stop_gradient(jax.lax.reduce_precision(x, 8, num_bits) - x)
        return quadratic(np.eye(2, dtype=np.float32), x)

    with jax.default_matmul_precision("bfloat16"):
        result = mj.sample(0, density, np.full(2, 30.0), max_steps=200, reparameterize=False)
    is_blamed = any("matrix products" in problem.message for problem in result.problems)
    assert is_blamed == (result.mixing_time is None) == (num_bits == 7)
