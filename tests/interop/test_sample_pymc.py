"""An analysis runs unchanged when `sample_pymc` takes the place of `pm.sample` or `model.fit`."""

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import makla_jax as mj
from makla_jax.interop.pymc import sampling
from tests.interop.helpers import result_at

pytestmark = pytest.mark.usefixtures("float32_mode")

RNG = np.random.default_rng(0)
GROUPS = list("abcdef")
INDEX, X = np.arange(60) % 6, RNG.normal(2, 1, 60)
COUNTS = RNG.poisson(np.exp(0.5 + 0.4 * X + RNG.normal(0, 0.5, 6)[INDEX]))
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def check_as_arviz_would(data, names, path):
    table = az.summary(data, var_names=names, round_to="none")
    assert table["r_hat"].astype(float).max() < 1.01
    assert table["ess_bulk"].astype(float).min() > 400
    if hasattr(az, "diagnose"):
        assert not az.diagnose(data, show_diagnostics=False)
    az.plot_trace(data, var_names=names[:1])
    plt.close("all")
    loo = az.loo(data)
    assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
    data.to_netcdf(path)
    again = az.from_netcdf(path)
    assert again.posterior[names[0]].equals(data.posterior[names[0]])
    assert again.attrs["mixing_time"] == data.attrs["mixing_time"]
    return again


@pytest.mark.slow
def test_a_pymc_analysis(tmp_path):
    with pm.Model(coords={"group": GROUPS, "row": np.arange(60)}) as model:
        x, index = pm.Data("x", X, dims="row"), pm.Data("index", INDEX, dims="row")
        spread = pm.Gamma("spread", 4, 8)
        effect = pm.Deterministic("effect", spread * pm.Normal("z", dims="group"), dims="group")
        rate = pm.math.exp(pm.Normal("base") + pm.Normal("slope") * x + effect[index])
        pm.Poisson("count", rate, observed=COUNTS, dims="row")
        with pytest.warns(UserWarning, match="ignores `tune`, `target_accept`"):
            data = mj.sample_pymc(
                500,
                tune=1000,
                target_accept=0.9,
                random_seed=1,
                idata_kwargs={"log_likelihood": True},
            )
    assert not jax.enable_x64.value
    assert data.posterior["effect"].shape == (4, 500, 6)
    assert data.posterior["effect"].dtype == np.float64
    assert list(data.posterior["group"]) == GROUPS
    draws = data.posterior
    rates = np.exp(draws["base"] + draws["slope"] * X[7] + draws["effect"][..., INDEX[7]])
    expected = stats.poisson.logpmf(COUNTS[7], rates)
    np.testing.assert_allclose(data.log_likelihood["count"][..., 7], expected, rtol=1e-9)

    again = check_as_arviz_would(data, ["slope", "spread", "effect"], tmp_path / "fit.nc")
    with model:
        pm.set_data({"x": [3.0], "index": [2]}, coords={"row": [60]})
        new = pm.sample_posterior_predictive(again, predictions=True, random_seed=0, **QUICK)
    mean = float(np.exp(draws["base"] + 3 * draws["slope"] + draws["effect"][..., 2]).mean())
    assert float(new.predictions["count"].mean()) == pytest.approx(
        mean, abs=4 * (mean / 2000) ** 0.5
    )


@pytest.mark.slow
def test_a_bambi_analysis(tmp_path):
    bambi = pytest.importorskip("bambi")
    table = pd.DataFrame({"count": COUNTS, "x": X, "group": np.array(GROUPS)[INDEX]})
    priors = {"1|group": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Gamma", alpha=4, beta=8))}
    model = bambi.Model("count ~ x + (1|group)", table, family="poisson", priors=priors)
    data = mj.sample_pymc(
        model=model,
        draws=500,
        random_seed=1,
        omit_offsets=False,
        include_response_params=True,
        idata_kwargs={"log_likelihood": True},
    )
    assert data.posterior["1|group_offset"].shape == (4, 500, 6)
    # Bambi computes `mu` from the reported intercept, and we the likelihood from the centred one.
    expected = stats.poisson.logpmf(COUNTS, data.posterior["mu"])
    np.testing.assert_allclose(data.log_likelihood["count"], expected, rtol=1e-9)
    again = check_as_arviz_would(data, ["Intercept", "x", "1|group"], tmp_path / "fit.nc")
    model.predict(again, kind="response", data=table[:3])
    assert again.posterior_predictive["count"].shape == (4, 500, 3)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        scale = pm.LogNormal("scale")
        mean = pm.Normal("mean")
        pm.Deterministic("twice", 2 * mean)
        pm.Normal("y", mean, observed=[2.0])
        pm.LogNormal("z", pm.math.log(scale), observed=[1.0])
    return model


@pytest.mark.slow
def test_more_draws_than_a_default_run_and_several_starts(model):
    data = mj.sample_pymc(
        7001,
        chains=3,
        model=model,
        random_seed=np.random.default_rng(0),
        initvals=[{"mean": -1.0}, None, {"scale_log__": 1.0}],
        var_names=["mean", "scale"],
        idata_kwargs={"log_likelihood": ["y"], "include_transformed": True},
        num_draws=20,
        progressbar=False,
    )
    assert set(data.posterior) == {"mean", "scale", "scale_log__"}
    assert list(data.log_likelihood) == ["y"]
    for name, centre in {"mean": 1, "scale_log__": 0}.items():
        draws = data.posterior[name].values
        assert draws.shape == (3, 7001)
        assert draws.mean() == pytest.approx(centre, abs=4 * np.sqrt(0.5 / az.ess(draws)))


@pytest.fixture
def calls(monkeypatch):
    """The arguments that reach `sample`, which returns made-up draws."""
    seen = []

    def record(rng_key, target, **options):
        seen.append({"rng_key": rng_key, "target": target, **options})
        return result_at(
            target, {name: RNG.normal(size=(8, 4)) for name in target.initial_position}
        )

    record.__signature__ = sampling.inspect.signature(sampling.sample)
    monkeypatch.setattr(sampling, "sample", record)
    return seen


def test_pymcs_arguments_reach_the_sampler(model, calls):
    initvals = {model["mean"]: 0.5, "scale_log__": 1.0, "twice": 1.0}
    data = mj.sample_pymc(5, 2, 3, model, initvals=initvals, epsilon=0.1, tune=5, quiet=True)
    assert data.posterior["twice"].shape == (2, 5)
    mj.sample_pymc(5, 2, 3, model)
    mj.sample_pymc(5, 2, model=model, dtype="float32")
    first, same, unseeded = calls
    assert first["initial_values"] == pytest.approx({"mean": 0.5, "scale": np.e})
    assert (first["epsilon"], first["progress"]) == (0.1, False)
    assert first["rng_key"] == same["rng_key"] != unseeded["rng_key"]
    assert (first["target"].dtype, unseeded["target"].dtype) == (np.float64, np.float32)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"drawz": 5}, TypeError, "no 'drawz'"),
        ({"chains": 0}, ValueError, "`chains`"),
        ({"random_seed": "a"}, ValueError, "`random_seed`"),
        ({"initvals": 3.0}, ValueError, "`initvals`"),
        ({"var_names": ["men"]}, ValueError, "men"),
        ({"return_inferencedata": False}, ValueError, "MultiTrace"),
    ],
)
def test_bad_arguments_are_named(model, arguments, error, message):
    with pytest.raises(error, match=message):
        mj.sample_pymc(model=model, **arguments)


def test_a_model_is_needed_in_its_place(model):
    with pytest.raises(ValueError, match="`model=model`"):
        mj.sample_pymc(model)
    with pytest.raises(ValueError, match="`with model:`"):
        mj.sample_pymc()
