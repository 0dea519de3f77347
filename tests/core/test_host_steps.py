"""Steps in NumPy are the fused programs' own, and a call compiles its model once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import makla_jax as mj
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.engine.call import Monitor
from makla_jax.engine.chains import recording_runner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.executor import Executor
from makla_jax.engine.noise import Clock, draw_noise, draw_noise_on_host
from makla_jax.engine.pairs import PairRunner
from makla_jax.engine.starts import make_states
from makla_jax.kernels.reparameterized import reparameterized
from tests.core import test_jumps
from tests.core.models import normal, skewed
from tests.core.test_accelerators import funnel, two_modes
from tests.core.test_programs import compilations  # noqa: F401
from tests.core.test_transforms import random_map

PLAIN = mj.makla(skewed, 0.7, 1.0, np.array([[0.9, 0.4], [0.4, 0.6]]), "rotation")
KERNELS = {
    "plain": lambda: PLAIN,
    "mapped": lambda: reparameterized(PLAIN, random_map(1, 2, 1, 0.5), divergence=0.0),
    "jumps": lambda: test_jumps.make_jumps().kernel(test_jumps.density),
}


@pytest.mark.parametrize("name", KERNELS)
def test_chains_and_pairs_take_the_fused_programs_steps(name):
    kernel, starts, found = KERNELS[name](), np.random.default_rng(0).normal(size=(70, 2)), []
    for fewest_chains in (None, 70):
        layout = Layout.of(starts[0])
        with BatchedDensity(kernel.logdensity_fn, layout, 70, None, fewest_chains) as density:
            assert density.steps_on_host == bool(fewest_chains)
            state = make_states(density, kernel, Stream((0,)), starts, None, "")
            chains = recording_runner(density, Monitor(), kernel)
            run = chains.run(Stream((1,)), kernel, state, 21, thin=4, keep=chains.fields)
            pairs = PairRunner(density, mj.couple(kernel)).run(
                Stream((2,)), run.state, state, 20, phase="pairs"
            )
        assert 10 < pairs.has_met.sum() < 70
        found.append((run[:-1], pairs.counts, pairs.has_met, pairs.distances))
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, 1e-7, 1e-7), *found)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_the_hosts_noise_is_the_devices(dtype, is_compiled):
    key, chains = Stream((0,)).key_data(), np.arange(300, dtype=np.uint32) * 3
    steps = np.array([0, 5, 2**32 + 1])
    found = draw_noise_on_host(
        key, chains, Clock.at(steps[:, None]), (70, 3), np.dtype(dtype), is_compiled
    )
    draw = jax.jit(lambda clock: draw_noise(key, chains, clock, (70, 3), dtype))
    for index, step in enumerate(steps):
        for own, expected in zip(found, draw(Clock.at(step)), strict=True):
            assert own.dtype == dtype
            np.testing.assert_allclose(
                own[index], expected, rtol=1e-10 if dtype is np.float64 else 2e-6
            )


@pytest.mark.parametrize(
    ("density", "num_charts", "is_curved"),
    [(normal, 1, False), (funnel, 1, True), (two_modes, 2, False)],
)
def test_one_program_holds_the_model(density, num_charts, is_curved, monkeypatch):
    def noting_program(self, *arguments):
        programs.add(found := prepare(self, *arguments))
        return found

    prepare, programs = Executor.prepare, set()
    monkeypatch.setattr(Executor, "prepare", noting_program)
    result = mj.sample(0, density, np.zeros(5))
    charts = result.tuning.charts
    assert (len(charts), charts[0].map is not None) == (num_charts, is_curved)
    assert result.mixing_time is not None
    assert result.draws[..., 0].size <= 16_000
    assert len(programs) == 1


def hierarchy(y, x):
    mu, log_tau, log_sigma, slope, raw = *x[:4], x[4:]
    means = (mu + jnp.exp(log_tau) * raw)[:, None] + slope * np.linspace(-1, 1, 6)
    priors = sum(map(normal, (mu / 5, slope, raw, jnp.exp(log_tau), jnp.exp(log_sigma))))
    return priors + log_tau + (1 - y.size) * log_sigma + normal((y - means) / jnp.exp(log_sigma))


@pytest.mark.slow
def test_refits_on_new_data_compile_nothing(compilations):  # noqa: F811
    rng = np.random.default_rng(0)
    for seed in range(11):
        y = rng.normal(rng.normal(1, 0.7, (8, 1)), 1, (8, 6))
        assert mj.sample(seed, Partial(hierarchy, y), np.zeros(12)).num_draws
        if not seed:
            compilations.clear()
    assert compilations == []


@pytest.mark.parametrize("num_chains", [256, 4, None])
def test_the_count_of_gradients_is_an_outside_counters(num_chains):
    def note(rows):
        counted.append(len(rows))
        return np.zeros(len(rows))

    def density(x):
        zero = jax.ShapeDtypeStruct((), x.dtype)
        seen = jax.pure_callback(note, zero, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return normal(x) + seen

    counted = []
    if num_chains:
        spent = sum(mj.sample(0, density, np.zeros(3), num_chains, 40).num_gradients.values())
    else:
        kernel = mj.makla(density, 0.5, 1.0, integrator="rotation")
        spent = mj.estimate_mixing(0, kernel, np.zeros(3), 300, 9, coupling="steered").num_gradients
    assert spent == sum(counted)
