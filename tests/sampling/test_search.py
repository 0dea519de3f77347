"""The search for modes by itself: what it finds, what it costs, and which errors it forgives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import makla_jax as mj
from benchmarks import calibration, families
from makla_jax.api.model import open_density, read_model
from makla_jax.base.keys import Stream
from makla_jax.engine.density import BatchedDensity
from makla_jax.warmup.modes.prior import Prior
from makla_jax.warmup.modes.search import search
from makla_jax.warmup.request import Request


def run_search(target, seed=0):
    """What the scouts find, and the gradients that they spend."""
    target, initial = read_model(target, None)
    stream = Stream((seed,))
    with open_density(target, initial.layout, 256, None) as density:
        prior = Prior(density, stream.child("prior"), target)
        return search(density, stream, Request(target, initial, 1000), prior), density.num_gradients


def has_top(found, centre, within):
    return any(np.all(np.abs(basin.top - centre) < within) for basin in found.heavy)


@pytest.mark.parametrize("case", [3009, 3011])
def test_a_narrow_third_mode_is_found_from_any_seed(case):
    target = calibration.make_case("three normals", case).target
    _, centres, scales = target.logdensity_fn.args
    for seed in range(4):
        found, _ = run_search(target, seed)
        assert all(map(has_top, [found] * 3, centres, scales))


@pytest.mark.parametrize("is_accelerator", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_likelihood_leads_to_a_mode_that_the_prior_hides(is_accelerator, request):
    if is_accelerator:
        request.getfixturevalue("as_accelerator")
    y = families.even_groups(24, 2.4)
    target = families.measurements(y[None], 2.0, 0.9, [0.2, 2.0]).target
    assert has_top(run_search(target)[0], y * 4 / 4.04, 0.05)
    # Nothing else leads there, which is why the manual asks for the likelihood.
    assert len(run_search(mj.Target(target.logdensity_fn, np.zeros(24)))[0].heavy) == 1


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4])
def test_every_mixture_of_trusted_and_doubted_measurements_is_found(noise):
    y = np.array([[-3.7], [-4.4], [3.5]])
    found, _ = run_search(families.measurements(y, 1.0, 0.99, [noise, 10.0]).target)
    assert len({tuple(np.abs(basin.top - y[:, 0]) < noise) for basin in found.heavy}) == 8


def test_the_search_is_cheap_on_models_with_one_mode():
    normal = mj.Target(lambda x: -x @ x / 2, np.zeros(10))
    groups = families.even_groups(8, 1.5)
    hierarchies = [families.hierarchy(groups, each).target for each in (True, False)]
    assert run_search(normal)[1] < 2500
    assert all(run_search(target)[1] < 4000 for target in hierarchies)


def refusing_far_points(error):
    def checked(x):
        if np.abs(x).max() > 20:
            raise error
        return np.zeros(x.shape[:-1])

    def density(x):
        shape, point = jax.ShapeDtypeStruct((), x.dtype), jax.lax.stop_gradient(x)
        return jax.pure_callback(checked, shape, point, vmap_method="expand_dims") - x @ x / 2

    return mj.Target(density, np.zeros(1))


def test_a_callback_may_refuse_a_point_but_not_run_out_of_memory():
    assert has_top(run_search(refusing_far_points(KeyError("outside the table")))[0], 0, 0.1)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="MemoryError"):
        run_search(refusing_far_points(MemoryError()))


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_lack_of_memory_is_no_bad_point(error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(BatchedDensity, "evaluate", fail)
    with pytest.raises(type(error)):
        run_search(mj.Target(lambda x: -jnp.sum(x**2), np.zeros(2)))
