"""Round trips, downloads, padding and memory on an accelerator's path. Nothing is timed."""

from benchmarks.harness import Case
from benchmarks.tables import Chart, Values, table, variants

SEEDS = 1
# Chains, dimensions and rows of data.
SIZES = {"small": (65_536, 3, 5), "wide": (320, 20_000, 5), "data-heavy": (320, 20, 100_000)}


def cases(quick: bool, seeds: int) -> list[Case]:
    """The counts hardly depend on the seed, so `seeds` is unused."""
    calls = [("normal", 256), ("normal", 4096), ("logistic", 256)][: 1 if quick else None]
    found = [
        Case(
            f"call/{problem}_{count}",
            "traffic.default_call",
            {"problem": problem, "dimension": 10 if quick else 100, "seed": 1, "num_chains": count},
            cpu_devices=8,
            time_cap=200,
        )
        for problem, count in calls
    ]
    for name, size in list(SIZES.items())[: 1 if quick else None]:
        options = dict(zip(("num_chains", "dimension", "num_rows"), size, strict=True))
        found.append(Case(f"memory/{name}", "traffic.memory", options))
    return found


def tables(values: Values) -> list[str]:
    calls = [
        [each[field] for field in ("problem", "num_chains", "round_trips", "downloads_over_result")]
        + [f"{each['padding']:.1%}", f"{each['waiting']:.1%}", each["largest_imbalance"]]
        for each in variants(values, "call").values()
    ]
    fields = ("num_chains", "dimension", "num_rows", "estimated_mb", "measured_mb")
    memory = [[name, *map(each.get, fields)] for name, each in variants(values, "memory").items()]
    counts = ["Round trips", "Downloads / result", "Padding", "Waiting", "Imbalance"]
    return [
        table(["Target", "Chains", *counts], calls),
        table(["Model", "Chains", "d", "Rows", "Estimate (MB)", "Measured (MB)"], memory),
    ]


def chart(values: Values) -> Chart:
    """No peer is measured, so there is nothing to draw."""
    return Chart("traffic", {})
