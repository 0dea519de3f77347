"""The pilot: pairs among the warmed chains, which are then thrown away.

It tells how soon pairs meet, and so fixes the lag before the pairs behind the bound are run.
"""

import dataclasses
import math

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.couplings.registry import couple
from makla_jax.engine.chains import ChainRunner, recording_runner
from makla_jax.engine.density import LANES
from makla_jax.engine.pairs import PairRun, PairRunner
from makla_jax.engine.residence import take_rows
from makla_jax.engine.starts import refresh_velocities
from makla_jax.estimators.bounds import Mixing, pairs_needed
from makla_jax.estimators.lagged import summarize
from makla_jax.estimators.slow_pairs import lag_for_power_tail, shortest_lag
from makla_jax.kernels.base import Kernel, State
from makla_jax.warmup.ensemble import picks
from makla_jax.warmup.request import Request
from makla_jax.warmup.tuning import Tuning

_MOST_PAIRS = 64
# A pilot is not given up before this many steps, since the first meetings may take a while.
_PATIENCE = 512
# The real run has about five times the pilot's pairs, and so waits longer for its last.
_MORE_PAIRS = 5
# Pairs whose distance fell by this factor over the latter half of the run are still closing in.
_CLOSING = 0.7
# Further pairs are stopped at this multiple of the first ones' slowest meeting, which caps the lag.
_LONGEST_WAIT = 10
# A tail that is fitted to a first pilot often asks for a lag that is too short by this factor.
_FIT_ERROR = 2


def run_pilot(
    chains: ChainRunner, stream: Stream, kernel: Kernel, state: State, max_steps: int
) -> Mixing:
    """Give every chain a place in a pair, so that even one in another mode is noticed."""
    count = len(state.position)
    rows = stream.child("order").generator().permutation(count)
    # An accelerator has a lane for each pair of the real run in any case.
    most = LANES if chains.density.executor.is_accelerator else _MOST_PAIRS
    num_pairs = max(min(count, most), -(-count // 2))
    first, second = (
        refresh_velocities(stream.child(name), take_rows(state, np.roll(rows, turn)[:num_pairs]))
        for name, turn in (("first", 0), ("second", count // 2 + (num_pairs == count)))
    )
    coupling = couple(kernel)
    ahead = chains.run(stream.child("lag"), kernel, first, 1, stays=True)
    run = PairRunner(chains.density, coupling, chains.monitor).run(
        stream.child("pairs"),
        ahead.state,
        second,
        max_steps,
        phase="pilot",
        is_hopeless=lambda run: is_hopeless(run, max_steps),
    )
    given_up_at = int(run.counts.num_steps.max()) if len(run.running) else max_steps
    return summarize(chains.density.layout, run, coupling, ahead.state, ahead, 1, given_up_at)


def widen_pilot(
    chains: ChainRunner,
    stream: Stream,
    tuning: Tuning,
    state: State,
    pilot: Mixing,
    request: Request,
) -> Mixing:
    """The pilot with about as many pairs as the real run, unless its tail is clearly light."""
    times, epsilon = pilot.meeting_times, request.epsilon
    if epsilon is None or pilot.num_unmet:
        return pilot
    count = min(pairs_needed(epsilon, 0.95), LANES) - len(times)
    needed = _FIT_ERROR * lag_for_power_tail(times, epsilon)
    if needed <= shortest_lag(times, len(tuning.charts) > 1) or count < len(times):
        return pilot
    density, kernel = chains.density, tuning.kernel(chains.density.traced)
    first, second = (picks(state)(stream.child(name), count) for name in ("first", "second"))
    runner = recording_runner(density, chains.monitor, kernel)
    # The first chains run until they have mixed, since it is those far out in a tail that are slow.
    ahead = runner.run(stream.child("lag"), kernel, first, int(times.max()), stays=True)
    limit = min(request.max_steps, _LONGEST_WAIT * int(times.max(initial=1)))
    run = PairRunner(density, couple(kernel), chains.monitor).run(
        stream.child("pairs"), ahead.state, second, limit, phase="pilot"
    )
    # A pair that was stopped counts as meeting then. Only the real pairs can refuse a bound.
    return dataclasses.replace(
        pilot,
        meeting_times=np.append(times, run.counts.num_steps),
        num_gradients=pilot.num_gradients + int(ahead.num_gradients) + int(run.num_gradients),
    )


def is_hopeless(run: PairRun, max_steps: int) -> bool:
    """Whether, at a generous estimate of their present rate, pairs would not all meet in time."""
    steps = int(run.counts.num_steps[run.running].min())
    if steps < _PATIENCE:
        return False
    earlier, later = (run.distances[:, end - steps // 8 : end].sum() for end in (steps // 2, steps))
    if later < _CLOSING * earlier:
        return False
    num_unmet = len(run.running)
    num_lately = int((run.has_met & (run.counts.num_steps > steps // 2)).sum())
    # Two meetings more than were seen, so that a few unlucky pairs are not taken for stuck ones.
    rate = (num_lately + 2) / (num_unmet * steps / 2)
    return steps + math.log(_MORE_PAIRS * num_unmet) / rate > max_steps
