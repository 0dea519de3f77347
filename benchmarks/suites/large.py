"""Time series, a map and large hierarchies, beside NumPyro's NUTS and nutpie."""

from benchmarks.harness import Case
from benchmarks.suites import field, runs
from benchmarks.tables import Chart, Values

SEEDS = 1
# As in `benchmarks.large`, which this process may not import, since that imports JAX.
PROBLEMS = (
    "volatility",
    "drifting_counts",
    "radon_all",
    "capture_recapture",
    "bym2",
    "prophet",
    "accel_splines",
)
TIME_CAP = 600
SETTINGS = {"makla": {"max_steps": 2000}}


def cases(quick: bool, seeds: int) -> list[Case]:
    """nutpie comes last, so that a run that is cut short has measured the most."""
    return [
        runs.case(problem, sampler, seed, quick, TIME_CAP, **SETTINGS.get(sampler, {}))
        for seed in range(1, seeds + 1)
        for sampler in field.SAMPLERS
        for problem in (PROBLEMS[2:3] if quick else PROBLEMS)
    ]


def tables(values: Values) -> list[str]:
    return field.tables(values, PROBLEMS)


def chart(values: Values) -> Chart:
    return field.chart(values, "large")
