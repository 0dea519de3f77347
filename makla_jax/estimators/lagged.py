"""Runs lagged pairs, and the discarded pilots that choose their lag and their coupling."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.couplings.base import Coupling
from makla_jax.couplings.block import can_plan
from makla_jax.couplings.registry import couple
from makla_jax.engine.chains import ChainRun, ChainRunner
from makla_jax.engine.draws import Totals
from makla_jax.engine.pairs import PairRun, PairRunner
from makla_jax.engine.residence import is_on_device, take_rows, to_host
from makla_jax.engine.starts import StartLaw
from makla_jax.estimators.bounds import Mixing
from makla_jax.estimators.frozen import ENOUGH_CHAINS, FEWEST_MOVED, frozen_coordinates
from makla_jax.kernels.base import Kernel, State

NUM_PILOT_PAIRS = 128
_FIRST_LAG = 32
# A tie in the mean goes to the rival, whose meeting times lie closer together.
_TIE = 1.03


class Plan(NamedTuple):
    """What the pilots chose, the last of them if any ran, and the gradients that they spent."""

    coupling: Coupling
    lag: int
    pilot: Mixing | None
    num_gradients: int


@dataclasses.dataclass(frozen=True)
class LaggedPairs:
    """Pairs whose two chains start independently, the first `lag` steps ahead of the second.

    The meeting times give a bound only if the two laws of the starts are the same.
    """

    chains: ChainRunner
    first_starts: StartLaw
    second_starts: StartLaw
    max_steps: int

    def measure(
        self, stream: Stream, coupling: Coupling, num_pairs: int, lag: int, phase: str = "mixing"
    ) -> Mixing:
        density, monitor = self.chains.density, self.chains.monitor
        ahead = self.chains.run(
            stream.child("lag"),
            coupling.kernel,
            self.first_starts(stream.child("first"), num_pairs),
            lag,
            phase=f"{phase}: lag",
        )
        run = PairRunner(density, coupling, monitor).run(
            stream.child("pairs"),
            ahead.state,
            self.second_starts(stream.child("second"), num_pairs),
            self.max_steps,
            phase=phase,
        )
        mixing = summarize(density.layout, run, coupling, ahead.state, ahead, lag, self.max_steps)
        return dataclasses.replace(mixing, is_partial=monitor.is_interrupted)

    def plan(
        self, stream: Stream, couplings: list[Coupling], lag: int | None, max_pilots: int = 3
    ) -> Plan:
        """Choose among `couplings` and, unless it is given, a lag that few meetings exceed."""
        best, *rivals = couplings
        if lag is not None and not rivals:
            return Plan(best, lag, None, 0)
        trial_lag, cost = lag or _FIRST_LAG, 0
        for attempt in range(max_pilots):
            trial = stream.child(attempt)
            pilot = self.measure(trial, best, NUM_PILOT_PAIRS, trial_lag, "pilot")
            cost += pilot.num_gradients
            # Meetings take longer with a longer lag, until the first chain is in equilibrium.
            if lag is not None or pilot.num_unmet or np.median(pilot.meeting_times) <= trial_lag:
                break
            trial_lag = lag_beyond(pilot)
        for rival in rivals if not pilot.num_unmet else ():
            brief = dataclasses.replace(self, max_steps=min(self.max_steps, lag_beyond(pilot)))
            other = brief.measure(
                trial.child(rival.name), rival, NUM_PILOT_PAIRS, pilot.lag, "pilot"
            )
            cost += other.num_gradients
            if other.meeting_times.mean() < _TIE * pilot.meeting_times.mean():
                best, pilot = rival, other
        return Plan(best, lag or lag_beyond(pilot), pilot, cost)


def candidate_couplings(kernel: Kernel, coupling: Any) -> list[Coupling]:
    """The couplings among which a pilot may choose, given the user's `coupling` argument."""
    if coupling is None:
        methods = ["steered", "block"] if can_plan(kernel) else ["steered"]
        return [couple(kernel, method) for method in methods]
    return [read_coupling(kernel, coupling)]


def read_coupling(kernel: Kernel, coupling: Any) -> Coupling:
    """The coupling that a user named, or built."""
    if isinstance(coupling, Coupling):
        if coupling.kernel is not kernel:
            raise ValueError("`coupling` was built from another kernel. Use couple(kernel, ...).")
        return coupling
    try:
        return couple(kernel, coupling)
    except ValueError as error:
        raise ValueError(str(error).replace("`method`", "`coupling`")) from None


def summarize(
    layout: Layout,
    run: PairRun,
    coupling: Coupling,
    first: State,
    ahead: ChainRun | Totals,
    lag: int,
    max_steps: int,
) -> Mixing:
    """The `Mixing` of pairs whose first chains ran `ahead` for `lag` steps, to `first`."""
    kernel, counts, steps_alone = coupling.kernel, run.counts, ahead.num_steps
    moved = first.position, ahead.counts.acceptance_rate
    if is_on_device(moved):
        moved = take_rows(moved, slice(ENOUGH_CHAINS))
    (positions, num_accepted), num_stuck = to_host((moved, ahead.counts.num_stuck))
    frozen_leaves: list[str] = []
    if np.minimum(num_accepted, 1).sum() >= FEWEST_MOVED:
        frozen_leaves = layout.leaf_names(frozen_coordinates(kernel, positions))
    has_met = run.has_met & (steps_alone == lag and not frozen_leaves)
    num_steps = int(counts.num_steps.sum())
    return Mixing(
        meeting_times=(
            counts.num_steps if has_met.all() else np.where(has_met, counts.num_steps, np.inf)
        ),
        lag=lag,
        max_steps=max_steps,
        coupling=coupling.name,
        is_adjusted=kernel.is_adjusted,
        gradients_per_step=kernel.gradients_per_step,
        num_gradients=int(ahead.num_gradients) + int(run.num_gradients),
        acceptance_rate=float(counts.acceptance_rate.sum() / max(num_steps, 1)),
        num_divergent=int(counts.num_divergent.sum()),
        num_failed_solves=int(counts.num_failed_solves.sum()),
        group_distances=run.distances[:, : counts.num_steps.max()],
        stuck_share=float(num_stuck.mean() / max(steps_alone, 1)),
        frozen_leaves=tuple(frozen_leaves),
    )


def lag_beyond(pilot: Mixing) -> int:
    """Twice the slowest meeting. If some pairs never met, no lag will help; keep it short."""
    times = pilot.meeting_times
    if pilot.num_unmet:
        return min(
            pilot.max_steps, max(2 * int(times[np.isfinite(times)].max(initial=0)), pilot.lag)
        )
    return max(2 * int(times.max()), 1)
