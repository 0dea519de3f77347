"""Runs every check, on every run that has draws. docs/no-meeting.md lists the kinds of problem."""

from collections.abc import Callable, Iterable

from makla_jax.base.problems import Problem
from makla_jax.checks import agreement, faults, meetings, modes, necks
from makla_jax.checks.evidence import Evidence

CHECKS: tuple[Callable[[Evidence], Problem | None], ...] = (
    meetings.unmet_pairs,
    meetings.short_lag,
    modes.closed_modes,
    agreement.stuck_chains,
    agreement.gradient_imbalance,
    necks.unentered_neck,
    agreement.high_rhat,
    faults.missing_gradient,
    faults.coarse_rounding,
    faults.rounded_products,
    faults.rounding_inside,
    agreement.divergences,
)


def find_problems(evidence: Evidence, known: Iterable[Problem] = ()) -> tuple[Problem, ...]:
    """The `known` problems, and then those of other kinds that the checks find."""
    problems = list(known)
    for check in CHECKS:
        found = check(evidence._replace(stream=evidence.stream.child(check.__name__)))
        if found and not any(each.voids_bound and each.kind == found.kind for each in problems):
            problems.append(found)
    return tuple(faults.blame_rounding(evidence, problems))


def interrupted(num_draws: int, has_pairs: bool) -> Problem:
    """Draws that were cut short are checked like any. With none, no check backs a bound."""
    message = f"Interrupted: the result is partial, with {num_draws:,} draws from each chain."
    if not has_pairs:
        message += (
            " The pairs had not finished, so there is no bound. Allow more time; with a "
            "`checkpoint`, the same call goes on from here once its warm-up has finished."
        )
    return Problem("interrupted", message, voids_bound=not (num_draws and has_pairs))
