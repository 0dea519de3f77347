"""Resumes a `sample` checkpoint of format 1, which holds the state of each loop of that release.

The warm-up's result and the schedule are rebuilt from those states. The pairs, the burn-in and the
draws keep their random streams, so the call goes on exactly where it stopped.
"""

import math
from typing import Any

from makla_jax.api.schedule import Schedule, Wishes
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import take
from makla_jax.couplings.registry import couple
from makla_jax.engine.call import Call
from makla_jax.engine.chains import ChainRunner, recording_runner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.starts import StartLaw, refresh_velocities
from makla_jax.estimators.lagged import LaggedPairs, lag_beyond
from makla_jax.estimators.mixing import count_pairs
from makla_jax.kernels.base import Kernel, State
from makla_jax.kernels.kinetic import makla
from makla_jax.kernels.preconditioners import Dense, LowRank
from makla_jax.warmup.ensemble import picks
from makla_jax.warmup.tuning import Tuning
from makla_jax.warmup.warm_up import WarmUp

# That release's fixed settings.
_FRICTION, _NUM_CHAINS, _SEARCH_WINDOW = 0.7, 256, 8
_REFINING_STEPS = {"refine": 152, "integrator": 32}


def old_defaults(epsilon: float) -> dict[str, Any]:
    """What that release recorded for arguments that were left out."""
    return {"integrator": "velocity_verlet", "num_pairs": count_pairs(None, epsilon)}


def resume(
    density: BatchedDensity, call: Call, stream: Stream, wishes: Wishes, most_draws: int
) -> None:
    """Give the call that release's warm-up and schedule. An unfinished warm-up is run afresh."""
    warmup, checkpoint = stream.child("warmup"), call.checkpoint
    loops: dict[str, Any] = {
        name: fields
        for name in ("search", *_REFINING_STEPS)
        if (fields := checkpoint.unnamed_fields(warmup.child(name))) is not None
    }
    pilot_pairs = warmup.child("pilot").child(0).child("pairs")
    has_pilot = pilot_pairs.name in checkpoint.runs or checkpoint.unnamed_fields(pilot_pairs)
    if "schedule" in checkpoint.results or not has_pilot:
        return
    if "integrator" in loops:
        integrator, (_, *fields) = "position_verlet", loops["integrator"]
        state, (step_size, *arrays) = State(fields[0], fields[1], fields[2], None), fields[3:]
    else:
        integrator, (_, *fields) = "velocity_verlet", loops["refine"]
        state, (step_size, *arrays) = State(*fields[:4]), fields[4:]
    preconditioner = Dense(*arrays) if len(arrays) == 2 else LowRank(*arrays)
    num_windows, *_, num_replaced, has_settled = loops["search"]
    num_steps = int(num_windows) * _SEARCH_WINDOW
    num_steps += sum(steps for name, steps in _REFINING_STEPS.items() if name in loops)
    tuning = Tuning(
        float(step_size),
        _FRICTION,
        integrator,
        preconditioner,
        num_steps,
        _NUM_CHAINS,
        int(num_replaced),
        bool(has_settled),
    )

    def half(rows: slice) -> StartLaw:
        return lambda source, _: refresh_velocities(source, take(state, rows))

    kernel = makla(density.traced, tuning.step_size, _FRICTION, preconditioner, integrator)
    halves = half(slice(_NUM_CHAINS // 2)), half(slice(_NUM_CHAINS // 2, None))
    chains = recording_runner(density, call, kernel)
    pairs = LaggedPairs(chains, *halves, wishes.max_steps)
    pilot = pairs.plan(warmup.child("pilot"), [couple(kernel)], None, max_pilots=1).pilot
    assert pilot is not None
    warm = WarmUp(tuning, state, pilot, _NUM_CHAINS * (num_steps + 1))
    schedule = _schedule(chains, stream, warm, kernel, wishes, most_draws)
    if not call.is_interrupted:
        checkpoint.results["warm-up"] = warm
        checkpoint.keep("schedule", schedule)


def _schedule(
    chains: ChainRunner, stream: Stream, warm: WarmUp, kernel: Kernel, wishes: Wishes, most: int
) -> Schedule:
    """That release's schedule. Its default length followed from the measured meeting times."""
    lag, mixing = lag_beyond(warm.pilot), warm.pilot
    num_pairs = wishes.num_pairs or old_defaults(wishes.epsilon)["num_pairs"]
    num_draws, thin = wishes.num_draws, wishes.thin or 1
    if num_draws is None:
        if not mixing.num_unmet:
            pairs = LaggedPairs(chains, picks(warm.state), picks(warm.state), wishes.max_steps)
            mixing = pairs.measure(stream.child("mixing"), couple(kernel), num_pairs, lag)
        total = 500_000 if mixing.num_unmet else min(5_000 * mixing.meeting_times.mean(), 2_000_000)
        num_steps = max(math.ceil(total / wishes.num_chains), 250)
        thin = wishes.thin or math.ceil(num_steps / most)
        num_draws = min(math.ceil(num_steps / thin), most)
    return Schedule(
        num_chains=wishes.num_chains,
        num_pairs=num_pairs,
        epsilon=wishes.epsilon,
        max_steps=wishes.max_steps,
        lag=lag,
        settling=0,
        thin=thin,
        fewest_draws=num_draws,
        most_draws=num_draws,
        reuses_lagged_chains=False,
        burn_in_without_bound=max(lag, wishes.max_steps // 10),
    )
