"""`sample`: warm up, measure the mixing time, discard that many steps, and draw."""

import dataclasses
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from makla_jax.api import first_format
from makla_jax.api.assembly import assemble, stopped_in_warm_up
from makla_jax.api.drawing import draw, measure
from makla_jax.api.model import explained, open_density, read_model, read_warm_start
from makla_jax.api.modes import describe_modes
from makla_jax.api.schedule import CONFIDENCE, Wishes, make_schedule
from makla_jax.api.sites import Sites
from makla_jax.base.checks import check_choice, check_count, check_positive, check_probability, warn
from makla_jax.base.keys import Stream
from makla_jax.base.types import Devices, KeyLike, LogDensity, PathLike, Tree
from makla_jax.checks.evidence import Evidence
from makla_jax.checks.meetings import too_few_pairs
from makla_jax.checks.verdict import find_problems, interrupted
from makla_jax.engine.call import Call
from makla_jax.engine.chains import recording_runner
from makla_jax.engine.density import BatchedDensity, require_room_for_chains
from makla_jax.engine.precision import in_model_precision
from makla_jax.kernels.integrators import INTEGRATORS
from makla_jax.report.result import Result
from makla_jax.targets.target import Target
from makla_jax.warmup.ensemble import MOST_CHAINS
from makla_jax.warmup.request import DEFAULT_INTEGRATOR, Request
from makla_jax.warmup.warm_up import warm_up

_PHASES = ("compile", "warmup", "mixing", "sampling")


@in_model_precision
def sample(
    rng_key: KeyLike,
    logdensity_fn: LogDensity | Target,
    initial_position: Tree = None,
    num_chains: int = 256,
    num_draws: int | None = None,
    epsilon: float = 0.01,
    *,
    initial_values: Mapping[str, Any] | None = None,
    warm_start: Result | None = None,
    reparameterize: bool | None = None,
    thin: int | None = None,
    sites: Sequence[str] | None = None,
    num_pairs: int | None = None,
    max_steps: int = 10_000,
    max_seconds: float | None = None,
    integrator: str | None = None,
    initial_step_size: float | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
) -> Result:
    """Draw from a model, with a measured bound on the draws' distance from the target.

    If there is no bound it still returns the draws, and gives a `ConvergenceWarning` with the
    likely cause. Ctrl-C returns the draws made so far, with `is_partial` set, and with a bound only
    if the pairs had finished.

    Args:
        rng_key: A JAX key or an integer seed.
        logdensity_fn: A `Target`, or a function from a position to its log density.
        initial_position: A pytree in the density's own, unconstrained coordinates, around which
            chains are scattered by Uniform(-2, 2); or a function from a key to a start. A `Target`
            has its own. It sets the dtype: the widest of its floating leaves, or JAX's default if
            it has none.
        num_chains: The chains that draw. The warm-up has its own.
        num_draws: The draws of each chain. By default, enough for an effective size of about
            4,000 in every coordinate. `extend` gives more.
        epsilon: The total variation distance to reach, at 95% confidence, before the first draw.
        initial_values: Starts for any of a model's latent sites, by name and in the model's own
            terms: `{"scale": 3.0}` means a scale of 3. Chains start there, with no scatter.
        warm_start: An earlier result for a model of the same shape. The warm-up begins from its
            tuning and its draws, and the bound is measured afresh.
        reparameterize: Whether the warm-up tries to learn a change of variables. By default it
            does where the target looks far from normal.
        thin: The steps from one draw to the next. By default 1; or if `num_draws` is left open
            too, enough that about 16,000 draws at most are kept.
        sites: The names of a `Target`'s sites to keep. By default, all.
        num_pairs: The pairs that measure the mixing time. By default, enough for `epsilon`.
        max_steps: The coupled steps after which a pair is given up.
        max_seconds: Stop after about this long, as Ctrl-C would. Compiling and the final checks
            are not cut short, and a call that is stopped in its warm-up has no draws.
        integrator: As for `makla`. By default `"rotation"`.
        initial_step_size: Where the warm-up's step sizes start. By default, from the gradient.
        devices: As for `run_chains`.
        progress: As for `run_chains`.
        checkpoint: As for `run_chains`.
        checkpoint_every: As for `run_chains`.

    Examples:
        >>> import jax.numpy as jnp, makla_jax as mj
        >>> result = mj.sample(0, lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3), num_draws=100)
        >>> result.draws.shape, result.mixing_time < 100
        ((256, 100, 3), True)
    """
    stream = Stream.from_key(rng_key).child("sample")
    deadline = _read_deadline(max_seconds)
    target, initial = read_model(logdensity_fn, initial_position, initial_values)
    wishes = Wishes(
        check_count("num_chains", num_chains),
        None if num_draws is None else check_count("num_draws", num_draws),
        None if thin is None else check_count("thin", thin),
        None if num_pairs is None else check_count("num_pairs", num_pairs),
        check_probability("epsilon", epsilon),
        check_count("max_steps", max_steps),
    )
    if integrator is not None:
        check_choice("integrator", integrator, INTEGRATORS)
    if initial_step_size is not None:
        initial_step_size = check_positive("initial_step_size", initial_step_size)
    if not any(reparameterize is choice for choice in (None, True, False)):
        raise ValueError(f"`reparameterize` must be None, True or False, not {reparameterize!r}.")
    request = Request(
        target,
        initial,
        wishes.max_steps,
        integrator or DEFAULT_INTEGRATOR,
        initial_step_size,
        reparameterize,
        read_warm_start(warm_start, initial.layout),
        wishes.epsilon,
    )
    most_chains = max(wishes.num_chains, 2 * wishes.count_pairs(), MOST_CHAINS)
    culprit = "epsilon" if num_pairs is None else "num_pairs"
    culprit = "num_chains" if most_chains == wishes.num_chains else culprit
    require_room_for_chains(initial.layout, most_chains, culprit)
    kept = Sites(target, initial.layout, sites, wishes.num_chains, wishes.num_draws)

    with (
        open_density(target, initial.layout, wishes.num_chains, devices) as density,
        Call(progress, deadline) as call,
    ):
        density.executor.watch = call.watch
        settings = wishes._asdict() | {
            "initial_position": lambda: (initial.is_random, initial.draw(density, stream, 64)),
            "initial_values": initial.is_exact or None,
            "warm_start": request.warm_start and request.warm_start.positions,
            "reparameterize": reparameterize,
            "integrator": integrator,
            "initial_step_size": initial_step_size,
        }
        old_defaults = first_format.old_defaults(wishes.epsilon)
        call.checkpoint.open(checkpoint, checkpoint_every, density, stream, settings, old_defaults)
        if call.checkpoint.is_first_format:
            first_format.resume(density, call, stream, wishes, kept.most_by_default())
        result = _run(density, call, stream, request, wishes, kept)

    for problem in result.problems:
        warn(problem.message)
    return dataclasses.replace(result, seconds=dict.fromkeys(_PHASES, 0.0) | call.seconds)


def _read_deadline(max_seconds: float | None) -> float:
    if max_seconds is None or max_seconds == math.inf:
        return math.inf
    if jax.process_count() > 1:
        raise ValueError(
            "`max_seconds` needs a single process, since several would not stop at the same step. "
            "Leave it out, and give a `checkpoint` instead."
        )
    return time.monotonic() + check_positive("max_seconds", max_seconds)


def _run(
    density: BatchedDensity,
    call: Call,
    stream: Stream,
    request: Request,
    wishes: Wishes,
    sites: Sites,
) -> Result:
    """The method itself."""
    layout, executor = density.layout, density.executor
    if executor.is_accelerator:
        wishes = wishes.filling_lanes()
    with call.timed("warmup", executor), explained(request.target, layout):
        source = stream.child("warmup")
        warm = call.once("warm-up", lambda monitor: warm_up(density, monitor, source, request))
    if warm is None:
        return stopped_in_warm_up(
            sites, request, wishes, interrupted(0, False), density.num_gradients
        )
    sites.prepare(executor)

    # From here on the kernel, the starts and the schedule are frozen.
    kernel = warm.tuning.kernel(density.traced)
    chains = recording_runner(density, call, kernel)
    size = layout.dimension * layout.dtype.itemsize
    most_draws = sites.most_by_default(wishes.thin is not None)
    schedule = make_schedule(warm.pilot, wishes, most_draws, size, len(warm.tuning.charts) > 1)
    schedule = call.checkpoint.results.setdefault("schedule", schedule)
    spent_before = density.num_gradients
    with call.timed("mixing", executor):
        measured = measure(chains, stream, kernel, warm, schedule)

    with call.timed("sampling", executor):
        drawn = draw(stream, measured, schedule)
        num_draws, has_pairs = drawn.draws.position.shape[1], not measured.mixing.is_partial
        problems = warm.problems + too_few_pairs(schedule.num_pairs, schedule.epsilon, CONFIDENCE)
        if num_draws and has_pairs:
            evidence = Evidence(
                chains,
                stream.child("checks"),
                kernel,
                warm.tuning,
                warm.for_checks(density, measured.mixing),
                measured.mixing,
                drawn.draws,
                drawn.thin,
                drawn.totals,
                schedule.epsilon,
            )
            problems = find_problems(evidence, problems)
        draws = sites.constrain(executor, drawn.draws.position)
        modes = describe_modes(sites, executor, warm.tuning, drawn.draws.position)
    if call.is_interrupted:
        problems = (interrupted(num_draws, has_pairs), *problems)
    spent = density.num_gradients - spent_before
    return assemble(sites, draws, modes, warm, schedule, measured, drawn, problems, spent)
