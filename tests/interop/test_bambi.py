"""Bambi's models, reported as `model.fit()` reports them."""

from importlib.metadata import version

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from packaging.version import Version
from scipy import stats

import makla_jax as mj
from makla_jax.targets.values import position_from_values
from tests.interop.helpers import at, result_at

bmb = pytest.importorskip("bambi")

RNG = np.random.default_rng(0)
X = np.linspace(8, 16, 24)
DATA = pd.DataFrame(
    {
        "x": X,
        "y": 4 + 2 * X + RNG.normal(size=24),
        "group": list("abc") * 8,
        "kind": list("ppqqrrss") * 3,
        "choice": RNG.choice(list("uvw"), 24),
    }
)


def aliased():
    model = bmb.Model(bmb.Formula("y ~ x + kind", "sigma ~ x"), DATA)
    model.set_alias({"mu": {"Intercept": "a", "x": "b"}, "sigma": {"x": "c"}})
    return model


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: bmb.Model("y ~ x + (x|group)", DATA), id="groups"),
        *(
            pytest.param(build, id=name, marks=pytest.mark.slow)
            for name, build in {
                "levels": lambda: bmb.Model(
                    "choice ~ x + kind + (1|group)", DATA, family="categorical"
                ),
                "aliases": aliased,
                "uncentred": lambda: bmb.Model("y ~ x", DATA, center_predictors=False),
            }.items()
        ),
    ],
)
def test_bambi_finds_the_likelihood_that_was_sampled(build):
    """Bambi computes it from our draws and the raw predictors, and we from the centred model."""
    model = build()
    is_mismatched = Version(version("bambi")) < Version("0.17") and (
        Version(version("formulae")) >= Version("0.6")
    )
    if is_mismatched and "|" in model.formula.main:
        pytest.skip("This Bambi cannot predict groups with this formulae. Install the bambi extra.")
    target = mj.from_bambi(model)
    positions = {
        name: x + 0.1 * RNG.normal(size=(2, 3, *x.shape))
        for name, x in target.initial_position.items()
    }
    data = result_at(target, positions).to_arviz(log_likelihood=True)
    assert data.posterior.attrs["modeling_interface"] == "bambi"
    assert not [name for name in data.posterior if name in ("mu", "p") or "offset" in name]
    ((name, ours),) = data.log_likelihood.data_vars.items()
    theirs = model.compute_log_likelihood(data, inplace=False).log_likelihood[name]
    assert ours.dims == theirs.dims
    np.testing.assert_allclose(ours, theirs)
    model.predict(data, kind="response", data=DATA[:5])
    assert data.posterior_predictive[name].shape == (2, 3, 5)


def test_a_start_is_in_the_terms_of_the_draws():
    target = mj.from_bambi(bmb.Model("y ~ x", DATA))
    position = target.unconstrain({"Intercept": 4.0, "x": 2.0})
    assert position["Intercept"] == pytest.approx(28)
    assert at(target.constrain, position)["Intercept"] == pytest.approx(4)
    with pytest.raises(ValueError, match="'Intercept' the shape"):
        position_from_values(target, {"Intercept": [4.0, 4.0]})
    batch = target.unconstrain({"Intercept": [[1.0, 4.0]], "x": [[0.0, 2.0]]})
    assert batch["Intercept"][0] == pytest.approx([1.0, 28.0])


@pytest.mark.parametrize("change", ["version", "backend", "intercept"])
def test_an_unknown_bambi_is_refused(monkeypatch, change):
    model = bmb.Model("y ~ x", DATA)
    model.build()
    if change == "version":
        monkeypatch.setattr(bmb, "__version__", "0.22.0.dev1")
    elif change == "backend":
        monkeypatch.delattr(type(model.backend), "distributional_components")
    else:
        model.backend.model["Intercept"].name = "Intercept_centered"
    with pytest.raises(ValueError, match=r"does not know how this Bambi.*pip install"):
        mj.from_bambi(model)


def test_a_bambi_model_is_needed():
    with pytest.raises(ValueError, match=r"bambi\.Model.*from_pymc"):
        mj.from_bambi("y ~ x")


def test_from_pymc_warns_of_bambis_centring():
    model = bmb.Model("y ~ x", DATA)
    model.build()
    with pytest.warns(UserWarning, match="centred predictors.*from_bambi"):
        mj.from_pymc(model.backend.model)


@pytest.mark.slow
def test_a_fit_has_the_exact_intercept_and_predictions():
    priors = {"Intercept": bmb.Prior("Flat"), "x": bmb.Prior("Flat"), "sigma": 1.0}
    model = bmb.Model("y ~ x", DATA, priors=priors)
    data = mj.sample(jax.random.key(0), mj.from_bambi(model), progress=False).to_arviz()
    model.predict(data, data=pd.DataFrame({"x": [20.0]}))
    design = np.stack([np.ones(24), X], 1)
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ DATA.y
    for name, row in {"Intercept": [1, 0], "x": [0, 1], "mu": [1, 20]}.items():
        exact = stats.norm(row @ mean, np.sqrt(row @ covariance @ row))
        draws = data.posterior[name].values.squeeze()
        error = exact.std() / np.sqrt(az.ess(draws))
        assert abs(draws.mean() - exact.mean()) < 4 * error
        assert abs(draws.std() - exact.std()) < 6 * error
