"""What `audit` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from makla_jax.report.names import display_width, printable
from makla_jax.report.summary import shown

_MOST_ROWS, _MOST_NAMED = 12, 4
# With fewer effective draws than this, even a distance of a third would go unproved.
_FEW_DRAWS = 50


class Finding(NamedTuple):
    """One event, as measured on the draws that did not choose it.

    Attributes:
        name: A site, two sites, `"log density"` or `"all sites together"`.
        is_site: Whether it is about one site alone.
        quantity: What the event is about, such as `"theta[2]"`.
        low: The event is that the quantity is above this,
        high: and at most this.
        their_share: Its share of the audited draws.
        our_share: Its share of the run's draws.
        distance_at_least: The gap between those, less its errors and the run's own `epsilon`.
        effective_size: That of the audited draws on which it was measured.
        their_values: Some of the quantity's values in the audited draws, for plots.
        our_values: Some of them in the run's draws.
    """

    name: str
    is_site: bool
    quantity: str
    low: float
    high: float
    their_share: float
    our_share: float
    distance_at_least: float
    effective_size: float
    their_values: np.ndarray
    our_values: np.ndarray

    @property
    def event(self) -> str:
        digits = 3
        while digits < 17 and f"{self.low:.{digits}g}" == f"{self.high:.{digits}g}":
            digits += 1
        low, high = f"{self.low:.{digits}g}", f"{self.high:.{digits}g}"
        if self.low == -np.inf:
            return f"{self.quantity} <= {high}"
        if self.high == np.inf:
            return f"{self.quantity} > {low}"
        return f"{low} < {self.quantity} <= {high}"


@dataclasses.dataclass(frozen=True, eq=False)
class Audit:
    """A lower bound on the total variation distance from some draws' law to the posterior.

    A bound of 0 means that nothing was found, and not that the draws are right.

    Attributes:
        findings: One `Finding` for each site and a few for all sites, the largest distance first.
        confidence: The chance that all their bounds hold at once. It allows for the run's own
            bound being false.
        epsilon: The run's own distance from the posterior, which has been taken off each bound.
        notes: What could not be compared, and why.
    """

    findings: tuple[Finding, ...]
    confidence: float
    epsilon: float
    notes: tuple[str, ...] = ()

    @property
    def distance_at_least(self) -> float:
        """The largest of the bounds."""
        return self.findings[0].distance_at_least

    @property
    def sites(self) -> dict[str, float]:
        """The bound for each site on its own, the largest first."""
        return {each.name: each.distance_at_least for each in self.findings if each.is_site}

    def summary(self, show: bool = True) -> str:
        """Print the bound, and the events that prove it; return the text."""
        rows = [("", "at least", "these draws", "posterior", "event")]
        for each in self.findings[:_MOST_ROWS]:
            numbers = each.distance_at_least, each.their_share, each.our_share
            cells = (f"{number:.2f}" for number in numbers)
            rows.append((printable(each.name), *cells, printable(each.event)))  # type: ignore[arg-type]
        width = max(display_width(row[0]) for row in rows)
        table = [
            f"{name}{' ' * (width - display_width(name))}{least:>10}{theirs:>13}{ours:>11}  {event}"
            for name, least, theirs, ours, event in rows
        ]
        if len(self.findings) > _MOST_ROWS:
            table.append(f"... and {len(self.findings) - _MOST_ROWS} more in `findings`.")
        size = np.median([each.effective_size for each in self.findings])
        notes = [f"Measured on about {size:,.0f} effective draws of those given.", *self.notes]
        if size < _FEW_DRAWS:
            notes[0] += " That is too few to prove much: the chains are short, slow, or disagree."
        return shown("\n\n".join(map("\n".join, ([self._verdict()], table, notes))), show)

    def _verdict(self) -> str:
        level = f"at {self.confidence * 100:.3g}% confidence"
        if not self.distance_at_least:
            return (
                f"No distance from the posterior was proved, {level}. That does not show that the "
                "draws are right."
            )
        named = [printable(name) for name, distance in self.sites.items() if distance]
        where = "No site is shown to be wrong on its own."
        if named:
            more = len(named) - _MOST_NAMED
            rest = f" and {more} more" if more > 0 else ""
            where = f"They differ in {', '.join(named[:_MOST_NAMED])}{rest}."
        # Rounding a lower bound up would overstate it.
        least = np.floor(self.distance_at_least * 1000) / 1000
        return (
            f"These draws are at least {least:.3f} from the posterior in total variation, {level}. "
            f"{where}"
        )

    def __repr__(self) -> str:
        return f"Audit({self._verdict()})"
