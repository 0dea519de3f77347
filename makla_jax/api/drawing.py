"""The pairs and the draws of `sample`. docs/method.md explains why they may share their chains."""

import dataclasses
from typing import NamedTuple

import numpy as np

from makla_jax.api.schedule import CONFIDENCE, Schedule
from makla_jax.base.keys import Stream
from makla_jax.couplings.registry import couple
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.draws import Draws, Stages, Totals
from makla_jax.engine.pairs import PairRunner
from makla_jax.engine.residence import take_rows
from makla_jax.estimators.bounds import Mixing, first_step_within
from makla_jax.estimators.burn_in import burn_ins_from_other_pairs
from makla_jax.estimators.lagged import LaggedPairs, summarize
from makla_jax.estimators.length import draws_needed
from makla_jax.kernels.base import Kernel
from makla_jax.warmup.ensemble import picks
from makla_jax.warmup.warm_up import WarmUp


class Measured(NamedTuple):
    """What the pairs certify, and chains that are ready to draw.

    Attributes:
        mixing: The meeting times. Its count of gradients includes the pilot's.
        mixing_time: The certified burn-in, before any check. `None` if there is none.
        burn_in: The most steps that a chain discards.
        stages: The chains.
        skipped: The draws in `stages` that each chain discards.
        num_unsettled: The draws in `stages` that the pilot's slowest meeting would discard.
        num_gradients: All that were spent, those on the draws in `stages` included.
    """

    mixing: Mixing
    mixing_time: int | None
    burn_in: int
    stages: Stages
    skipped: np.ndarray
    num_unsettled: int
    num_gradients: int


class Drawn(NamedTuple):
    """The draws, sums over steps in equilibrium, and the gradients that `draw` itself spent."""

    draws: Draws
    totals: Totals
    num_gradients: int


def measure(
    chains: ChainRunner, stream: Stream, kernel: Kernel, warm: WarmUp, schedule: Schedule
) -> Measured:
    """Run the pairs, and find each drawing chain's burn-in."""
    run = _with_lagged_chains if schedule.reuses_lagged_chains else _with_fresh_chains
    return run(chains, stream, kernel, warm, schedule)


def _with_lagged_chains(
    chains: ChainRunner, stream: Stream, kernel: Kernel, warm: WarmUp, schedule: Schedule
) -> Measured:
    """Couple copies of the chains after the lag. The originals go on with their own noise."""
    stream, starts, coupling = stream.child("lagged"), picks(warm.state), couple(kernel)
    num_pairs, thin = schedule.num_pairs, schedule.thin
    count, unsettled = max(num_pairs, schedule.num_chains), schedule.settling // thin
    stages = Stages(chains, kernel, starts(stream.child("first"), count), thin)
    stages.advance(stream.child("settling"), unsettled, "mixing: lag")
    stages.advance(stream.child("lag"), schedule.lag // thin - unsettled, "mixing: lag")
    first, ahead = take_rows(stages.state, slice(num_pairs)), stages.totals()
    run = PairRunner(chains.density, coupling, chains.monitor).run(
        stream.child("pairs"),
        first,
        starts(stream.child("second"), num_pairs),
        schedule.max_steps,
        phase="mixing",
    )
    alone = Totals(ahead.num_steps, take_rows(ahead.counts, slice(num_pairs)), None)
    mixing = summarize(
        chains.density.layout, run, coupling, first, alone, schedule.lag, schedule.max_steps
    )
    mixing = _with_pilot(mixing, warm, chains)
    stages.keep_chains(schedule.num_chains)

    burn_ins = burn_ins_from_other_pairs(mixing, schedule.epsilon, CONFIDENCE)
    unpaired = (count - num_pairs) * ahead.num_steps * kernel.gradients_per_step
    if burn_ins is not None and mixing.meeting_times.max() > burn_ins.min() + schedule.lag:
        # A chain's limit assumes that no pair outlasts its burn-in by the lag, and its own did.
        fresh = _burn_in_afresh(chains, stream, kernel, warm, schedule, mixing)
        return fresh._replace(num_gradients=fresh.num_gradients + unpaired)
    mixing_time = None if burn_ins is None else int(burn_ins.max())
    burn_in = schedule.burn_in_without_bound if mixing_time is None else mixing_time
    # A chain that was in no pair may take the longest, which then owes nothing to its path.
    each = np.full(count, burn_in)
    if burn_ins is not None:
        each[:num_pairs] = burn_ins
    skipped = -(-each[: schedule.num_chains] // thin)
    spent = mixing.num_gradients + unpaired
    return Measured(mixing, mixing_time, burn_in, stages, skipped, unsettled, spent)


def _with_fresh_chains(
    chains: ChainRunner, stream: Stream, kernel: Kernel, warm: WarmUp, schedule: Schedule
) -> Measured:
    """Run pairs that serve for nothing else."""
    starts = picks(warm.state)
    if warm.pilot.num_unmet:
        # More pairs might all miss the chains that are apart, and certify the rest.
        mixing = warm.pilot
    else:
        pairs = LaggedPairs(chains, starts, starts, schedule.max_steps)
        found = pairs.measure(
            stream.child("mixing"), couple(kernel), schedule.num_pairs, schedule.lag
        )
        mixing = _with_pilot(found, warm, chains)
    return _burn_in_afresh(chains, stream, kernel, warm, schedule, mixing)


def _burn_in_afresh(
    chains: ChainRunner,
    stream: Stream,
    kernel: Kernel,
    warm: WarmUp,
    schedule: Schedule,
    mixing: Mixing,
) -> Measured:
    """Start new chains as the pairs were started, so that the bound holds for them."""
    starts, count = picks(warm.state), schedule.num_chains
    mixing_time = first_step_within(mixing, schedule.epsilon, CONFIDENCE)
    burn_in = schedule.burn_in_without_bound if mixing_time is None else mixing_time
    state = starts(stream.child("starts"), count)
    burnt = chains.run(stream.child("burn-in"), kernel, state, burn_in, phase="burn-in", stays=True)
    stages = Stages(chains, kernel, burnt.state, schedule.thin)
    spent = mixing.num_gradients + count * burnt.num_steps * kernel.gradients_per_step
    skipped = np.zeros(count, int)
    return Measured(mixing, mixing_time, burnt.num_steps, stages, skipped, 0, spent)


def _with_pilot(mixing: Mixing, warm: WarmUp, chains: ChainRunner) -> Mixing:
    return dataclasses.replace(
        mixing,
        num_gradients=mixing.num_gradients + warm.pilot.num_gradients,
        is_partial=chains.monitor.is_interrupted,
    )


def draw(stream: Stream, measured: Measured, schedule: Schedule) -> Drawn:
    """Run the chains on until each has its draws.

    The length is judged on the draws after the pilot's burn-in, which no meeting time influences.
    """
    stages, unsettled = measured.stages, measured.num_unsettled
    monitor, num_before, index = stages.chains.monitor, stages.num_draws, 0

    def run_until(total: int) -> None:
        nonlocal index
        source = stream.child("sampling").child(index) if index else stream.child("sampling")
        stages.advance(source, max(total - stages.num_draws, 0), "sampling")
        index += 1

    count = min(max(schedule.fewest_draws, stages.num_draws - unsettled), schedule.most_draws)
    run_until(unsettled + count)
    while count < schedule.most_draws and not monitor.is_interrupted:
        needed = min(draws_needed(stages.positions(unsettled, count)), schedule.most_draws)
        if needed == count:
            break
        count = needed
        run_until(unsettled + count)
    longest = int(measured.skipped.max())
    if longest + count > stages.num_draws:
        run_until(longest + count)

    count = 0 if measured.mixing.is_partial else int(np.clip(stages.num_draws - longest, 0, count))
    num_steps = (stages.num_draws - num_before) * stages.thin
    spent = schedule.num_chains * num_steps * stages.kernel.gradients_per_step
    return Drawn(*stages.collect(measured.skipped, count, 1 if unsettled else 0), spent)
