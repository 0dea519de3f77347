"""An accelerator's path, taken on CPU devices: the same answers, with few visits to the host."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.tree_util import Partial

import makla_jax as mj
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.engine import blocks, executor, residence
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.loops import ACCELERATOR_BURST
from makla_jax.engine.starts import make_states
from makla_jax.kernels.jumps import Jumps
from makla_jax.warmup.geometry import initial_preconditioner, move_preconditioner
from makla_jax.warmup.maps.learned import Reparameterization
from makla_jax.warmup.modes.climb import Orders
from makla_jax.warmup.modes.evaluation import climber
from makla_jax.warmup.moments import take_moments
from tests.core.calls import DENSITY, KERNEL, call, outcome
from tests.core.models import assert_trees_equal
from tests.core.processes import run_script


def test_chains_take_the_same_steps_in_bursts(request):
    # Neither the length nor the thinning is a multiple of a burst, and there are several chunks.
    alone = call("run_chains", num_steps=1003)
    request.getfixturevalue("as_accelerator")
    found = call("run_chains", num_steps=1003)
    np.testing.assert_allclose(found.draws, alone.draws, atol=1e-9)
    np.testing.assert_allclose(found.state.velocity, alone.state.velocity, atol=1e-9)
    np.testing.assert_allclose(found.acceptance_rate, alone.acceptance_rate, atol=1e-9)


@pytest.mark.filterwarnings("ignore::makla_jax.ConvergenceWarning")
def test_pairs_meet_at_the_same_steps_in_bursts(request):
    # Most of these slow pairs meet in place, the rest in a narrow block, and some never.
    kernel = mj.makla(DENSITY, 0.1, 1.0, integrator="velocity_verlet")
    settings = {"kernel": kernel, "num_pairs": 700, "lag": 5, "max_steps": 143}
    alone = call("estimate_mixing", coupling="steered", **settings)
    request.getfixturevalue("as_accelerator")
    found = call("estimate_mixing", coupling="steered", **settings)
    assert 0 < alone.num_unmet < 100
    np.testing.assert_array_equal(found.meeting_times, alone.meeting_times)
    np.testing.assert_allclose(found.group_distances, alone.group_distances, atol=1e-9)
    # The lanes of pairs that have met are evaluated too, and an accelerator keeps more of them.
    assert found.num_gradients > alone.num_gradients > 700 * 5


@pytest.mark.parametrize("dimension", [6, 450])
def test_moments_in_float32_on_a_device_give_the_hosts_preconditioner(dimension, float32_mode):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((40, 8, dimension))
    # One direction is 10,000 times as narrow as the rest, which a float32 square would lose.
    narrow = noise.mean(axis=-1, keepdims=True)
    shrink = 1e-4 if dimension == 6 else 0.1
    samples = [noise + (shrink - 1) * narrow, -noise - (1 / shrink - 1) * narrow]
    samples, is_used = [each.astype(np.float32) for each in samples], np.arange(40) % 20 > 0
    samples[1][~is_used] = np.inf
    start, found = initial_preconditioner(dimension), []
    for points in (samples, [jnp.asarray(each) for each in samples]):
        moments = residence.to_host(take_moments(tuple(points), is_used, start, 1.0))
        factor = move_preconditioner(start, moments, 1.0)[0].color(np.eye(dimension))
        found.append(np.linalg.svd(factor, compute_uv=False))
    assert found[0][-1] < 0.3 * found[0][0]
    np.testing.assert_allclose(found[1], found[0], rtol=0.05)


def test_scouts_in_one_program_end_where_those_on_the_host_do(request):
    def walled(x):
        return jnp.where(x[0] < 4, -jnp.sum((x**2 - 1) ** 2) - x[0] * x[1] / 4, -jnp.inf)

    def climb():
        with BatchedDensity(walled, Layout.of(starts[0]), 64) as density:
            return climber(density)(Orders.of(starts), 50), density.num_gradients

    starts = np.random.default_rng(0).uniform(-5, 5, (29, 2))
    alone, cost = climb()
    request.getfixturevalue("as_accelerator")
    found, found_cost = climb()
    assert 15 < alone.has_arrived.sum() < 29
    # Both counts hold padding, which is at most a block at each turn.
    for each in (cost, found_cost):
        assert found.num_evaluations.sum() <= each <= 64 * (found.num_evaluations.max() + 3)
    for left, right in zip(found, alone, strict=True):
        np.testing.assert_allclose(left, right, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-11, 1e11])
def test_scouts_in_float32_arrive_at_any_scale(scale, as_accelerator, float32_mode):
    starts = np.random.default_rng(0).standard_normal((16, 2), np.float32)
    logdensity = Partial(lambda scale, x: -jnp.sum((x / scale) ** 2) / 2, np.float32(scale))
    with BatchedDensity(logdensity, Layout.of(starts[0]), 64) as density:
        ends = climber(density)(Orders.of(starts), 100)
    assert ends.has_arrived.all()
    np.testing.assert_allclose(ends.scales, scale, rtol=0.1)


def test_a_run_that_stays_ends_in_the_very_state_of_one_that_is_fetched(as_accelerator):
    starts = np.zeros((64, 2))
    with BatchedDensity(DENSITY, Layout.of(starts[0]), 64) as density:
        state = make_states(density, KERNEL, Stream((0,)), starts, None, "")
        stayed, fetched = (
            ChainRunner(density).run(Stream((1,)), KERNEL, state, 9, stays=stays).state
            for stays in (True, False)
        )
    assert residence.is_on_device(stayed)
    assert_trees_equal(residence.to_host(stayed), fetched)


@pytest.mark.slow
def test_the_checks_see_the_lighter_mode(as_accelerator):
    def hidden(x):
        # In part of the lighter mode the value is finite and the gradient is not.
        return two_modes(x) + 1e-9 * jnp.where(x[0] > 7, 0, jnp.sqrt(7 - x[0]))

    with pytest.warns(mj.ConvergenceWarning):
        result = mj.sample(0, hidden, np.zeros(2))
    assert isinstance(result.tuning.transform, Jumps)
    assert result.mixing_time is None
    assert "no_gradient" in [problem.kind for problem in result.problems]


def test_a_block_that_would_not_fit_is_narrowed(as_accelerator, monkeypatch):
    def noting_memory(self, start):
        needs.append(executor.bytes_needed(self.compiled))
        return launch(self, start)

    launch, needs, starts = blocks.Blocks._launch, [], np.zeros((300, 2))
    monkeypatch.setattr(blocks.Blocks, "_launch", noting_memory)
    wide = call("run_chains", initial_positions=starts, num_steps=30)
    memory = max(needs)
    needs.clear()
    monkeypatch.setattr(executor, "device_memory", lambda placement: memory)
    narrow = call("run_chains", initial_positions=starts, num_steps=30)
    assert memory / 8 < max(needs) <= memory / 2
    np.testing.assert_allclose(narrow.draws, wide.draws, atol=1e-9)


@pytest.mark.slow
def test_draws_are_the_same_whether_they_stay_or_go_to_a_checkpoint(as_accelerator, tmp_path):
    found = outcome(call("sample"))
    for _ in range(2):
        assert_trees_equal(outcome(call("sample", checkpoint=tmp_path / "run.npz")), found)


def funnel(x):
    return -(x[0] ** 2) / 18 - 2 * x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def two_modes(x):
    return jnp.logaddexp(-jnp.sum((x - 6) ** 2) / 2, np.log(3) - jnp.sum((x + 6) ** 2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("density", "transform", "edge", "share"),
    [(funnel, Reparameterization, -6, scipy.stats.norm.cdf(-2)), (two_modes, Jumps, 0, 0.75)],
)
def test_a_default_call_is_right_and_all_its_programs_export(
    density, transform, edge, share, as_accelerator, float32_mode, monkeypatch
):
    def noting_program(self, program, shared, rows, width):
        block = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((width, *leaf.shape[1:]), leaf.dtype), rows
        )
        programs[program, jax.tree.structure(shared)] = shared, block
        return prepare(self, program, shared, rows, width)

    prepare, programs = executor.Executor.prepare, {}
    monkeypatch.setattr(executor.Executor, "prepare", noting_program)
    result = mj.sample(0, density, np.zeros(5, np.float32))
    assert isinstance(result.tuning.transform, transform)
    assert result.mixing_time < 200
    below = (result.draws[..., 0] < edge).mean(axis=1)
    assert abs(below.mean() - share) < 4 * scipy.stats.sem(below)

    assert len(programs) >= 6
    for (program, _), arguments in programs.items():
        exported = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(*arguments)
        code = re.sub(r"loc\(.*", "", exported.mlir_module())
        assert not re.search(r"callback|infeed|outfeed|\.send|\.recv|f64", code)
        if program is not executor.apply_program:
            # Only the loop over bursts has a length that the compiler cannot know.
            traced = str(jax.make_jaxpr(program)(*arguments))
            assert traced.count("while[") == 1
            assert f"length={ACCELERATOR_BURST}\n" in traced.partition("while[")[2]


ON_EIGHT_DEVICES = """
    import json
    import jax, numpy as np
    from benchmarks.measures import traffic

    spread = jax.NamedSharding(jax.make_mesh((8,), ("rows",)), jax.P("rows"))
    with traffic.counting_transfers() as planted:
        for fetch in (np.asarray, jax.device_get, lambda array: array.tolist()):
            fetch(jax.device_put(np.ones(16, np.float32), spread) + 1)
    assert (planted.round_trips, planted.num_bytes) == (3, 3 * 64), planted
    found = [traffic.default_call("normal", 100, 1, size, size == 256) for size in (256, 1024)]
    for case in (("two_modes", 5), ("centred_schools", 10), ("funnel", 101)):
        found.append(traffic.default_call(*case, 1, counts_lanes=False))
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_a_default_call_seldom_visits_the_host():
    environment = {"JAX_NUM_CPU_DEVICES": "8", "JAX_ENABLE_X64": "0"}
    usual, wide, *others = json.loads(run_script(ON_EIGHT_DEVICES, environment=environment))
    assert usual["mixing_time"] < 50
    assert 5 < wide["round_trips"] <= usual["round_trips"] <= 25
    assert 1 <= usual["downloads_over_result"] <= 1.3
    assert 0 < usual["padding"] <= 0.15
    assert usual["largest_imbalance"] <= 1
    assert usual["counted_share"] == pytest.approx(1, abs=0.02)
    for each in (usual, *others):
        assert each["mixing_time"] < 100
        assert each["round_trips"] <= 40
        assert each["compiled_again"] == []
