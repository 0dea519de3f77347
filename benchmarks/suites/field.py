"""Hierarchical models as their authors wrote them, beside NumPyro's NUTS and nutpie."""

from benchmarks.harness import Case
from benchmarks.suites import runs
from benchmarks.tables import Chart, Values, geometric_mean, groups, median, table

SEEDS = 1
# As in `benchmarks.field`, which this process may not import, since that imports JAX.
PROBLEMS = (
    "eight_schools_centered",
    "radon_centered",
    "radon_noncentered",
    "pilots",
    "glmm_poisson",
    "irt_2pl",
    "lsat",
    "accel_gp",
)
LONG_TRAJECTORIES = ("pilots", "accel_gp")
SAMPLERS = ("makla", "numpyro", "nutpie")
# nutpie calls Python for each gradient, and that is no reason to leave it without a result.
TIME_CAPS = {"makla": 150, "numpyro": 150, "nutpie": 600}


def cases(quick: bool, seeds: int) -> list[Case]:
    """The longest runs come last, so that a run that is cut short has measured the most."""
    pairs = [(p, sampler) for p in PROBLEMS[: 1 if quick else None] for sampler in SAMPLERS]
    pairs.sort(key=lambda pair: (pair[1] == "nutpie", pair[0] in LONG_TRAJECTORIES))
    return [
        runs.case(problem, sampler, seed, quick, TIME_CAPS[sampler])
        for seed in range(1, seeds + 1)
        for problem, sampler in pairs
    ]


def tables(values: Values, problems: tuple[str, ...] = PROBLEMS) -> list[str]:
    rows = []
    for sampler in SAMPLERS:
        by_problem = [runs.of(values, problem, sampler) for problem in problems]
        finished = [seeds for seeds in by_problem if seeds]
        means = [
            geometric_mean(median(runs.column(seeds, field)) for seeds in by_problem)
            for field in ("seconds", "gradients")
        ]
        num_matching = sum(all(map(_matches, seeds)) for seeds in finished)
        num_bounded = sum(all(run.get("mixing_time") for run in seeds) for seeds in finished)
        bounds = num_bounded if sampler == "makla" else None
        rows.append([runs.NAMES[sampler], len(finished), num_matching, bounds, *means])
    header = ["Sampler", "Models finished", "Match", "Have a bound"]
    extra = {
        "Divergences": lambda seeds: median(runs.column(seeds, "num_divergent")),
        "Error in the shares": lambda seeds: max(runs.column(seeds, "error")),
        "Matches": lambda seeds: runs.how_often(list(map(_matches, seeds))),
    }
    return [
        table([*header, "Seconds, geometric mean", "Gradients, geometric mean"], rows),
        runs.cost_table(values, extra),
    ]


def chart(values: Values, suite: str = "field") -> Chart:
    ratios = {}
    for problem in groups(values):
        found = [runs.ratios(values, problem, "makla", p, runs.per_second) for p in SAMPLERS[1:]]
        if not all(map(_matches, runs.of(values, problem, "makla"))):
            # Wrong draws win nothing, however quickly they come.
            continue
        ratios[problem] = min((median(list(each.values())) for each in found if each), default=None)
    return Chart(
        f"{suite}: effective draws a second, MAKLA over the better NUTS, where ours match", ratios
    )


def _matches(run: runs.Run) -> bool:
    return run["excess"] <= 1
