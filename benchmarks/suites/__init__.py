"""The suites.

Each has `SEEDS`, its default number of seeds, `cases(quick, seeds)`, and `tables(values)` and
`chart(values)` of the results.
"""

from benchmarks.suites import (
    couplings,
    default,
    ensembles,
    field,
    gym,
    high_dimension,
    large,
    posteriors,
    scaling,
    steps,
    traffic,
)

SUITES = {
    "default": default,
    "field": field,
    "large": large,
    "ensembles": ensembles,
    "posteriors": posteriors,
    "high_dimension": high_dimension,
    "steps": steps,
    "scaling": scaling,
    "traffic": traffic,
    "couplings": couplings,
    "gym": gym,
}
