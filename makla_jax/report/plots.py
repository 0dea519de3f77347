"""Pictures of a bound and of the pairs behind it. Matplotlib is imported on use.

All but `audit` and `reparameterization` take one result, a list of them, or a dict from labels to
them. Each draws on `ax`, or on a new figure if that is `None`, and returns the axes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from makla_jax.base import problems
from makla_jax.base.checks import check_choice, check_probability
from makla_jax.base.optional import require
from makla_jax.estimators.bounds import Mixing
from makla_jax.kernels.base import DIVERGENCE_THRESHOLD
from makla_jax.report.audit import Audit
from makla_jax.report.maps import coordinate_names, flat_positions, learned_map
from makla_jax.report.names import printable
from makla_jax.report.result import Result

__all__ = [
    "audit",
    "energy_errors",
    "meeting_times",
    "pair_distances",
    "reparameterization",
    "tv_bound",
]

_MOST_POINTS = 2000
_MOST_BINS = 60
_MOST_BARS = 12
_LINEAR_WIDTH = 0.1
# The attribute in which an artist keeps a label that is plain text.
_LABEL = "_makla_jax_label"


def tv_bound(
    results: Any,
    ax: Any = None,
    *,
    against: str = "steps",
    confidence: float | None = 0.95,
    epsilon: float | None = None,
) -> Any:
    """Plot the bound on the total variation distance, shaded up to its upper confidence limit.

    Args:
        results: From `sample` or `estimate_mixing`.
        ax: The axes to draw on.
        against: `"steps"`, or one chain's `"gradients"`, by which samplers can be compared.
        confidence: The level of the band. `None` leaves it out.
        epsilon: Where to draw a dotted line. By default at a `Result`'s own.
    """
    check_choice("against", against, ("steps", "gradients"))
    confidence = None if confidence is None else check_probability("confidence", confidence)
    levels = {result.epsilon for _, result in _named(results) if isinstance(result, Result)}
    if epsilon is not None:
        levels = {check_probability("epsilon", epsilon)}
    ax = _axes(ax)
    # The scale reaches down to one pair's share, and keeps in view what was plotted before.
    floor = ax.get_ylim()[0] if ax.get_yscale() == "log" else 0.1
    for (label, mixing), (_, result) in zip(_mixings(results), _named(results), strict=True):
        is_void = isinstance(result, Result) and problems.is_void(result.problems)
        last = mixing.max_steps if mixing.num_unmet else 1.1 * mixing.meeting_times.max() + 1
        steps = np.unique(np.linspace(0, last, _MOST_POINTS).round())
        x = steps * (mixing.gradients_per_step if against == "gradients" else 1)
        bound = np.ones(len(steps)) if is_void else mixing.tv_bound(steps)
        (line,) = ax.step(x, bound, where="post")
        if is_void and not mixing.num_unmet:
            label = f"{label} (no bound)" if label else "no bound"
        _label(line, _noted(label, mixing.num_unmet, "unmet: no bound"))
        if confidence is not None and not is_void:
            limit = mixing.tv_bound(steps, confidence)
            ax.fill_between(x, bound, limit, step="post", color=line.get_color(), alpha=0.2, lw=0)
        floor = min(floor, 0.5 / mixing.num_pairs)
    ax.set(yscale="log", ylim=(min([floor, *(level / 2 for level in levels)]), 1.5))
    for level in levels:
        ax.axhline(level, color="gray", linestyle=":", linewidth=1)
    band = "" if confidence is None else f" (shaded to its {confidence * 100:g}% limit)"
    return _finish(ax, f"{against.capitalize()} of one chain", f"TV bound{band}")


def meeting_times(results: Any, ax: Any = None) -> Any:
    """Plot a histogram of the meeting times. The legend counts the pairs that did not meet.

    Args:
        results: From `sample` or `estimate_mixing`.
        ax: The axes to draw on.
    """
    named, ax = _mixings(results), _axes(ax)
    for label, mixing in named:
        times = mixing.meeting_times[np.isfinite(mixing.meeting_times)]
        last = int(times.max(initial=0))
        # Each bin holds equally many whole numbers.
        width = last // _MOST_BINS + 1
        edges = np.arange(0, last + width + 1, width) - 0.5
        shares = np.histogram(times, edges)[0] / (mixing.num_pairs * width)
        _histogram(ax, shares, edges, _noted(label, mixing.num_unmet, "unmet, not shown"))
    return _finish(ax, "Coupled steps until a pair met", "Share of pairs per step")


def pair_distances(results: Any, ax: Any = None) -> Any:
    """Plot the mean distance between a pair's positions, in which pairs that have met count as 0.

    Args:
        results: From `sample` or `estimate_mixing`.
        ax: The axes to draw on.
    """
    named, ax = _mixings(results), _axes(ax)
    for label, mixing in named:
        distances = np.where(mixing.mean_distances > 0, mixing.mean_distances, np.nan)
        (line,) = ax.plot(distances)
        _label(line, _noted(label, mixing.num_unmet, "unmet"))
        if np.isfinite(distances).any():
            ax.set_yscale("log")
    return _finish(ax, "Coupled steps", "Mean distance within pairs")


def energy_errors(results: Any, ax: Any = None) -> Any:
    """Plot a histogram of the energy errors of the steps that made the draws.

    The axis is linear near 0 and logarithmic beyond. The legend counts the divergent steps.

    Args:
        results: From `sample`.
        ax: The axes to draw on.
    """
    named = _named(results)
    if not all(isinstance(result, Result) for _, result in named):
        raise ValueError("`results` must come from `sample`: a Mixing holds no energy errors.")
    ax = _axes(ax)
    # The bins are equally wide on the page.
    reach = np.arcsinh(DIVERGENCE_THRESHOLD / _LINEAR_WIDTH)
    edges = _LINEAR_WIDTH * np.sinh(np.linspace(-reach, reach, _MOST_BINS + 2))
    for label, result in named:
        errors = np.ravel(result.sample_stats["energy_error"]).astype(np.float64)
        shown = errors[errors <= DIVERGENCE_THRESHOLD]
        shares = np.histogram(shown.clip(edges[0], edges[-1]), edges)[0] / max(errors.size, 1)
        _histogram(ax, shares, edges, _noted(label, errors.size - shown.size, "divergent"))
        if shown.size:
            ax.set_yscale("log")
    ax.set_xscale("asinh", linear_width=_LINEAR_WIDTH)
    ticks = [-100, -10, -1, 0, 1, 10, 100, 1000]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xlim(edges[0], edges[-1])
    return _finish(ax, "Energy error of a proposal", "Share of steps")


def reparameterization(
    result: Result, axes: Any = None, *, parent: str | None = None, child: str | None = None
) -> Any:
    """Plot draws of a child against its parent, before and after the learned change of variables.

    Both are unconstrained, so a scale appears as its log.

    Args:
        result: From `sample`, with a learned map.
        axes: Two axes to draw on.
        parent: A coordinate, named as in the summary. By default the most important scale.
        child: Likewise. By default the one that `parent` rescales most.
    """
    learned = learned_map(result) if isinstance(result, Result) else None
    if learned is None or not result.num_draws:
        raise ValueError(
            "`result` must be a Result with draws and a learned change of variables. "
            "`sample(..., reparameterize=True)` always tries to learn one."
        )
    names = coordinate_names(result)[1]
    if len(names) < 2:
        raise ValueError("`result` has only one coordinate, so there is no child to plot.")
    for argument, name in (("parent", parent), ("child", child)):
        if name is not None and name not in names:
            shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
            raise ValueError(f"`{argument}` must name a coordinate ({shown}), not {name!r}.")
    across = names.index(parent) if parent else [*learned.scales, *learned.reshaped(), 0][0]
    up = names.index(child) if child else [*learned.children(across), int(across == 0)][0]
    axes = _two_axes(axes)

    before = flat_positions(result, _MOST_POINTS)
    after = learned.straighten(before)
    titles = ("As the model is written", "As the sampler sees it")
    for ax, points, title, suffix in zip(
        axes, (before, after), titles, ("unconstrained", "mapped"), strict=True
    ):
        ax.scatter(points[:, across], points[:, up], s=4, alpha=0.4, linewidths=0)
        ax.set_title(title)
        ax.set_xlabel(f"{names[across]}, {suffix}", parse_math=False)
        ax.set_ylabel(f"{names[up]}, {suffix}", parse_math=False)
    return axes


def audit(found: Audit, axes: Any = None, *, name: str | None = None) -> Any:
    """Plot each finding's bound, and beside it the two sets of draws in one finding's quantity.

    Args:
        found: From `audit`.
        axes: Two axes to draw on.
        name: The finding to show on the right. By default the site that is shown to differ most.
    """
    if not isinstance(found, Audit):
        raise ValueError(f"`found` must come from `audit`, but is a {type(found).__name__}.")
    if name is None:
        wrong = [each for each in found.findings if each.is_site and each.distance_at_least]
        name = [*wrong, found.findings[0]][0].name
    check_choice("name", name, [each.name for each in found.findings])
    left, right = axes = _two_axes(axes)

    bars = found.findings[:_MOST_BARS][::-1]
    colors = ["C0" if each.is_site else "gray" for each in bars]
    drawn = left.barh(range(len(bars)), [each.distance_at_least for each in bars], color=colors)
    left.bar_label(drawn, fmt="%.2f", padding=2, fontsize="small")
    left.set_yticks(range(len(bars)), [printable(each.name) for each in bars], parse_math=False)
    left.set(xlim=(0, 1.1), xlabel=f"TV distance, at least ({found.confidence:.0%} confidence)")

    finding = next(each for each in found.findings if each.name == name)
    sets = {"audited draws": finding.their_values, "posterior": finding.our_values}
    # A long tail would squeeze all the rest into one bin.
    ends = np.quantile(np.concatenate(list(sets.values())), [0.01, 0.99])
    edges = np.histogram_bin_edges(ends, _MOST_BINS)
    for label, values in sets.items():
        _histogram(right, np.histogram(values, edges)[0] / len(values), edges, label)
    span = np.clip([finding.low, finding.high], edges[0], edges[-1])
    _label(right.axvspan(*span, color="gray", alpha=0.15, lw=0), printable(finding.event))
    _finish(right, "", "Share of draws")
    right.set_xlabel(printable(finding.quantity), parse_math=False)
    return axes


def _named(results: Any) -> list[tuple[str, Any]]:
    if isinstance(results, Mapping):
        named = [(printable(str(label)), result) for label, result in results.items()]
    elif isinstance(results, list | tuple):
        named = [(f"run {place}", result) for place, result in enumerate(results, 1)]
    else:
        named = [("", results)]
    if not named or not all(isinstance(result, Result | Mixing) for _, result in named):
        raise ValueError(
            "`results` must be a Result or a Mixing, or a list or dict of them, not "
            f"{[type(result).__name__ for _, result in named]}."
        )
    return named


def _mixings(results: Any) -> list[tuple[str, Mixing]]:
    named = [(label, x.mixing if isinstance(x, Result) else x) for label, x in _named(results)]
    return [
        (f"{label or 'outside step'} + tiny move" if mixing.about else label, mixing)
        for label, mixing in named
    ]


def _noted(label: str, count: int, note: str) -> str:
    if not count:
        return label
    return f"{label} ({count:,} {note})" if label else f"{count:,} {note}"


def _axes(ax: Any) -> Any:
    if ax is None:
        return require("matplotlib.pyplot", "matplotlib").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "matplotlib").Axes):
        raise ValueError(
            f"`ax` must be Matplotlib axes, not a {type(ax).__name__}. "
            "To plot several results, pass them as one list or dict."
        )
    return ax


def _two_axes(axes: Any) -> Any:
    if axes is None:
        pyplot = require("matplotlib.pyplot", "matplotlib")
        return pyplot.subplots(1, 2, figsize=(8, 3.6), layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise ValueError("`axes` must be two Matplotlib axes, as from `plt.subplots(1, 2)`.")
    for ax in axes:
        _axes(ax)
    return axes


def _histogram(ax: Any, heights: np.ndarray, edges: np.ndarray, label: str) -> None:
    outline = ax.stairs(heights, edges, linewidth=1.5)
    ax.stairs(heights, edges, fill=True, color=outline.get_edgecolor(), alpha=0.2)
    _label(outline, label)


def _label(artist: Any, label: str) -> None:
    if label:
        setattr(artist, _LABEL, label)
        # For a legend that the user draws later.
        artist.set_label(label.replace("$", r"\$"))


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Label the axes, and rebuild the legend so that `$` and a leading `_` mean nothing in it."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    plain = [artist for artist in ax.get_children() if hasattr(artist, _LABEL)]
    if plain:
        others = [artist for artist in ax.get_legend_handles_labels()[0] if artist not in plain]
        labels = ["label"] * len(plain) + [artist.get_label() for artist in others]
        legend = ax.legend(plain + others, labels, fontsize="small")
        for text, artist in zip(legend.get_texts(), plain, strict=False):
            text.set(text=getattr(artist, _LABEL), parse_math=False)
    return ax
