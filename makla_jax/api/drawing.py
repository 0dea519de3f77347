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

# A burn-in seldom takes more draws than this, or than are kept.
_MOST_SPARE_SLOTS = 256


class Measured(NamedTuple):
    """What the pairs certify, and chains that are ready to draw.

    Attributes:
        mixing: The meeting times. Its count of gradients includes the pilot's.
        mixing_time: The certified burn-in, before any check. `None` if there is none.
        burn_in: The most steps that a chain discards.
        stages: The chains.
        skipped: The draws in `stages` that each chain discards.
        num_unsettled: The draws in `stages` that the pilot's slowest meeting would discard.
    """

    mixing: Mixing
    mixing_time: int | None
    burn_in: int
    stages: Stages
    skipped: np.ndarray
    num_unsettled: int


class Drawn(NamedTuple):
    """The draws, the steps between them, and sums over the steps in equilibrium."""

    draws: Draws
    thin: int
    totals: Totals


def measure(
    chains: ChainRunner, stream: Stream, kernel: Kernel, warm: WarmUp, schedule: Schedule
) -> Measured:
    """Run the pairs, and find each drawing chain's burn-in."""
    _announce(chains, kernel, _steps_in_all(warm.pilot, schedule))
    run = _with_lagged_chains if schedule.reuses_lagged_chains else _with_fresh_chains
    return run(chains, stream, kernel, warm, schedule)


def _steps_in_all(pilot: Mixing, schedule: Schedule) -> float:
    """About how many steps the pairs and the draws will take, summed over their chains."""
    drawing = schedule.num_chains * schedule.num_steps
    if pilot.num_unmet:
        return drawing + schedule.num_chains * schedule.burn_in_without_bound
    pairs = schedule.num_pairs * (schedule.lag + 2 * pilot.meeting_times.mean())
    shared = min(schedule.num_chains, schedule.num_pairs) * min(schedule.lag, schedule.num_steps)
    return drawing + pairs - shared * schedule.reuses_lagged_chains


def _announce(chains: ChainRunner, kernel: Kernel, num_steps: float) -> None:
    num_gradients = round(num_steps * kernel.gradients_per_step)
    chains.monitor.progress.plan(num_gradients, lambda: chains.density.num_gradients)


def _room_for(schedule: Schedule) -> int:
    """Slots for the draws and a burn-in, in a number that seldom depends on the seed."""
    return schedule.most_draws + min(schedule.most_draws, _MOST_SPARE_SLOTS)


def _with_lagged_chains(
    chains: ChainRunner, stream: Stream, kernel: Kernel, warm: WarmUp, schedule: Schedule
) -> Measured:
    """Couple copies of the chains after the lag. The originals go on with their own noise."""
    stream, starts, coupling = stream.child("lagged"), picks(warm.state), couple(kernel)
    num_pairs, thin = schedule.num_pairs, schedule.thin
    count, unsettled = max(num_pairs, schedule.num_chains), schedule.settling // thin
    stages = Stages(chains, kernel, starts(stream.child("first"), count), thin, _room_for(schedule))
    stages.advance(stream.child("settling"), unsettled, "mixing: lag")
    stages.advance(stream.child("lag"), schedule.lag // thin - unsettled, "mixing: lag and draws")
    first, ahead = take_rows(stages.state, slice(num_pairs)), stages.totals()
    run = PairRunner(chains.density, coupling, chains.monitor).run(
        stream.child("pairs"),
        first,
        starts(stream.child("second"), num_pairs),
        schedule.max_steps,
        phase="mixing",
    )
    alone = ahead._replace(counts=take_rows(ahead.counts, slice(num_pairs)))
    mixing = summarize(
        chains.density.layout, run, coupling, first, alone, schedule.lag, schedule.max_steps
    )
    mixing = _with_pilot(mixing, warm, chains)
    stages.keep_chains(schedule.num_chains)

    if mixing.is_partial:
        # There is no bound, so the draws are those that the pilot suggests, or the later half.
        num_skipped = min(unsettled, stages.num_draws // 2)
        skipped = np.full(schedule.num_chains, num_skipped)
        return Measured(mixing, None, num_skipped * thin, stages, skipped, 0)
    burn_ins = burn_ins_from_other_pairs(mixing, schedule.epsilon, CONFIDENCE)
    if burn_ins is not None and mixing.meeting_times.max() > burn_ins.min() + schedule.lag:
        # A chain's limit assumes that no pair outlasts its burn-in by the lag, and its own did.
        return _burn_in_afresh(chains, stream, kernel, warm, schedule, mixing)
    mixing_time = None if burn_ins is None else int(burn_ins.max())
    burn_in = schedule.burn_in_without_bound if mixing_time is None else mixing_time
    # A chain that was in no pair may take the longest, which is independent of its own draws.
    each = np.full(count, burn_in)
    if burn_ins is not None:
        each[:num_pairs] = burn_ins
    skipped = -(-each[: schedule.num_chains] // thin)
    return Measured(mixing, mixing_time, burn_in, stages, skipped, unsettled)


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
    stages = Stages(chains, kernel, burnt.state, schedule.thin, _room_for(schedule))
    skipped = np.zeros(count, int)
    return Measured(mixing, mixing_time, burnt.num_steps, stages, skipped, 0)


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
    stages, skipped, unsettled = measured.stages, measured.skipped, measured.num_unsettled
    monitor, most, index = stages.chains.monitor, schedule.most_draws, 0

    def run_until(total: int) -> None:
        nonlocal index
        source = stream.child("sampling").child(index) if index else stream.child("sampling")
        num_draws, index = max(total - stages.num_draws, 0), index + 1
        _announce(stages.chains, stages.kernel, schedule.num_chains * num_draws * stages.thin)
        stages.advance(source, num_draws, "sampling")

    count = min(max(schedule.fewest_draws, stages.num_draws - unsettled), most)
    run_until(unsettled + count)
    while not monitor.is_interrupted:
        limit = schedule.most_steps // stages.thin if schedule.most_steps else most
        needed = (
            count
            if count >= limit
            else min(draws_needed(stages.positions, unsettled, count), limit)
        )
        if needed == count:
            break
        while needed > most and not monitor.is_interrupted:
            if stages.num_draws % 2:
                run_until(stages.num_draws + 1)
                continue
            stages.double_thin()
            skipped, unsettled, needed = -(-skipped // 2), -(-unsettled // 2), -(-needed // 2)
        count = min(needed, most)
        run_until(unsettled + count)
    longest = int(skipped.max())
    if longest + count > stages.num_draws:
        run_until(longest + count)

    count = int(np.clip(stages.num_draws - longest, 0, count))
    draws, totals = stages.collect(skipped, count, 1 if measured.num_unsettled else 0)
    return Drawn(draws, stages.thin, totals)
