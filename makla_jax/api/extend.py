"""`extend`: more draws from the chains of a result."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from makla_jax.api.assembly import sample_stats
from makla_jax.api.model import flat_positions, latest_positions, open_density
from makla_jax.api.modes import describe_modes
from makla_jax.api.sites import Sites
from makla_jax.base.checks import check_count, warn
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import Devices, KeyLike, Tree
from makla_jax.checks.evidence import Evidence
from makla_jax.checks.verdict import find_problems, interrupted
from makla_jax.engine.call import Call
from makla_jax.engine.chains import recording_runner
from makla_jax.engine.draws import Draws, Stages
from makla_jax.engine.precision import in_model_precision
from makla_jax.engine.recognition import has_logdensities
from makla_jax.engine.starts import make_states
from makla_jax.report.result import Result
from makla_jax.targets.target import Target
from makla_jax.warmup.ensemble import MOST_CHAINS


@in_model_precision
def extend(
    rng_key: KeyLike,
    result: Result,
    num_draws: int,
    *,
    devices: Devices = None,
    progress: bool | None = None,
) -> Result:
    """Continue a result's chains with the same kernel, and run the checks again.

    Each chain goes on from its last draw with a fresh velocity, which leaves it no farther from the
    target. So the bound still holds, unless a check now fails. A void bound stays void.

    Args:
        rng_key: A JAX key or an integer seed.
        result: From `sample` or `extend`, or from `load(path, like=target)`. It is not changed.
        num_draws: How many more draws each chain takes, at the result's own `thin`.
        devices: As for `run_chains`.
        progress: As for `run_chains`.

    Returns:
        A result with the old draws, and the new ones after them.

    Examples:
        >>> import jax.numpy as jnp, makla_jax as mj
        >>> result = mj.sample(0, lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3), num_draws=100)
        >>> mj.extend(1, result, 50).draws.shape
        (256, 150, 3)
    """
    target = _read_target(result)
    # The length is part of the stream, so that extending twice with one key repeats no noise.
    stream = Stream.from_key(rng_key).child("extend").child(result.num_draws)
    num_draws = check_count("num_draws", num_draws, least=0)
    if not num_draws:
        return dataclasses.replace(result)
    old = _flat_draws(result)
    layout = Layout.of(result.positions, batch_ndim=2)
    if layout.dtype != old.position.dtype:
        raise ValueError(
            f"`result` was drawn in {old.position.dtype}, which JAX's present mode lacks. Call "
            "jax.config.update('jax_enable_x64', True) before building the model."
        )
    names = list(result.draws) if target.constrain is not None else None
    sites = Sites(target, layout, names, result.num_chains, result.num_draws + 2 * num_draws)
    kernel = result.tuning.kernel(target.logdensity_fn)

    with (
        open_density(target, layout, result.num_chains, devices) as density,
        Call(progress) as call,
    ):
        with call.timed("sampling", density.executor):
            if not has_logdensities(density, old.position[:, -1], old.logdensity[:, -1]):
                raise ValueError(
                    "`result.target` is not the model that made these draws: its log density at "
                    "them differs. Attach the same model and data, or fit the new ones with "
                    "sample(rng_key, target, warm_start=result)."
                )
            chains = recording_runner(density, call, kernel)
            state = make_states(density, kernel, stream, old.position[:, -1], None, "result")
            stages = Stages(chains, kernel, state, result.thin)
            stages.advance(stream.child("sampling"), num_draws, "sampling")
            new, totals = stages.collect(0, stages.num_draws)
            draws = Draws(*map(_join, old, new))
            problems = tuple(each for each in result.problems if each.kind != "interrupted")
            if stages.num_draws:
                source, spread = stream.child("checks"), latest_positions(result, MOST_CHAINS)
                ensemble = make_states(density, kernel, source, spread, None, "result")
                evidence = Evidence(
                    chains,
                    source,
                    kernel,
                    result.tuning,
                    ensemble,
                    result.mixing,
                    draws,
                    result.thin,
                    totals,
                    result.epsilon,
                )
                problems = find_problems(evidence, problems)
            added = sites.constrain(density.executor, new.position)
            modes = describe_modes(sites, density.executor, result.tuning, draws.position)
        if call.is_interrupted:
            problems = (
                interrupted(draws.position.shape[1], not result.mixing.is_partial),
                *problems,
            )

    for problem in problems:
        warn(problem.message)
    positions = layout.unflatten(draws.position)
    sampling = result.num_chains * totals.num_steps * kernel.gradients_per_step
    spent = {"mixing": density.num_gradients - sampling, "sampling": sampling}
    accepted = result.acceptance_rate * result.num_draws * result.thin
    accepted += totals.counts.acceptance_rate.mean()
    return dataclasses.replace(
        result,
        draws=positions if names is None else _join_sites(result.draws, added),
        positions=positions,
        sample_stats=sample_stats(draws),
        num_gradients=_add(result.num_gradients, spent),
        seconds=_add(result.seconds, call.seconds),
        acceptance_rate=float(accepted / (draws.position.shape[1] * result.thin)),
        num_divergent=result.num_divergent + int(new.num_divergent.sum()),
        is_partial=any(problem.kind == "interrupted" for problem in problems),
        problems=problems,
        modes=modes,
        warnings=tuple(problem.message for problem in problems),
    )


def _read_target(result: Result) -> Target:
    if not isinstance(result, Result):
        raise ValueError(
            f"`result` must be a Result, not a {type(result).__name__}. "
            "The call is extend(rng_key, result, num_draws)."
        )
    if result.target is None:
        raise ValueError(
            "`extend` needs the model, which no file or pickle holds. Attach it with "
            "load(path, like=target) or dataclasses.replace(result, target=target). For a plain "
            "density, the target is Target(logdensity_fn, initial_position)."
        )
    if not result.num_draws:
        raise ValueError(
            "`result` was interrupted before its first draw, so it has no chains to continue. "
            "Repeat the call to `sample`, which resumes if it had a `checkpoint`."
        )
    return result.target


def _flat_draws(result: Result) -> Draws:
    stats = result.sample_stats
    names = ("logdensity", "acceptance_rate", "energy_error", "is_divergent")
    return Draws(flat_positions(result), *(stats[name] for name in names))


def _join(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.concatenate([earlier, later], axis=1)


def _join_sites(earlier: Mapping[str, Tree], later: Mapping[str, Tree]) -> dict[str, Tree]:
    """A loaded site may have lost its class, so the two are matched leaf by leaf."""
    return {
        name: jax.tree.unflatten(
            jax.tree.structure(site),
            list(map(_join, jax.tree.leaves(earlier[name]), jax.tree.leaves(site))),
        )
        for name, site in later.items()
    }


def _add(totals: Mapping[str, Tree], more: Mapping[str, Tree]) -> dict[str, Tree]:
    return {name: totals.get(name, 0) + more.get(name, 0) for name in {**totals, **more}}
