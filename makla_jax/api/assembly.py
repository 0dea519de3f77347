"""From the phases' flat outputs to a `Result`."""

import numpy as np

from makla_jax.api.drawing import Drawn, Measured
from makla_jax.api.schedule import CONFIDENCE, Schedule, Wishes
from makla_jax.api.sites import Sites
from makla_jax.base.problems import Problem
from makla_jax.base.types import Tree
from makla_jax.engine.draws import Draws
from makla_jax.estimators.bounds import Mixing
from makla_jax.kernels.preconditioners import Preconditioner
from makla_jax.report.fields import Mode
from makla_jax.report.result import Result
from makla_jax.warmup.request import Request
from makla_jax.warmup.tuning import Tuning
from makla_jax.warmup.warm_up import WarmUp


def assemble(
    sites: Sites,
    constrained: Tree,
    modes: tuple[Mode, ...],
    warm: WarmUp,
    schedule: Schedule,
    measured: Measured,
    drawn: Drawn,
    problems: tuple[Problem, ...],
    num_gradients: int,
) -> Result:
    """The result of a call, but for its times. `num_gradients` were spent after the warm-up."""
    draws, totals = drawn.draws, drawn.totals
    num_steps = draws.logdensity.size * drawn.thin
    sampling = num_steps * measured.mixing.gradients_per_step
    spent = warm.pilot.num_gradients + num_gradients
    return Result(
        draws=constrained,
        mixing=measured.mixing,
        num_gradients={
            "warmup": warm.num_gradients,
            "mixing": spent - sampling,
            "sampling": sampling,
        },
        epsilon=schedule.epsilon,
        confidence=CONFIDENCE,
        mixing_time=measured.mixing_time,
        burn_in=measured.burn_in,
        thin=drawn.thin,
        tuning=warm.tuning,
        sample_stats=sample_stats(draws),
        acceptance_rate=float(totals.counts.acceptance_rate.mean() / max(totals.num_steps, 1)),
        num_divergent=int(draws.num_divergent.sum()),
        warnings=tuple(problem.message for problem in problems),
        seconds={},
        is_partial=any(problem.kind == "interrupted" for problem in problems),
        positions=sites.layout.unflatten(draws.position),
        target=sites.target,
        problems=problems,
        modes=modes,
    )


def stopped_in_warm_up(
    sites: Sites, request: Request, wishes: Wishes, problem: Problem, num_gradients: int
) -> Result:
    """A result with no draws, and a kernel that was never tuned."""
    layout, shape = sites.layout, (wishes.num_chains, 0)
    nothing = np.zeros(shape, layout.dtype)
    draws = Draws(np.zeros((*shape, layout.dimension), layout.dtype), *[nothing] * 4)
    mixing = Mixing(
        meeting_times=np.full(wishes.count_pairs(), np.inf),
        lag=1,
        max_steps=wishes.max_steps,
        coupling="steered",
        is_adjusted=True,
        gradients_per_step=1,
        num_gradients=0,
        acceptance_rate=0.0,
        num_divergent=0,
        num_failed_solves=0,
        group_distances=np.zeros((1, 0)),
        is_partial=True,
    )
    return Result(
        draws=sites.none(wishes.num_chains),
        mixing=mixing,
        num_gradients={"warmup": num_gradients, "mixing": 0, "sampling": 0},
        epsilon=wishes.epsilon,
        confidence=CONFIDENCE,
        mixing_time=None,
        burn_in=0,
        thin=wishes.thin or 1,
        tuning=Tuning(1.0, 1.0, request.integrator, Preconditioner(), 0, 0, 0, has_settled=False),
        sample_stats=sample_stats(draws),
        acceptance_rate=0.0,
        num_divergent=0,
        warnings=(problem.message,),
        seconds={},
        is_partial=True,
        positions=layout.unflatten(draws.position),
        target=sites.target,
        problems=(problem,),
    )


def sample_stats(draws: Draws) -> dict[str, np.ndarray]:
    return {
        "logdensity": draws.logdensity,
        "acceptance_rate": draws.acceptance_rate,
        "energy_error": draws.energy_error,
        "is_divergent": draws.num_divergent > 0,
    }
