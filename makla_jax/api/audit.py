"""`audit`: how far at least another sampler's draws are from the posterior."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from makla_jax.api.finished import (
    MOST_NUMBERS,
    check_result,
    locate_modes,
    pull_back,
    split_draws,
    why_no_bound,
)
from makla_jax.api.model import open_density
from makla_jax.api.outside_draws import read_draws
from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import Devices, KeyLike
from makla_jax.engine.precision import in_model_precision
from makla_jax.estimators import events
from makla_jax.report.audit import Audit, Finding
from makla_jax.report.names import axis_labels, label_text, named_leaves, outline, site_axes
from makla_jax.report.result import Result

# The chance that the sampling error makes any finding false. The run's own risk comes on top.
_RISK = 0.01
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_TO_PLOT = 20, 40_000, 2000
# A column that varies by no more than this many roundings is a constant, computed in two ways.
_ROUNDING_UNITS = 64


class _Rows(NamedTuple):
    """Where each part of one set of draws lies in the table that holds both sets.

    Classifiers are fitted on `fitting`, and their events are chosen on `choosing`. A site's event
    is chosen on both. Every event is measured on the (chain, draw) rows `measuring`.
    """

    fitting: np.ndarray
    choosing: np.ndarray
    measuring: np.ndarray

    @property
    def training(self) -> np.ndarray:
        return np.concatenate([self.fitting, self.choosing])


class _Candidate(NamedTuple):
    name: str
    is_site: bool
    quantity: str
    scores: np.ndarray
    event: events.Event


@in_model_precision
def audit(rng_key: KeyLike, result: Result, draws: Any, *, devices: Devices = None) -> Audit:
    """Prove how far at least some other draws, as from NUTS or ADVI, are from the posterior.

    Half of each set of draws chooses events whose probabilities seem to differ, and the other half
    measures them, with errors that allow for autocorrelation.

    Args:
        rng_key: A JAX key or an integer seed.
        result: From `sample`, with a bound. It stands in for the posterior.
        draws: Some or all of the sites, in the model's own terms and with axes (chain, draw, ...);
            or an ArviZ tree; or NumPyro's `MCMC`. Chains must be independent, and draws with no
            chain axis are taken as one chain.
        devices: As for `run_chains`.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, makla_jax as mj
        >>> result = mj.sample(0, lambda x: -jnp.sum(x**2) / 2, jnp.zeros(2))
        >>> too_narrow = np.random.default_rng(0).normal(0, 0.5, (4, 1000, 2))
        >>> mj.audit(1, result, too_narrow).distance_at_least > 0.3
        True
    """
    generator = Stream.from_key(rng_key).child("audit").generator()
    check_result(result)
    if result.mixing_time is None:
        raise ValueError(
            f"{why_no_bound(result)}, so its draws cannot stand in for the posterior, and a "
            "difference might be their fault. Mend what its warnings name, and sample again."
        )
    sites, theirs, ours = _stack(generator, read_draws(result, draws), named_leaves(result.draws))
    table, origins = _varying_columns(sites, ours)
    candidates = list(_single_sites(result, sites, table, origins, theirs, ours))
    logdensities, points, notes = _in_samplers_terms(result, sites, devices)

    def joint(name: str, quantity: str, scores: np.ndarray) -> None:
        scores = np.nan_to_num(scores, nan=-np.finfo(float).max)
        event = events.choose_event(scores[theirs.choosing], scores[ours.choosing])
        candidates.append(_Candidate(name, False, quantity, scores, event))

    if logdensities is not None:
        joint("log density", "log density", logdensities)
    if table.shape[1] > 1:
        pair, score = events.fit_pair(table[theirs.fitting], table[ours.fitting], generator)
        names = (_element_name(result, sites, *origins[column]) for column in pair)
        joint(" with ".join(names), "classifier's score", score(table))
        points = table if points is None else points
        score = events.fit_normals(points[theirs.fitting], points[ours.fitting])
        joint("all sites together", "classifier's score", score(points))

    findings = _measure(candidates, theirs, ours, result.epsilon)
    return Audit(findings, round(result.confidence - _RISK, 12), result.epsilon, notes)


def _stack(
    generator: np.random.Generator, theirs: dict[str, np.ndarray], ours: dict[str, Any]
) -> tuple[dict[str, np.ndarray], _Rows, _Rows]:
    """Each site's rows from both sets, and where the parts of each set lie among them."""
    width = sum(math.prod(array.shape[2:]) for array in theirs.values())
    most = int(np.clip(MOST_NUMBERS // max(width, 1), _DRAWS_TO_PLOT, _MOST_DRAWS))
    pieces: dict[str, list[np.ndarray]] = {name: [] for name in theirs}
    parts, start = [], 0
    for argument, each in (("draws", theirs), ("result", ours)):
        shape = np.shape(each[next(iter(theirs))])[:2]
        if math.prod(shape) < _FEWEST_DRAWS:
            raise ValueError(
                f"`{argument}` has {math.prod(shape)} draws, but an audit needs {_FEWEST_DRAWS}, "
                "and some hundreds to prove much."
            )
        training, measuring = split_draws(shape, 0.5, most, generator)
        taken = np.concatenate([training.ravel(), measuring.ravel()])
        for name in theirs:
            pieces[name].append(np.asarray(each[name])[np.divmod(taken, shape[1])])
        rows = np.split(start + np.arange(len(taken)), [2 * training.size // 3, training.size])
        parts.append(_Rows(rows[0], rows[1], rows[2].reshape(measuring.shape)))
        start += len(taken)

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        # In two precisions the sets could be told apart by their rounding alone.
        is_single = any(array.dtype == np.float32 for array in arrays)
        with np.errstate(over="ignore"):
            return np.concatenate([x.astype(np.float32 if is_single else float) for x in arrays])

    return {name: joined(arrays) for name, arrays in pieces.items()}, parts[0], parts[1]


def _varying_columns(
    sites: dict[str, np.ndarray], ours: _Rows
) -> tuple[np.ndarray, list[tuple[str, int]]]:
    """The coordinates that vary under the posterior, and the site and flat index of each."""
    columns, origins = [], []
    for name, values in sites.items():
        flat = values.reshape(len(values), -1)
        own, unit = flat[ours.training], _ROUNDING_UNITS * np.finfo(values.dtype).eps
        with np.errstate(invalid="ignore"):
            size, spread = np.abs(own).max(axis=0), np.ptp(own, axis=0)
        # A sum that should be 0 is exactly that in many draws, and a few roundings in the others.
        is_noise = (size < _ROUNDING_UNITS * np.finfo(np.float32).eps) & (own == 0).any(axis=0)
        kept = np.flatnonzero((spread > unit * size) & ~is_noise)
        columns.append(np.nan_to_num(flat[:, kept]))
        origins += [(name, int(index)) for index in kept]
    if not origins:
        raise ValueError(f"None of the sites {list(sites)} varies in `result`. Give some that do.")
    return np.concatenate(columns, axis=1, dtype=float), origins


def _single_sites(
    result: Result,
    sites: dict[str, np.ndarray],
    table: np.ndarray,
    origins: list[tuple[str, int]],
    theirs: _Rows,
    ours: _Rows,
) -> Iterator[_Candidate]:
    """For each site, the best event on any one of its coordinates."""
    chosen = list(map(events.choose_event, table[theirs.training].T, table[ours.training].T))
    best: dict[str, int] = {}
    for column in np.argsort([-abs(event.gap) for event in chosen], kind="stable"):
        best.setdefault(origins[column][0], column)
    for name, column in best.items():
        quantity = _element_name(result, sites, *origins[column])
        yield _Candidate(name, True, quantity, table[:, column], chosen[column])


def _element_name(result: Result, sites: dict[str, np.ndarray], name: str, index: int) -> str:
    shape = sites[name].shape[1:]
    axes, labels = site_axes(name, len(shape), result.dims), []
    for axis, size, place in zip(axes, shape, np.unravel_index(index, shape), strict=True):
        along = axis_labels(axis, size, result.coords)
        labels.append(str(place) if along is None else label_text(along[place]))
    return f"{name}[{', '.join(labels)}]" if shape else name


def _in_samplers_terms(
    result: Result, sites: dict[str, np.ndarray], devices: Devices
) -> tuple[np.ndarray | None, np.ndarray | None, tuple[str, ...]]:
    """Each row's log density and whitened point; or else a note on why there are none.

    The run's draws take the same way back from the model's terms as the others. Their own positions
    hold more, such as the radius beside an angle, and that would tell the two sets apart.
    """
    layout = Layout.of(result.positions, batch_ndim=2)
    try:
        positions = _unconstrain(result, sites, layout)
    except (TypeError, ValueError) as error:
        return None, None, (f"The log density was not compared. {error}",)
    assert result.target is not None
    with open_density(result.target, layout, result.num_chains, devices) as density:
        logdensities = density.logdensities(positions).astype(float)
    charts = result.tuning.charts
    modes, points = locate_modes(charts, positions), np.empty(positions.shape)
    for mode in np.unique(modes):
        points[modes == mode] = pull_back(charts[mode], positions[modes == mode])[0]
    # Far outside the posterior a map may overflow.
    reach = float(np.finfo(np.float32).max)
    return logdensities, np.nan_to_num(points, nan=reach).clip(-reach, reach), ()


def _unconstrain(result: Result, sites: dict[str, np.ndarray], layout: Layout) -> np.ndarray:
    target, count = result.target, len(next(iter(sites.values())))
    if target is None:
        raise ValueError("`result` has no model: attach it with load(path, like=target).")
    incomplete = ValueError("It needs every latent site, in both `draws` and `result.draws`.")
    if target.constrain is None:
        names = [name for name, _ in outline(result.positions, 2)]
        if not set(names) <= sites.keys():
            raise incomplete
        return layout.flatten(jax.tree.unflatten(layout.structure, [sites[x] for x in names]))
    if target.unconstrain is None:
        raise ValueError("The target has no `unconstrain`.")
    if (
        not sites.keys()
        >= named_leaves(result.positions).keys() & named_leaves(result.draws).keys()
    ):
        raise incomplete
    positions = target.unconstrain(sites)
    # A site that was not given stays where the model starts.
    if any(np.all(leaf == leaf[:1]) for leaf in jax.tree.leaves(positions)):
        raise incomplete
    return layout.flatten(positions).reshape(count, layout.dimension)


def _measure(
    candidates: list[_Candidate], theirs: _Rows, ours: _Rows, epsilon: float
) -> tuple[Finding, ...]:
    """Each event's bound, with the risk shared among them so that all hold at once."""
    risk = _RISK / len(candidates)
    scores = [[each.scores[rows.measuring] for each in candidates] for rows in (theirs, ours)]
    # Draws that are constant in everything are taken for a point mass, and not for a slow chain.
    slowest = [np.nanmin([*map(events.rank_size, each), each[0].size]) for each in scores]
    ranked = []
    for each, *own in zip(candidates, *scores, strict=True):
        their, our = (events.measure_share(each.event, own[i], risk, slowest[i]) for i in range(2))
        gap = events.least_gap(their, our) if each.event.gap > 0 else events.least_gap(our, their)
        finding = Finding(
            each.name,
            each.is_site,
            each.quantity,
            each.event.low,
            each.event.high,
            their.value,
            our.value,
            max(gap - epsilon, 0.0),
            their.effective_size,
            *(values.ravel()[:: -(-values.size // _DRAWS_TO_PLOT)] for values in own),
        )
        ranked.append((gap, finding))
    return tuple(finding for _, finding in sorted(ranked, key=lambda pair: -pair[0]))
