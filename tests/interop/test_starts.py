"""Prior draws and `initial_values`, for NumPyro and TFP."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import makla_jax as mj
from makla_jax.targets.values import position_from_values
from tests.interop.helpers import at

F = np.float64


def numpyro_target(scale=3.0):
    def model(scale):
        top = numpyro.sample("top", dist.HalfNormal(scale))
        numpyro.sample("below", dist.Uniform(0.0, top))
        numpyro.sample("y", dist.Normal(top), obs=100.0)

    return mj.from_numpyro(model, scale)


def tfp_target():
    parts = {
        "top": tfd.HalfNormal(F(3)),
        "below": lambda top: tfd.Uniform(F(0), top),
        "y": lambda top: tfd.Normal(top, F(1)),
    }
    return mj.from_tfp(tfd.JointDistributionNamed(parts), y=100.0)


@pytest.mark.parametrize("make", [numpyro_target, tfp_target])
def test_the_density_is_the_log_prior_plus_the_log_likelihood(make):
    target, position = make(), {"top": F(0.7), "below": F(-0.4)}
    rest = target.logdensity_fn(position) - target.log_prior(position)
    assert rest == pytest.approx(
        stats.norm.logpdf(100, target.constrain(position)["top"]), abs=1e-9
    )


def prior_sites(target, count=2000):
    keys = jax.random.split(jax.random.key(0), count)
    return at(jax.vmap(lambda key: target.constrain(target.draw_prior(key))), keys)


both = pytest.mark.parametrize("make", [numpyro_target, tfp_target])


@both
def test_prior_draws_follow_the_prior_and_ignore_the_data(make):
    sites = prior_sites(make())
    assert stats.kstest(sites["top"], stats.halfnorm(scale=3).cdf).pvalue > 1e-3
    assert stats.kstest(sites["below"] / sites["top"], "uniform").pvalue > 1e-3


def test_the_prior_of_new_data_is_the_same_program():
    def program(scale):
        prior = numpyro_target(scale).draw_prior
        return str(jax.make_jaxpr(lambda fn, key: fn(key))(prior, jax.random.key(0)))

    assert program(1.0) == program(2.0)


def test_improper_priors_are_scattered_and_scans_are_drawn():
    def model():
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.positive, (), ()))
        scan(lambda x, _: (numpyro.sample("x", dist.Normal(x)), None), 0.0, None, length=4)

    target = mj.from_numpyro(model)
    sites = prior_sites(target)
    assert stats.kstest(np.log(sites["flat"]), stats.uniform(-2, 4).cdf).pvalue > 1e-3
    assert stats.kstest(sites["x"][:, -1], stats.norm(scale=2).cdf).pvalue > 1e-3
    np.testing.assert_allclose(target.unconstrain({"x": [1, 2, 3, 4]})["x"], [1, 2, 3, 4])


@both
@pytest.mark.parametrize("values", [{"top": 3}, {"top": 8.0, "below": 5.0}, {"below": 5.0}])
def test_values_come_back_from_their_position(make, values):
    target = make()
    position = target.unconstrain(values)
    sites = at(target.constrain, position)
    assert {name: sites[name] for name in values} == pytest.approx(values)
    assert "below" in values or position["below"] == 0


@both
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"top": -1.0}, "'top' outside"),
        ({"top": 0.0}, "'top' outside"),
        ({"top": 2.0, "below": 5.0}, "puts 'below' outside"),
        ({"top": [1.0, 2.0]}, r"'top' the shape \(2,\).*\(\)"),
        ({"top": np.nan}, "'top' finite"),
        ({"top": "big"}, "'top' finite"),
        ({"y": 1.0}, "names 'y'.*'top'"),
        ([1.0], "dict"),
    ],
)
def test_unusable_values_name_their_site(make, values, message):
    with pytest.raises(ValueError, match=message):
        position_from_values(make(), values)


@both
def test_a_batch_comes_back_from_its_positions(make):
    target, rng = make(), np.random.default_rng(0)
    top = rng.uniform(1, 9, (2, 5))
    values = {"top": top, "below": top * rng.uniform(size=(2, 5))}
    constrain = jax.vmap(jax.vmap(target.constrain))
    for given in (values, {"below": values["below"]}, {**values, "top": 10.0}):
        sites = at(constrain, target.unconstrain(given))
        for name, value in given.items():
            np.testing.assert_allclose(sites[name], np.broadcast_to(value, (2, 5)))
    assert target.unconstrain({**values, "derived": top}).keys() == values.keys()
    with pytest.raises(ValueError, match="names 'blow'"):
        target.unconstrain({"top": top, "blow": top})
    with pytest.raises(ValueError, match="same leading axes"):
        target.unconstrain({**values, "top": top[0]})
    values["below"][1, 2] = 20
    with pytest.raises(ValueError, match="1 of the draws put 'below' outside"):
        target.unconstrain(values)


@pytest.mark.parametrize("library", ["numpyro", "tfp"])
def test_simplexes_matrices_and_angles(library):
    def model():
        numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("matrix", dist.LKJ(2))
        numpyro.sample("angle", dist.VonMises(0.0, 1.0))

    parts = {
        "weights": tfd.Dirichlet(np.ones(3)),
        "matrix": tfd.LKJ(2, F(1)),
        "angle": tfd.VonMises(F(0), F(1)),
    }
    is_tfp = library == "tfp"
    target = mj.from_tfp(tfd.JointDistributionNamed(parts)) if is_tfp else mj.from_numpyro(model)
    values = {"weights": [0.2, 0.3, 0.5], "matrix": [[1, -0.4], [-0.4, 1]], "angle": 4.0}
    sites = at(target.constrain, target.unconstrain(values))
    for name, value in {**values, "angle": 4 - 2 * np.pi}.items():
        np.testing.assert_allclose(sites[name], value)
    with pytest.raises(ValueError, match="puts 'matrix', 'weights' outside"):
        target.unconstrain({**values, "weights": [0.2, 0.3, 0.1], "matrix": [[2, 0], [0, 1]]})
    drawn = jax.eval_shape(lambda key: target.draw_prior(key), jax.random.key(0))
    assert jax.tree.map(np.shape, drawn) == jax.tree.map(np.shape, target.initial_position)
