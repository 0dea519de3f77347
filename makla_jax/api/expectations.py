"""`unbiased_estimate` and `unbiased_histogram`, for a kernel or for a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.api.model import explained, open_density, read_model
from makla_jax.base.checks import as_real_array, check_choice, check_count, warn
from makla_jax.base.keys import Stream
from makla_jax.base.memory import require_memory
from makla_jax.base.problems import Problem, is_void
from makla_jax.base.pytrees import Layout, Tree, take
from makla_jax.base.types import Devices, KeyLike
from makla_jax.checks.evidence import Evidence
from makla_jax.checks.verdict import find_problems
from makla_jax.couplings.registry import METHODS, check_kernel, couple
from makla_jax.engine.call import Call, Monitor
from makla_jax.engine.chains import ChainRunner, recording_runner
from makla_jax.engine.density import BatchedDensity, require_room_for_chains
from makla_jax.engine.draws import Stages
from makla_jax.engine.precision import in_model_precision
from makla_jax.engine.tracing import NEEDS_CONCRETE_VALUE, Traced, flat_example, trace
from makla_jax.estimators.bounds import Mixing, describe_frozen
from makla_jax.estimators.lagged import LaggedPairs, Plan, lag_beyond, read_coupling
from makla_jax.estimators.outside import fit_to_starts, judge_outside
from makla_jax.estimators.starts import read_starts
from makla_jax.estimators.unbiased import Accumulator, UnbiasedEstimate, estimate
from makla_jax.kernels.base import Kernel, State
from makla_jax.kernels.outside import Outside
from makla_jax.targets.target import Target
from makla_jax.warmup.ensemble import MOST_CHAINS, picks
from makla_jax.warmup.request import Request
from makla_jax.warmup.warm_up import WarmUp, warm_up

# The default average is this many times as long as its burn-in.
_LENGTH_PER_BURN_IN = 10
_LAST_STEP = 2**31 - 2
# The checks look at this many draws of each chain, about a mean meeting time apart.
_DRAWS_FOR_CHECKS = 32


@in_model_precision
def unbiased_estimate(
    rng_key: KeyLike,
    kernel: Kernel | Target,
    initial: Any = None,
    fn: Callable[[Tree], Tree] | None = None,
    num_pairs: int = 512,
    lag: int | None = None,
    burn_in: int | None = None,
    num_steps: int | None = None,
    *,
    starts: Tree = None,
    max_steps: int = 10_000,
    coupling: Any = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> UnbiasedEstimate:
    """Estimate the mean of `fn` with no bias from the starts, however short the burn-in.

    If a pair does not meet it warns, `is_unbiased` is false and the standard errors are NaN. With a
    `Target`, the same holds if any check of `sample` fails.

    Args:
        rng_key: A JAX key or an integer seed.
        kernel: A kernel; or a `Target`, for which one is tuned as in `sample`.
        initial: As for `estimate_mixing`; or a `Target`, to start at its `initial_position`. It
            may be left out if `kernel` is a `Target`.
        fn: From a position to any pytree of numbers. If `kernel` or `initial` is a `Target`, it
            takes the model's sites instead. By default, the identity.
        num_pairs: The independent pairs, at least 2.
        lag: By default a discarded pilot chooses this, `burn_in` and `num_steps`.
        burn_in: The first step of the average, 0 or more.
        num_steps: The last step of the average.
        starts: As for `estimate_mixing`, with a kernel.
        max_steps: The coupled steps after which a pair is given up.
        coupling: A method of `couple`, or with a kernel its result. By default `"steered"`.
        devices: As for `run_chains`.
        progress: As for `run_chains`.

    Examples:
        >>> import jax.numpy as jnp, makla_jax as mj
        >>> kernel = mj.makla(lambda x: -jnp.sum(x**2) / 2, 0.5, 2.0, integrator="velocity_verlet")
        >>> found = mj.unbiased_estimate(0, kernel, jnp.full(2, 3.0), lambda x: jnp.sum(x**2))
        >>> bool(abs(found.mean - 2) < 4 * found.standard_error)
        True
    """
    stream = Stream.from_key(rng_key).child("unbiased_estimate")
    num_pairs = check_count("num_pairs", num_pairs, 2)
    max_steps = check_count("max_steps", max_steps)
    lag = None if lag is None else check_count("lag", lag)
    burn_in = None if burn_in is None else check_count("burn_in", burn_in, 0)
    num_steps = None if num_steps is None else check_count("num_steps", num_steps, burn_in or 0)
    coupling = "steered" if coupling is None else coupling
    if isinstance(kernel, Target):
        check_choice("coupling", coupling, METHODS)
        if starts is not None:
            raise ValueError("`starts` needs a kernel. With a `Target`, a warm-up finds them.")
        target, start = read_model(kernel, initial)
    else:
        check_kernel(kernel)
        start = read_starts(kernel, initial, starts)
        chosen = read_coupling(kernel, coupling)
        target = initial if isinstance(initial, Target) else Target(kernel.logdensity_fn, initial)
    flat_fn, values = _trace_flat(fn, target, start.layout)
    require_room_for_chains(start.layout, 2 * num_pairs, "num_pairs")
    require_memory(
        num_pairs * values.dimension * 80,
        f"Sums of {values.dimension:,} numbers for each of {num_pairs:,} pairs",
        "Lower `num_pairs`, or have `fn` return less.",
    )

    if isinstance(kernel, Target):
        density = open_density(target, start.layout, 2 * num_pairs, devices)
    else:
        density = BatchedDensity(kernel.logdensity_fn, start.layout, 2 * num_pairs, devices)
    with density, Call(progress) as call:
        warm = fitted = None
        if isinstance(kernel, Target):
            request, source = Request(target, start, max_steps), stream.child("warmup")
            with explained(target, start.layout):
                warm = call.once("warm-up", lambda each: warm_up(density, each, source, request))
            if warm is None:
                # With no kernel there is nothing to return.
                raise KeyboardInterrupt
            chosen = couple(warm.tuning.kernel(density.traced), coupling)
            law, plan = picks(warm.state), Plan(chosen, lag_beyond(warm.pilot), warm.pilot, 0)
        else:
            if isinstance(kernel, Outside):
                fitted = fit_to_starts(density, stream.child("move"), kernel, start)
                chosen = chosen.replace(kernel=fitted.kernel)
            law = start.law(density, kernel)
            pilots = LaggedPairs(ChainRunner(density, call), law, law, max_steps)
            # A pilot with no lag given is one that runs, and measures the meeting times.
            is_given = lag is not None and burn_in is not None and num_steps is not None
            plan = pilots.plan(stream.child("pilot"), [chosen], lag if is_given else None)
        accumulator = _make_accumulator(flat_fn, plan, lag, burn_in, num_steps, max_steps)
        found, last = estimate(
            density, call, stream, chosen, law, accumulator, values, num_pairs, max_steps
        )
        problems = _meeting_problems(call, plan.pilot, found.mixing)
        if fitted is not None:
            mixing, own, cost = judge_outside(density, stream, fitted, start, found.mixing)
            found = dataclasses.replace(
                found, mixing=mixing, num_gradients=found.num_gradients + cost
            )
            problems = tuple(map(_as_biased, own)) if is_void(own) else problems + own
        if warm is not None and not call.is_interrupted:
            checks = stream.child("checks")
            problems = _check(density, call, checks, warm, found.mixing, last, problems)
        if warm is not None:
            found = dataclasses.replace(found, num_gradients=density.num_gradients)
        if not call.is_interrupted:
            problems += _not_finite(found.mean)

    for problem in problems:
        warn(problem.message)
    if is_void(problems):
        no_errors = jax.tree.map(lambda error: error * np.nan, found.standard_error)
        found = dataclasses.replace(found, is_unbiased=False, standard_error=no_errors)
    num_gradients = found.num_gradients + plan.num_gradients
    return dataclasses.replace(found, num_gradients=num_gradients, problems=problems)


def unbiased_histogram(
    rng_key: KeyLike,
    kernel: Kernel | Target,
    initial: Any,
    fn: Callable[[Tree], Tree] | None,
    bins: Any,
    **options: Any,
) -> UnbiasedEstimate:
    """The probability that each entry of `fn`'s value lies in each bin, along a new last axis.

    `bins` are increasing edges, and a bin holds its left edge. Being unbiased, an estimate may be
    negative. The other arguments are those of `unbiased_estimate`.
    """
    fn = _read_fn(fn)
    edges = np.asarray(as_real_array(bins, "`bins` must be an array of increasing edges"), float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(
            f"`bins` must be two or more increasing edges, not {bins!r}. Edges chosen from the "
            "same draws would bias the result, so give them in advance, as from numpy.linspace."
        )

    def is_in_bin(value: Any) -> Any:
        column = jnp.asarray(value)[..., None]
        return (edges[:-1] <= column) & (column < edges[1:])

    return unbiased_estimate(
        rng_key, kernel, initial, lambda draw: jax.tree.map(is_in_bin, fn(draw)), **options
    )


def _meeting_problems(monitor: Monitor, pilot: Mixing | None, own: Mixing) -> tuple[Problem, ...]:
    if monitor.is_interrupted:
        message = "Interrupted: the estimate is partial, and not unbiased."
        return (Problem("interrupted", message, True),)
    # Chains that did not meet in the pilot count, even if the later pairs happened to miss them.
    mixing = pilot if pilot is not None and pilot.num_unmet else own
    if mixing.frozen_leaves:
        message = (
            f"The estimate is not unbiased and has no standard error. {describe_frozen(mixing)}"
        )
        return (Problem("frozen", message, True),)
    if not mixing.num_unmet:
        return ()
    message = (
        f"{mixing.num_unmet} of {mixing.num_pairs} pairs were unmet after {mixing.max_steps:,} "
        "steps, so the estimate is not unbiased and has no standard error. Raise `max_steps`, or "
        "see whether the target has several modes."
    )
    return (Problem("unmet", message, True),)


def _as_biased(problem: Problem) -> Problem:
    message = f"The estimate is not unbiased and has no standard error. {problem.message}"
    return problem._replace(message=message)


def _check(
    density: BatchedDensity,
    call: Call,
    stream: Stream,
    warm: WarmUp,
    mixing: Mixing,
    last: State,
    known: tuple[Problem, ...],
) -> tuple[Problem, ...]:
    """Run some of the first chains on, and give their draws the checks of `sample`."""
    kernel = warm.tuning.kernel(density.traced)
    chains = recording_runner(density, call, kernel)
    met = mixing.meeting_times[np.isfinite(mixing.meeting_times)]
    thin = max(round(met.mean()), 1) if len(met) and not known else 1
    stages = Stages(chains, kernel, take(last, slice(MOST_CHAINS)), thin)
    stages.advance(stream.child("draws"), _DRAWS_FOR_CHECKS, "checks")
    if call.is_interrupted:
        return _meeting_problems(call, None, mixing)
    draws, totals = stages.collect(0, _DRAWS_FOR_CHECKS)
    evidence = Evidence(
        chains,
        stream,
        kernel,
        warm.tuning,
        warm.for_checks(density, mixing),
        mixing,
        draws,
        thin,
        totals,
    )
    problems = find_problems(evidence, known + warm.problems)
    # The lag matters to a confidence limit. An estimate is unbiased at any lag.
    return tuple(problem for problem in problems if problem.kind != "short_lag")


def _not_finite(mean: Tree) -> tuple[Problem, ...]:
    names = [
        f"`mean{jax.tree_util.keystr(path)}`"
        for path, leaf in jax.tree.leaves_with_path(mean)
        if not np.isfinite(leaf).all()
    ]
    message = (
        f"The estimate is not finite in {', '.join(names)}: `fn` gave NaN or overflowed at a "
        "position that a chain visited. Make it finite there, or rescale it."
    )
    return (Problem("not_finite", message, False),) if names else ()


def _read_fn(fn: Any) -> Callable[[Tree], Tree]:
    if not (fn is None or callable(fn)):
        raise ValueError(f"`fn` must be a function of a position, not a {type(fn).__name__}.")
    return (lambda value: value) if fn is None else fn


def _trace_flat(fn: Any, target: Target, layout: Layout) -> tuple[Traced, Layout]:
    """`fn` from a flat position to a flat value, and the layout of that value."""
    layouts: list[Layout] = []

    def flat_fn(functions: list[Any], flat: jax.Array) -> jax.Array:
        value = layout.unflatten(flat)
        for function in functions:
            value = function(value)
        layouts.append(dataclasses.replace(Layout.of(value, name="fn(...)"), dtype=layout.dtype))
        return layouts[-1].flatten(value)

    functions = [function for function in (target.constrain, _read_fn(fn)) if function is not None]
    try:
        return trace(flat_fn, functions, flat_example(layout)), layouts[-1]
    except NEEDS_CONCRETE_VALUE as error:
        name = "`fn`" if target.constrain is None else "`fn` or the target's `constrain`"
        raise ValueError(
            f"{name} cannot be compiled, since it needs the value of a traced array. Use jax.numpy "
            "in place of NumPy and `math`, and jnp.where in place of `if` and boolean indexing."
        ) from error


def _make_accumulator(
    fn: Traced,
    plan: Plan,
    lag: int | None,
    burn_in: int | None,
    num_steps: int | None,
    max_steps: int,
) -> Accumulator:
    # The plan's lag is twice the pilot's slowest meeting. Past that meeting, corrections are rare.
    slowest = max(plan.lag // 2, 1)
    lag = lag or slowest
    if burn_in is None:
        burn_in = slowest if num_steps is None else min(slowest, num_steps // 2)
    if num_steps is None:
        num_steps = burn_in + _LENGTH_PER_BURN_IN * slowest
    if num_steps + lag + max_steps > _LAST_STEP:
        raise ValueError(
            f"`num_steps`, `lag` and `max_steps` must sum to at most {_LAST_STEP:,}. "
            "Use more pairs instead of longer ones."
        )
    return Accumulator(fn, np.int32(burn_in), np.int32(num_steps), np.int32(lag))
