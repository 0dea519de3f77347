"""Hard targets: the draws match the truth and have a bound, or a warning says otherwise."""

from typing import NamedTuple

from benchmarks.harness import Case
from benchmarks.suites import runs
from benchmarks.tables import Chart, Values, table

SEEDS = 1


class Setting(NamedTuple):
    """`tolerance` is for the worst mean, in sds, and the worst sd."""

    x64: bool = False
    max_steps: int = 10_000
    tolerance: tuple[float, float] = (0.06, 0.08)


# The worst of hundreds of coordinates is further out by chance alone.
WIDE = (0.1, 0.1)
SETTINGS = {
    "banana": Setting(),
    "funnel": Setting(),
    "centred_eight_schools": Setting(x64=True),
    "gp_pois_regr": Setting(x64=True),
    "ill_conditioned_gaussian": Setting(tolerance=WIDE),
    "item_response": Setting(max_steps=1000, tolerance=WIDE),
    "stochastic_volatility": Setting(max_steps=1000, tolerance=WIDE),
}


def cases(quick: bool, seeds: int) -> list[Case]:
    return [
        runs.case(problem, "makla", seed, quick, 450, each.x64, max_steps=each.max_steps)
        for seed in range(1, seeds + 1)
        for problem, each in list(SETTINGS.items())[: 1 if quick else None]
    ]


def outcome(run: runs.Run) -> str:
    """What a user of this run of `sample` would have been told, and whether it was right."""
    said = "a warning" if run["warnings"] else "no warning"
    if not runs.is_accurate(run, *SETTINGS[run["problem"]].tolerance):
        return f"off, with {said}" if run["warnings"] else "**off, with no warning**"
    return f"matches, with {'no' if run['mixing_time'] is None else 'a'} bound and {said}"


def tables(values: Values) -> list[str]:
    fields = ("gradients", "ess", "mean_error", "sd_ratio")
    rows = [
        [run["problem"], run["seed"], outcome(run), runs.bound([run]), *map(run.get, fields)]
        for run in values.values()
    ]
    header = ["Target", "Seed", "Outcome", "Mixing time", "Gradients", "ESS"]
    warnings = dict.fromkeys(
        f"- `{run['problem']}`: {text}" for run in values.values() for text in run["warnings"]
    )
    return [
        table([*header, "Worst mean error (sd)", "Worst sd ratio"], rows),
        "\n".join(["The warnings:\n", *warnings]) if warnings else "",
    ]


def chart(values: Values) -> Chart:
    return Chart("gym: there is no peer", {})
