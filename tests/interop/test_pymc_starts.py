"""Prior draws and `initial_values` of PyMC models, and calls in threads."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import makla_jax as mj
from tests.interop.helpers import at, density


@pytest.fixture(scope="module")
def target():
    with pm.Model() as model:
        top = pm.LogNormal("top", pm.Data("level", 1.0), 0.5)
        pm.Uniform("below", 0, top)
        pm.Normal("effects", top, 1.0, shape=2)
        pm.Dirichlet("share", [1.0, 2.0, 3.0])
        pm.VonMises("angle", 1.0, 2.0)
        pm.Exponential("bare", 1.0, default_transform=None)
        pm.Flat("flat", initval=10.0)
        pm.Deterministic("twice", 2 * top)
        target = mj.from_pymc()
    pm.set_data({"level": 50.0}, model=model)
    return target


def test_prior_draws_follow_the_prior_and_a_flat_one_is_scattered(target):
    draw = jax.jit(jax.vmap(lambda key: target.constrain(target.draw_prior(key))))
    keys = jax.random.split(jax.random.key(0), 300)
    sites = jax.device_get(draw(keys))
    for values, law in [
        (np.log(sites["top"]), stats.norm(1, 0.5)),
        (sites["below"] / sites["top"], stats.uniform()),
        (sites["effects"][:, 1] - sites["top"], stats.norm()),
        (sites["share"][:, 0], stats.beta(1, 5)),
        (np.angle(np.exp(1j * (sites["angle"] - 1))), stats.vonmises(2)),
        (sites["flat"], stats.uniform(8, 4)),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    np.testing.assert_equal(jax.device_get(draw(keys)), sites)


def test_values_are_in_the_models_own_terms(target):
    given = {"top": 30.0, "below": 20, "share": [0.2, 0.3, 0.5], "angle": -3.0}
    sites = at(target.constrain, target.unconstrain(given))
    for name, value in {**given, "effects": [30, 30], "flat": 10}.items():
        np.testing.assert_allclose(sites[name], value)


@pytest.mark.slow
def test_another_variable_moves_to_make_room(target):
    sites = at(target.constrain, target.unconstrain({"below": 20.0}))
    assert sites["below"] == pytest.approx(20)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"share": [0.2, 0.3, 0.6]}, "'share' outside"),
        ({"bare": -1.0}, "'bare' outside"),
        pytest.param({"top": -1.0}, "'top' outside", marks=pytest.mark.slow),
        pytest.param({"top": 1.0, "below": 2.0}, "'below' outside", marks=pytest.mark.slow),
        ({"share": [0.5, 0.5]}, r"'share' the shape \(2,\)"),
        ({"top_log__": 0.0}, "names 'top_log__'"),
        ({"twice": 1.0}, "names 'twice'"),
    ],
)
def test_an_unusable_value_is_named(target, given, message):
    with pytest.raises(ValueError, match=message):
        target.unconstrain(given)


def test_a_batch_comes_back_from_its_positions(target):
    given = {
        "top": [2.0, 9.0],
        "below": [1.0, 8.0],
        "angle": [-3.0, 2.0],
        "share": np.eye(3)[:2] * 0.7 + 0.1,
    }
    sites = at(jax.vmap(target.constrain), target.unconstrain(given))
    for name, value in given.items():
        np.testing.assert_allclose(sites[name], value)


def test_models_in_threads_keep_their_own_data_and_precision():
    def build(observed):
        with pm.Model() as model:
            pm.Normal("y", 0.0, pm.Exponential("scale", 1.0), observed=observed)
        return model

    def use(number):
        with jax.enable_x64(number % 2 == 0):
            target = mj.from_pymc(models[number])
            drawn = jax.jit(target.draw_prior)(jax.random.key(1))["scale_log__"]
            return density(target), drawn

    models = [build(float(number)) for number in range(6)]
    flags = pytensor.config.cxx, pytensor.config.mode
    with ThreadPoolExecutor(6) as pool:
        values, drawn = zip(*pool.map(use, range(6)), strict=True)
    np.testing.assert_allclose(values, stats.norm.logpdf(range(6)) - 1, rtol=1e-6)
    assert [x.dtype for x in drawn] == [np.float64, np.float32] * 3
    np.testing.assert_allclose(drawn, drawn[0], rtol=1e-6)
    assert (pytensor.config.cxx, pytensor.config.mode) == flags
