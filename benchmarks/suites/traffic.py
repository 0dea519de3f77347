"""Round trips, downloads, padding and memory on an accelerator's path. Nothing is timed."""

from benchmarks.harness import Case
from benchmarks.tables import Chart, Values, table, variants

SEEDS = 1
# Targets, dimensions and chains.
CALLS = (
    ("normal", 100, 256),
    ("normal", 100, 4096),
    ("logistic", 100, 256),
    ("two_modes", 5, 256),
    ("centred_schools", 10, 256),
    ("funnel", 101, 256),
)
# Chains, dimensions and rows of data.
SIZES = {"small": (65_536, 3, 5), "wide": (320, 20_000, 5), "data-heavy": (320, 20, 100_000)}


def cases(quick: bool, seeds: int) -> list[Case]:
    """The counts hardly depend on the seed, so `seeds` is unused."""
    found = [
        Case(
            f"call/{problem}_{count}",
            "traffic.default_call",
            {"problem": problem, "dimension": 10 if quick else size, "seed": 1, "num_chains": count}
            | {"counts_lanes": problem in ("normal", "logistic")},
            cpu_devices=8,
            time_cap=300,
        )
        for problem, size, count in CALLS[: 1 if quick else None]
    ]
    for name, size in list(SIZES.items())[: 1 if quick else None]:
        options = dict(zip(("num_chains", "dimension", "num_rows"), size, strict=True))
        found.append(Case(f"memory/{name}", "traffic.memory", options))
    return found


def tables(values: Values) -> list[str]:
    calls = [
        [each[field] for field in ("problem", "dimension", "num_chains", "round_trips")]
        + [each["downloads_over_result"], len(each["compiled_again"])]
        + [f"{each[name]:.1%}" if name in each else None for name in ("padding", "waiting")]
        + [each.get("largest_imbalance")]
        for each in variants(values, "call").values()
    ]
    fields = ("num_chains", "dimension", "num_rows", "estimated_mb", "measured_mb")
    memory = [[name, *map(each.get, fields)] for name, each in variants(values, "memory").items()]
    counts = [
        "Round trips",
        "Downloads / result",
        "Compiled again",
        "Padding",
        "Waiting",
        "Imbalance",
    ]
    return [
        table(["Target", "d", "Chains", *counts], calls),
        table(["Model", "Chains", "d", "Rows", "Estimate (MB)", "Measured (MB)"], memory),
    ]


def chart(values: Values) -> Chart:
    """No peer is measured, so there is nothing to draw."""
    return Chart("traffic", {})
