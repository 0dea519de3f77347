"""The benchmark harness, by what it writes and never by how long anything takes."""

import json
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.signal
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

from benchmarks import data, field, gym, harness, large, posteriors, report
from benchmarks.__main__ import main
from benchmarks.measures import makla, nuts, problems, timing
from benchmarks.problem import compare_moments
from benchmarks.suites import SUITES

pytestmark = pytest.mark.slow


def store(folder, suite, values, is_quick=False):
    environment = {"hardware": "an abacus", "versions": "jax 1"}
    common = {"status": "ok", "options": {}, "is_quick": is_quick, "environment": environment}
    common |= {"format": harness.FORMAT, "turn": 1}
    records = {name: common | {"values": each} for name, each in values.items()}
    harness.write_records(folder, suite, records)
    return records


def whole_run(seed=1, **changes):
    costs = {"seconds": 10.0, "compile_seconds": 4.0, "gradients": 3000, "sampling_gradients": 2000}
    return {"seed": seed, "ess": 4000.0, "mean_error": 0.01, "sd_ratio": 1.0} | costs | changes


def test_a_quick_run_without_data_says_what_it_left_out(tmp_path, monkeypatch):
    monkeypatch.setenv("MAKLA_DATA", str(tmp_path / "absent"))
    command = [sys.executable, "-m", "benchmarks", "steps", "--quick", "--time-cap", "600"]
    command += ["--output", str(tmp_path), "--only", "makla", "normal_10/ghmc", "normal_10/floor"]
    subprocess.run(command, cwd=data.CHECKOUT, check=True)

    records = json.loads((tmp_path / "steps.json").read_text())
    assert records.pop("german_credit/makla/1")["status"] == "left out"
    assert [record["status"] for record in records.values()] == ["ok"] * 3
    text = (tmp_path / "benchmarks.md").read_text()
    assert "| normal_10 | 64 |" in text
    assert "Left out (it needs the data folder (MAKLA_DATA)): `german_credit/makla/1`" in text
    assert f"jax {jax.__version__}" in text
    assert (tmp_path / "benchmarks.png").read_bytes().startswith(b"\x89PNG")


def test_counting_the_warm_up_leaves_numpyros_draws_as_they_are():
    problem = problems.load("logistic_product_3")
    with timing.timed() as times:
        draws, stats = nuts.run(problem, 1, 200, 500)
    kernel = NUTS(potential_fn=lambda x: -problem.target(x))
    settings = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    if jax.local_device_count() >= 4:
        settings["chain_method"] = "parallel"
    plain = MCMC(kernel, num_warmup=200, num_samples=500, **settings)
    starts = problems.scattered_starts(problem.target.initial_position, 4, 1)
    plain.run(jax.random.key(1), init_params=starts)
    np.testing.assert_allclose(draws["x"], plain.get_samples(True), atol=1e-3)
    assert stats["num_steps"].shape == (4, 700)
    assert 0 < times["compile_seconds"] < times["seconds"]


def test_our_run_is_judged_against_the_truth():
    run = makla.sample("logistic_product_3", 1)
    assert run["mean_error"] < 5 / run["ess"] ** 0.5 < 0.1
    # The logistic law's kurtosis is 4.2, which gives the standard error of an sd.
    assert abs(run["sd_ratio"] - 1) < 5 * (0.8 / run["ess"]) ** 0.5
    assert run["gradients"] > run["sampling_gradients"] > 0


def test_compilations_that_overlap_count_once():
    assert timing.length_of_union([(5, 6), (0, 3), (1, 2), (2.5, 4)]) == 5


def test_a_failure_or_a_time_cap_does_not_stop_the_rest(tmp_path, monkeypatch):
    cases = [
        harness.Case("a/broken", "steps.absent", {}, time_cap=600),
        harness.Case("a/slow", "steps.makla", {}, time_cap=1e-3),
    ]
    monkeypatch.setattr(SUITES["steps"], "cases", lambda quick, seeds: cases)
    assert main(["steps", "--output", str(tmp_path)]) == 1
    assert main(["steps", "--output", str(tmp_path), "--only", "slow"]) == 0
    broken, slow = harness.read_records(tmp_path, "steps").values()
    assert (broken["status"], slow["status"]) == ("failed", "timed out")
    assert "no attribute 'absent'" in broken["reason"]


def test_fewer_seeds_keep_the_other_records_and_suites_share_a_case(tmp_path, monkeypatch):
    names = []

    def refuse(case, time_cap):
        names.append(case.name)
        return {"format": harness.FORMAT, "turn": case.turn, "status": "failed", "reason": "none"}

    monkeypatch.setattr(harness, "run_case", refuse)
    for seeds in ("2", "1"):
        main(
            [
                "default",
                "field",
                "--only",
                "irt_2pl/makla",
                "--seeds",
                seeds,
                f"--output={tmp_path}",
            ]
        )
    assert names == ["irt_2pl/makla/1", "irt_2pl/makla/2", "irt_2pl/makla/1"]
    assert list(harness.read_records(tmp_path, "field")) == names[:2]
    assert SUITES["field"].PROBLEMS == field.NAMES
    assert SUITES["large"].PROBLEMS == large.NAMES


@pytest.mark.parametrize(
    "arguments", [["stpes"], ["steps", "--only", "kidiq"], ["--time-cap=0"], ["--seeds=0"]]
)
def test_bad_arguments_are_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert arguments[-1].partition("=")[0] in capsys.readouterr().err.splitlines()[-1]


def test_ratios_show_losses_and_a_mean_needs_all_its_cases(tmp_path):
    values = {}
    for problem in SUITES["default"].PROBLEMS:
        for seed, seconds in enumerate((5.0, 2.5, 20.0), 1):
            values[f"{problem}/makla/{seed}"] = whole_run(seed, mixing_time=9)
            values[f"{problem}/numpyro/{seed}"] = whole_run(seed, seconds=seconds, ess=500.0)
    text = report.section("default", store(tmp_path, "default", values))
    assert "| Geometric mean | **0.5 (0.25 to 2) (lost)** | 4 (2 to 16) |" in text
    del values["garch/makla/2"]
    values["garch/makla/1"] |= {"mixing_time": None, "mean_error": 0.5}
    text = report.section("default", store(tmp_path, "default", values))
    assert "| Geometric mean | 1.25 (0.5 to 2) | 10 (4 to 16) |" in text
    assert "| **1 of 2** | 9, **no bound in 1 of 2** |" in text


def test_every_sampler_is_charged_for_the_same_job(tmp_path):
    values = {
        "toy/makla/1": whole_run(ess=8000.0, mixing_time=9, phase_seconds={"compile": 2.0}),
        "toy/meads/1": whole_run(ess=8000.0),
        "toy/chees/1": whole_run(ess=1000.0),
        "toy/laps/1": whole_run(sd_ratio=0.8),
    }
    text = report.section("ensembles", store(tmp_path, "ensembles", values))
    assert "| MAKLA | 1 of 1 | 2 | 8 | – | 3,000 | – |" in text
    assert "| MEADS | 1 of 1 | 4 | 4 | **0.5 (lost)** | 2,000 | **0.667 (lost)** |" in text
    assert "| ChEES | 1 of 1 | 4 | 18 | 2.25 | 9,000 | 3 |" in text
    assert "| LAPS | 0 of 1 | 4 | – | – | – | – |" in text


def test_wrong_draws_with_no_warning_stand_out():
    run = whole_run(problem="funnel", mixing_time=9, warnings=[])
    assert SUITES["gym"].outcome(run) == "matches, with a bound and no warning"
    for error in (0.2, float("nan")):
        assert SUITES["gym"].outcome(run | {"mean_error": error}) == "**off, with no warning**"


def test_the_docs_are_filled_from_full_runs_only(tmp_path):
    (docs := tmp_path / "docs").mkdir()
    page = shutil.copy(data.CHECKOUT / "docs" / "benchmarks.md", docs / "benchmarks.md")
    assert all(f"<!-- begin {suite} -->" in page.read_text() for suite in SUITES)
    rates = {"makla": (6e3, 2e3, 9e3), "ghmc": (2e3, 4e3, 1e3), "ghmc_split": (3e3, 3e3, 3e3)}
    values = {
        f"toy/{name}/{turn}": {"steps_per_second": rate, "num_chains": 8}
        for name in rates
        for turn, rate in enumerate(rates[name], 1)
    }
    store(tmp_path, "steps", values, is_quick=True)
    with pytest.raises(ValueError, match="--quick"):
        report.write_docs(tmp_path, docs, list(SUITES))
    store(tmp_path, "steps", values)
    for _ in range(2):
        assert report.write_docs(tmp_path, docs, list(SUITES)) == ["steps"]
    assert page.read_text().count("| toy | 8 | 6 | 2 | 3 | – | 2 | 0.5 to 3 |") == 1
    assert (docs / "images" / "benchmarks.png").is_file()


@pytest.mark.parametrize(("num_chains", "num_draws"), [(8, 20_000), (4096, 200)])
def test_effective_sizes_and_errors_match_those_of_an_autoregression(num_chains, num_draws):
    noise = np.random.default_rng(0).standard_normal((num_chains, 100 + num_draws))
    x = scipy.signal.lfilter([0.75**0.5], [1, 0.5], noise)[:, 100:]
    # The lag-one correlation is -1/2 for x and 1/4 for its centred square.
    sizes = problems.effective_sizes({"x": x + 100})
    assert sizes["ess_means"] == pytest.approx(3 * x.size, rel=0.1)
    assert sizes["ess"] == sizes["ess_squares"] == pytest.approx(0.6 * x.size, rel=0.1)
    errors = compare_moments({"x": (1.0, 2.0)}, {"x": x})
    assert errors == pytest.approx((0.5, 0.5), abs=0.005)


@pytest.mark.parametrize(
    ("name", "original"),
    [
        ("item_response", "SyntheticItemResponseTheory"),
        ("stochastic_volatility", "VectorizedStochasticVolatilityLogSP500"),
    ],
)
def test_the_cheaper_densities_are_the_gyms_own(name, original):
    ours = gym.load(name).target
    theirs = gym.as_target(getattr(gym.gym_targets(), original)(), dict)
    rng = np.random.default_rng(0)
    points = jax.tree.map(
        lambda leaf: rng.standard_normal((6, *leaf.shape), np.float32), ours.initial_position
    )
    if name == "stochastic_volatility":
        # From a negative persistence to one whose memory spans the series.
        points["persistence_of_volatility"] = np.linspace(-2, 7, 6, dtype=np.float32)
        points["white_noise_shock_scale"] -= 3
    gaps = np.subtract(*(jax.jit(jax.vmap(each.logdensity_fn))(points) for each in (ours, theirs)))
    assert np.ptp(gaps) < 0.05


def test_numpyro_constrains_garch_with_each_draws_own_bound():
    model = initialize_model(jax.random.key(0), posteriors.garch, model_args=(np.ones(3), 1.0))
    position = {"mu": 0.0, "alpha0": 0.0, "alpha1": np.log(9.0), "beta1": 0.0}
    assert model.postprocess_fn(position)["beta1"] == pytest.approx(0.05)
