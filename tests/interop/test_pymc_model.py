import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

from makla_jax.interop.pymc.model import from_pymc
from tests.interop.helpers import at, density, shapes

Y = np.array([1.0, -0.3, 2.5])


def test_sites_dims_coords_potentials_and_pandas():
    with pm.Model(coords={"unit": ["a", "b", "c"]}) as model:
        x = pm.Data("x", [1.0, 2.0, 3.0], dims="unit")
        scale = pm.Exponential("scale", 2.0)
        z = pm.Normal("z", dims="unit")
        mean = pm.Deterministic("mean", x * z, dims="unit")
        pm.Potential("pull", -(scale**2))
        pm.Normal("y", mean, scale, observed=pd.Series(Y), dims="unit")
        target = from_pymc()
    pm.set_data({"x": np.zeros(3)}, model=model)
    z = np.array([0.5, -1.0, 2.0])
    position = {"scale_log__": np.log(1.5), "z": z}
    pointwise = stats.norm.logpdf(Y, z * [1, 2, 3], 1.5)
    prior = stats.expon.logpdf(1.5, scale=0.5) + np.log(1.5) + stats.norm.logpdf(z).sum()
    assert density(target, **position) == pytest.approx(prior - 1.5**2 + pointwise.sum())
    sites = at(target.constrain, position)
    assert set(sites) == {"scale", "z", "mean"}
    assert sites["scale"] == pytest.approx(1.5)
    # Twice, since the first call builds the function inside a trace.
    for _ in range(2):
        np.testing.assert_allclose(at(target.log_likelihood, position)["y"], pointwise)
    np.testing.assert_equal(target.observed_data, {"y": Y})
    assert target.dims["mean"] == ["unit"]
    assert list(target.coords["unit"]) == ["a", "b", "c"]


def test_an_invalid_parameter_has_no_density():
    with pm.Model():
        p = pm.Normal("p", 0.5, 1.0)
        pm.Bernoulli("y", p, observed=[1, 1])
        target = from_pymc()
    assert density(target, p=0.5) == pytest.approx(stats.norm.logpdf(0) + 2 * np.log(0.5))
    assert density(target, p=1.5) == -np.inf


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_values_are_imputed_and_supports_may_depend_on_latents():
    with pm.Model():
        top = pm.HalfFlat("top")
        below = pm.Uniform("below", 0, top)
        pm.Normal("y", below, observed=[1.0, np.nan])
        target = from_pymc()
    position = {"top_log__": np.log(4.0), "below_interval__": 0.0, "y_unobserved": np.array([7.0])}
    sites = at(target.constrain, position)
    assert sites["below"] == pytest.approx(2.0)
    np.testing.assert_allclose(sites["y"], [1.0, 7.0])
    expected = np.log(4.0 / 4) + stats.norm.logpdf([1.0, 7.0], 2.0).sum()
    assert density(target, **position) == pytest.approx(expected)


@pytest.mark.slow
def test_matrices_and_scans_agree_with_pymc():
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2.0, sd_dist=pm.Exponential.dist(1.0))
        pm.MvNormal("y", pm.ZeroSumNormal("mean", shape=3), chol=chol, observed=[Y, -Y])
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=2)
        levels = pytensor.scan(lambda x, y: y / 2 + x, walk, np.float64(0.0), return_updates=False)
        pm.Normal("levels", levels, observed=Y)
        target = from_pymc()
    rng = np.random.default_rng(0)
    position = {name: rng.normal(size=x.shape) for name, x in target.initial_position.items()}
    value, gradient = at(jax.value_and_grad(target), position)
    assert value == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(position))
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())
    assert shapes(target.constrain, position)["chol_corr"] == (3, 3)


def test_an_observation_outside_its_support_is_named():
    with pm.Model():
        pm.Exponential("waits", pm.HalfNormal("rate"), observed=[1.0, -1.0])
        target = from_pymc()
    assert density(target) == -np.inf
    assert "of 'waits' is not finite" in target.explain(target.initial_position)


def test_counts_that_pymc_would_round_are_named():
    with pm.Model():
        pm.Poisson("counts", pm.HalfNormal("rate"), observed=pm.Data("k", [1.0, 2.5]))
        with pytest.raises(ValueError, match=r"'counts'.*outside"):
            from_pymc()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Normal("y", observed=Y), "no latent"),
        (lambda: pm.Poisson("k", pm.HalfNormal("rate")), r"discrete.*'k'.*Sum it out"),
        (
            lambda: pm.Normal(
                "y", pm.Normal("m"), observed=pm.Minibatch(Y, batch_size=2), total_size=3
            ),
            r"'y'.*Minibatch",
        ),
    ],
)
def test_models_that_cannot_be_sampled(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match=message):
        from_pymc(model)


def test_the_precision_is_pytensors_unless_one_is_given(float32_mode):
    def build():
        with pm.Model() as model:
            pm.VonMises("angle", 1.1, pm.HalfNormal("spread"))
        return model

    assert from_pymc(build(), dtype="float32").dtype == np.float32
    with pytensor.config.change_flags(floatX="float32"):
        assert from_pymc(build()).initial_position["spread_log__"].dtype == np.float32
    # A file in float32 runs the same target in the other mode.
    target = from_pymc(build())
    assert target.dtype == np.float64
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            value = at(target, at(target.draw_prior, jax.random.key(0)))
        assert np.isfinite(value)
        assert value.dtype == (np.float64 if is_double else np.float32)


def test_a_model_is_needed():
    with pytest.raises(ValueError, match="`model`"):
        from_pymc()


SETTINGS = """
import os, warnings, jax, numpy as np, pymc as pm
from makla_jax.interop.pymc.model import from_pymc
with pm.Model() as model:
    pm.Normal("y", 0.0, pm.HalfNormal("scale"), observed=[0.5, 1.0])
flags = os.environ.get("XLA_FLAGS")
assert from_pymc(model).dtype == np.float64
assert not jax.config.jax_enable_x64
warnings.simplefilter("error", UserWarning)
target = from_pymc(model)
value, gradient = jax.jit(jax.value_and_grad(target))(target.initial_position)
assert value.dtype == np.float32 and abs(gradient["scale_log__"] + 0.75) < 1e-5, gradient
assert not jax.config.jax_enable_x64 and os.environ.get("XLA_FLAGS") == flags
"""


@pytest.mark.slow
def test_global_settings_are_left_alone():
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-c", SETTINGS], check=True, env=environment)


def test_an_angle_has_a_proper_density_with_the_right_moments():
    with pm.Model():
        pm.VonMises("angle", 3.0, 2.0)
        target = from_pymc()
    line, spacing = np.linspace(-6, 6, 200, retstep=True)
    plane = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    both = jax.vmap(lambda position: (target(position), target.constrain(position)))
    logs, sites = at(both, {"angle_circular__": plane})
    weights = np.exp(logs) * spacing**2
    assert weights.sum() == pytest.approx(1, abs=1e-4)
    resultant = special.i1(2) / special.i0(2) * np.exp(3j)
    assert weights @ np.exp(1j * sites["angle"]) == pytest.approx(resultant, abs=1e-4)
    assert np.abs(sites["angle"]).max() <= np.pi


def test_labels_keep_their_types():
    coords = {"pair": pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]), "mixed": [1, "a"]}
    with pm.Model(coords=coords):
        pm.Normal("x", dims=("pair", "mixed"))
        assert from_pymc().coords == {"pair": [("a", 1), ("b", 2)], "mixed": [1, "a"]}
