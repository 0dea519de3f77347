"""A result in words: its table, its bound with what that assumes, and its warnings."""

import sys
from collections.abc import Iterable

from makla_jax.estimators.bounds import pairs_needed
from makla_jax.report.fields import ResultFields
from makla_jax.report.maps import describe_map, learned_map
from makla_jax.report.modes import describe_modes
from makla_jax.report.names import as_html, printable
from makla_jax.report.table import NESTED_FROM, Table, make_table

_NOTEBOOK_ROWS = 12


class Summary(str):
    """Text that a prompt or a notebook shows as it is, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


class PrintedSummary(str):
    """Text that has been printed, so that a prompt or a notebook need not show it again."""

    def __repr__(self) -> str:
        return "<summary, printed above>"

    def _ipython_display_(self) -> None:
        pass


def summarize(
    result: ResultFields, sites: str | Iterable[str] | None, max_rows: int | None, show: bool
) -> str:
    """The text of `Result.summary`, printed if `show`."""
    table = make_table(result.draws, result.dims, result.coords, sites, max_rows)
    paragraphs = [
        _partial_mark(result),
        [table.text(), *_cut_mark(table)] if table.rows else [],
        describe_modes(result),
        [_sampling_sentence(result), *_settings(result)],
        [bound_sentence(result)],
        _warnings(result),
    ]
    return shown("\n\n".join("\n".join(lines) for lines in paragraphs if lines), show)


def shown(text: str, show: bool) -> str:
    """The text, which is printed if `show`. A notebook displays it once in either case."""
    if not show:
        return Summary(text)
    # A console or a log file may be unable to encode a site's name.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return PrintedSummary(text)


def summarize_as_html(result: ResultFields) -> str:
    """A short summary for a notebook."""
    table = make_table(result.draws, result.dims, result.coords, None, _NOTEBOOK_ROWS)
    below = [*_cut_mark(table), *describe_modes(result), *describe_map(result)]
    below += [_sampling_sentence(result), bound_sentence(result)]
    return "".join(
        [
            '<div class="tex2jax_ignore mathjax_ignore">',
            *(f"<p><b>{as_html(line)}</b></p>" for line in _partial_mark(result)),
            table.html() if table.rows else "",
            *(f"<p>{as_html(line)}</p>" for line in below),
            *(f"<p><b>{as_html(line)}</b></p>" for line in _warnings(result)),
            "</div>",
        ]
    )


def summarize_in_a_line(result: ResultFields) -> str:
    """The `repr` of a result."""
    parts = [_shape(result), "no bound"]
    if result.mixing_time is not None:
        parts[1] = f"within {result.epsilon:g} in TV after {_count(result.mixing_time, 'step')}"
    if result.warnings:
        parts.append(_count(len(result.warnings), "warning"))
    if result.is_partial:
        parts.append("partial")
    return f"Result({', '.join(parts)})"


def bound_sentence(result: ResultFields) -> str:
    """The bound and what it assumes, or that there is none."""
    mixing, steps = result.mixing, result.mixing_time
    if steps is not None:
        return (
            f"Mixing time: after {_count(steps, 'step')} the chains were within {result.epsilon:g} "
            f"of the target in total variation, at {result.confidence * 100:g}% confidence, given "
            "the warm-up and assuming no unseen mode and no unseen pair that takes over "
            f"{_count(steps + mixing.lag, 'step')} to meet."
        )
    if mixing.is_partial:
        cause = ": the run stopped before the mixing time was measured"
    elif mixing.num_unmet:
        cause = (
            f": {mixing.num_unmet:,} of {_count(mixing.num_pairs, 'pair')} had not met after "
            f"{_count(mixing.max_steps, 'step')}"
        )
    elif mixing.num_pairs < pairs_needed(result.epsilon, result.confidence):
        cause = f": {_count(mixing.num_pairs, 'pair')} cannot resolve {result.epsilon:g}"
    elif kinds := [problem.kind for problem in result.problems if problem.voids_bound]:
        cause = f": the pairs met, but the run failed a check ({', '.join(kinds)})"
    else:
        cause = ""
    return f"There is no bound on the distance to the target{cause}."


def _sampling_sentence(result: ResultFields) -> str:
    if not result.num_draws:
        return "There are no draws."
    return (
        f"{_shape(result)} (burn-in {result.burn_in:,}, thin {result.thin:,}); "
        f"acceptance {result.acceptance_rate:.2f}; {_count(result.num_divergent, 'divergence')}; "
        f"{'nested' if result.num_chains >= NESTED_FROM else 'split'} R-hat."
    )


def _settings(result: ResultFields) -> list[str]:
    tuning, gradients = result.tuning, result.num_gradients
    replaced = _count(tuning.num_replaced, "stuck chain") if tuning.num_replaced else "no chain"
    inner = learned_map(result) or tuning
    return [
        f"Kernel: {inner.integrator}, step size {inner.step_size:.3g}, "
        f"friction {inner.friction:.3g}, preconditioner {inner.preconditioner.describe()}.",
        *describe_map(result),
        f"Warm-up: {_count(tuning.num_steps, 'step')} of {_count(tuning.num_chains, 'chain')}; "
        f"{replaced} replaced{'' if tuning.has_settled else '; not settled'}.",
        f"Gradients: {', '.join(f'{phase} {count:,}' for phase, count in gradients.items())}.",
    ]


def _partial_mark(result: ResultFields) -> list[str]:
    return ["PARTIAL: the run was interrupted."] if result.is_partial else []


def _cut_mark(table: Table) -> list[str]:
    if len(table.rows) in (0, table.num_coordinates):
        return []
    return [
        f"Showing {len(table.rows):,} of {table.num_coordinates:,} rows; "
        "summary(max_rows=None) shows all."
    ]


def _warnings(result: ResultFields) -> list[str]:
    return [f"Warning: {printable(warning)}" for warning in result.warnings]


def _shape(result: ResultFields) -> str:
    return f"{_count(result.num_chains, 'chain')} of {_count(result.num_draws, 'draw')}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
