"""What `audit` and `log_evidence` need of the adapters: every constant, and others' draws."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
import xarray
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import makla_jax as mj
from benchmarks import evidence
from makla_jax.base.pytrees import Layout
from tests.sampling.exact_runs import exact_result

F = np.float64
MASK = np.array([True, False])


def tfp_prior(distribution):
    return lambda: evidence.Case(mj.from_tfp(tfd.JointDistributionNamed({"x": distribution})), 0.0)


@pytest.mark.parametrize(
    "make",
    [
        evidence.simplex,
        evidence.angle,
        evidence.discrete,
        tfp_prior(tfd.Sample(tfd.Dirichlet(F([2, 3, 4])), 2)),
        tfp_prior(tfd.Masked(tfd.VonMises(F([0, 0]), F(2)), MASK)),
    ],
)
def test_a_density_has_every_constant(make):
    """By adaptive importance sampling, which shares nothing with the bridge."""
    target, exact = make()
    layout = Layout.of(target.initial_position)
    evaluate = jax.jit(jax.vmap(lambda flat: target(layout.unflatten(flat))))
    mean, covariance = np.zeros(layout.dimension), 2 * np.eye(layout.dimension)
    for seed in range(4):
        law = stats.multivariate_t(mean, covariance, 4, seed=seed)
        points = law.rvs(20_000).reshape(-1, layout.dimension)
        ratios = np.nan_to_num(evaluate(points) - law.logpdf(points), nan=-np.inf)
        weights = special.softmax(ratios)
        mean = weights @ points
        covariance = (points - mean).T * weights @ (points - mean)
    found = special.logsumexp(ratios, b=1 / 20_000) - (target.log_excess or float)()
    assert abs(found - exact) < 4 * np.linalg.norm(weights) < 0.1


def test_the_evidence_takes_off_a_front_ends_excess():
    target, _ = tfp_prior(tfd.Dirichlet(F([2, 3, 4])))()
    shares = np.random.default_rng(0).dirichlet([2, 3, 4], (32, 50))
    found = mj.log_evidence(0, exact_result(target, target.unconstrain({"x": shares})))
    assert abs(found.value) < 4 * found.standard_error < 0.1


def test_improper_priors_are_named():
    def model():
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("masked", dist.Normal().mask(False))
        numpyro.sample("y", dist.Normal().expand([2]), obs=np.ones(2), obs_mask=MASK)

    assert mj.from_numpyro(model).improper_priors == ("flat", "masked")
    with pm.Model():
        pm.Uniform("proper", 0, pm.HalfFlat("flat"))
        pm.Normal("cut", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        assert mj.from_pymc().improper_priors == ("flat", "cut")


@pytest.fixture(scope="module")
def angle_and_means():
    def model():
        numpyro.sample("angle", dist.VonMises(0.0, 2.0))
        with numpyro.plate("group", 2):
            numpyro.deterministic(
                "twice", 2 * numpyro.sample("mean", dist.Normal(np.array([0, 3.0])))
            )

    rng = np.random.default_rng(0)
    turn = rng.vonmises(0, 2, (128, 30))
    point = rng.lognormal(0, 0.25, (128, 30, 1)) * np.stack([np.cos(turn), np.sin(turn)], -1)
    positions = {"angle": point - [1, 0], "mean": rng.normal([0, 3], 1, (128, 30, 2))}
    result = exact_result(mj.from_numpyro(model), positions)
    object.__setattr__(result, "coords", {"group": ["a", "b"]})
    return model, result


def test_an_angles_radius_and_the_order_of_labels_do_not_count_against_draws(angle_and_means):
    rng, result = np.random.default_rng(1), angle_and_means[1]
    posterior = xarray.Dataset(
        {
            "angle": (("chain", "draw"), rng.vonmises(0, 2, (4, 500))),
            "mean": (("draw", "group", "chain"), rng.normal([[3], [0]], 1, (500, 2, 4))),
        },
        {"group": ["b", "a"]},
    )
    found = mj.audit(0, result, xarray.DataTree.from_dict({"posterior": posterior}))
    assert (found.distance_at_least, found.notes) == (0, ())
    swapped = mj.audit(0, result, posterior.assign_coords(group=["a", "b"]))
    assert swapped.sites["mean"] > 0.7


@pytest.mark.slow
def test_numpyros_mcmc_is_read(angle_and_means):
    def wrong_model():
        numpyro.sample("mean", dist.Normal(np.array([0, 2.0])).to_event())

    mcmc = MCMC(NUTS(wrong_model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    found = mj.audit(0, angle_and_means[1], mcmc)
    assert 0.2 < found.distance_at_least < 2 * stats.norm.cdf(0.5) - 1
    assert "mean[b]" in found.summary(show=False)
