"""What is compiled, how often, and whether it would run on an accelerator."""

import collections
import gc
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import makla_jax as mj
from makla_jax.base.pytrees import Layout
from makla_jax.engine import executor
from makla_jax.engine.chain_program import chain_program
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.executor import Executor
from makla_jax.engine.pair_program import pair_program
from tests.core.calls import CALLS, KERNEL, call, shifted
from tests.core.models import normal
from tests.reference import INTEGRATORS


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(np.zeros(1))
    assert events, "JAX no longer reports compilations under this name."
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("name", CALLS)
def test_new_data_in_a_partial_compile_nothing_and_are_used(name, compilations):
    def run(centre):
        density = Partial(shifted, np.full(2, centre))
        if name == "sample":
            return call(name, logdensity_fn=density)
        return call(name, kernel=KERNEL.replace(logdensity_fn=density))

    before = run(0.0)
    compilations.clear()
    after = run(30.0)
    assert compilations == []
    if name == "estimate_mixing":
        assert after.mixing_time(0.25) > before.mixing_time(0.25) + 2
    else:
        assert after.draws[:, 100:].mean() - before.draws.mean() == pytest.approx(30, abs=0.3)


def test_new_settings_and_lengths_compile_nothing(compilations):
    call("run_chains")
    call("estimate_mixing", coupling="block")
    compilations.clear()
    kernel = KERNEL.replace(step_size=0.4, friction=2.0)
    call("run_chains", rng_key=0, kernel=kernel, num_steps=77, thin=5)
    call("estimate_mixing", kernel=kernel, lag=11, max_steps=999, coupling="block")
    assert compilations == []


def test_new_data_for_a_numpyro_model_compile_nothing_and_are_used(compilations):
    numpyro = pytest.importorskip("numpyro")
    dist = pytest.importorskip("numpyro.distributions")

    def model(y):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        numpyro.deterministic("residual", y[0] - mean)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    for y in (np.array([0.0, 1.0, 2.0]), np.array([7.0, 8.0, 9.0])):
        compilations.clear()
        draws = mj.sample(0, mj.from_numpyro(model, y), num_draws=200).draws
        # The posterior is N(Σy / 4, 1/4), and the chains are independent.
        assert abs(draws["mean"].mean() - y.sum() / 4) < 4 * draws["mean"].mean(axis=1).std() / 16
        np.testing.assert_allclose(draws["residual"], y[0] - draws["mean"])
    assert compilations == []


@pytest.mark.parametrize("kind", ["array", "scalar", "callback"])
def test_a_closure_whose_data_changed_uses_the_new_data(kind):
    centre = np.zeros(2)

    def density(x):
        if kind == "callback":
            now = centre.copy()
            return normal(x - jax.pure_callback(lambda: now, jax.ShapeDtypeStruct((2,), x.dtype)))
        return normal(x - (centre if kind == "array" else float(centre[0])))

    kernel = mj.makla(density, 0.8, 1.0, integrator="velocity_verlet")
    for value in (0.0, 5.0):
        centre[:] = value
        positions = mj.run_chains(0, kernel, np.zeros((200, 2)), 40, None).state.position
        assert abs(np.mean(positions) - value) < 4 / np.sqrt(400)


def regression(design, beta):
    return jnp.sum(jax.nn.log_sigmoid(design @ beta)) + normal(beta)


@pytest.mark.filterwarnings("ignore::makla_jax.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_the_programs_lower_for_accelerators(integrator, monkeypatch, float32_mode):
    prepare, texts = Executor.prepare, {}

    def export_and_prepare(self, program, shared, batch, width):
        if program not in texts:
            block = jax.tree.map(lambda leaf: np.resize(leaf, (width, *leaf.shape[1:])), batch)
            texts[program] = [
                jax.export.export(jax.jit(program), platforms=[name])(shared, block).mlir_module()
                for name in ("cuda", "tpu")
            ]
        return prepare(self, program, shared, batch, width)

    monkeypatch.setattr(Executor, "prepare", export_and_prepare)
    density = Partial(regression, np.random.default_rng(0).standard_normal((7, 3)))
    kernel = mj.makla(density, 0.3, 1.0, np.eye(3) + 0.2, integrator)
    mj.estimate_mixing(0, kernel, np.zeros(3), num_pairs=4, lag=2, max_steps=2, coupling="block")
    assert {chain_program, pair_program} <= set(texts)
    for text in itertools.chain(*texts.values()):
        code = [line.partition(" loc(")[0] for line in text.splitlines() if line[:4] != "#loc"]
        assert not re.search(r"callback|infeed|outfeed|\.send|\.recv|f64|xu?i64", "\n".join(code))
        products = [line for line in code if "stablehlo.dot" in line]
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's /proc")
def test_programs_that_leave_the_cache_are_freed(monkeypatch):
    def mappings_after(num_rows):
        density = Partial(regression, np.ones((num_rows, 2)))
        mj.sample(0, density, np.zeros(2), num_draws=1, reparameterize=False)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(executor, "_programs", collections.OrderedDict())
    monkeypatch.setattr(executor, "_MAX_CACHED_PROGRAMS", 1)
    counts = [mappings_after(num_rows) for num_rows in range(3, 9)]
    # One program that is kept takes over twenty.
    assert counts[-1] - counts[1] < 40


def test_an_option_that_the_compiler_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setattr(executor, "_programs", collections.OrderedDict())
    monkeypatch.setattr(executor, "_compiler_options", lambda *_: {"xla_no_such_option": 1})
    assert call("run_chains", num_steps=3).num_steps == 3


def test_a_model_with_vast_data_is_evaluated_in_narrow_blocks():
    def density(x):
        return -jnp.sum((jnp.arange(30_000_000.0) - x[0]) ** 2)

    for fewest_chains in (None, 256):
        with BatchedDensity(density, Layout.of(np.zeros(1)), 256, None, fewest_chains) as batched:
            assert batched.width == 1
