"""Many short chains laid end to end as a few long ones, which ArviZ's diagnostics expect."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
import scipy

from makla_jax.base.checks import check_count, warn
from makla_jax.base.types import Tree
from makla_jax.report.fields import ResultFields
from makla_jax.report.summary import bound_sentence

R = TypeVar("R", bound=ResultFields)

# ArviZ's limit on R-hat is 1.01. Its estimate differs a little from ours, hence the margin.
_VISIBLE_RHAT = 1.02
# Chains are compared on this many draws of each, and on this many coordinates at a time.
_MOST_DRAWS, _BLOCK_WIDTH = 64, 256


def pool(result: R, chains: int, draws: int | None = None) -> R:
    """The result with its draws in that many chains, evenly thinned if `draws` is given.

    With a bound every chain has the same law, so their order does not matter. Without one, chains
    that disagree must not be mixed, or every long chain would be the same blend of them.
    """
    chains = check_count("chains", chains)
    if chains > result.num_chains:
        raise ValueError(
            f"`chains` must be at most the result's {result.num_chains}, not {chains}: "
            "pooling joins chains, and cannot make more."
        )
    total = result.num_chains * result.num_draws
    if not total:
        raise ValueError("The result has no draws to pool, so leave `chains` out.")
    order, scores = np.arange(result.num_chains), None
    if result.mixing_time is None:
        scores = _most_divided_scores(result)
        order = np.argsort(scores.mean(axis=1), kind="stable")
    length = min(draws or total, total // chains)
    # Each pooled draw is the last of a stretch, so that it can report the stretch's divergences.
    starts = np.arange(chains * length) * total // (chains * length)
    ends = np.append(starts[1:], total)
    rows, columns = np.divmod((ends - 1).reshape(chains, length), result.num_draws)
    if scores is not None and not _shows_disagreement(scores[order], chains):
        warn(
            f"{bound_sentence(result)} Do not trust the draws, even if ArviZ's diagnostics of the "
            "pooled chains find nothing wrong."
        )

    def gather(leaf: np.ndarray) -> np.ndarray:
        return np.asarray(leaf)[order[rows], columns]

    stats = jax.tree.map(gather, result.sample_stats)
    is_divergent = np.logical_or.reduceat(
        result.sample_stats["is_divergent"][order].ravel(), starts
    )
    stats["is_divergent"] = is_divergent.reshape(chains, length)
    stats["n_steps"] = result.thin * (ends - starts).reshape(chains, length)
    return dataclasses.replace(
        result,
        draws=_map_in_order(gather, result.draws),
        positions=jax.tree.map(gather, result.positions),
        sample_stats=stats,
    )


def _map_in_order(fn: Callable[[np.ndarray], np.ndarray], tree: Tree) -> Tree:
    """As `jax.tree.map`, which would sort a model's sites by name."""
    if type(tree) is dict:
        return {name: _map_in_order(fn, site) for name, site in tree.items()}
    return jax.tree.map(fn, tree)


def _most_divided_scores(result: ResultFields) -> np.ndarray:
    """Normal scores, as (chain, draw), of the quantity in which the chains' means differ most."""
    stride = -(-result.num_draws // _MOST_DRAWS)
    best, widest = np.zeros((result.num_chains, 1)), 0.0
    for leaf in jax.tree.leaves(result.draws) or [result.sample_stats["logdensity"]]:
        for scores in _normal_scores(np.asarray(leaf)[:, ::stride]):
            spreads = np.nan_to_num(scores.mean(axis=1).var(axis=0))
            if spreads.max() > widest:
                best, widest = scores[..., spreads.argmax()], spreads.max()
    return best


def _normal_scores(draws: np.ndarray) -> Iterator[np.ndarray]:
    """Blocks of the coordinates and of their distances from the median, as in ArviZ's R-hat."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    for start in range(0, flat.shape[1], _BLOCK_WIDTH):
        block = np.real(flat[:, start : start + _BLOCK_WIDTH]).astype(np.float64)
        with np.errstate(all="ignore"):
            folded = np.abs(block - np.median(block, axis=0))
        for values in (block, folded):
            levels = (scipy.stats.rankdata(values, axis=0) - 0.5) / len(values)
            yield scipy.special.ndtri(levels).reshape(*draws.shape[:2], -1)


def _shows_disagreement(scores: np.ndarray, chains: int) -> bool:
    """Whether split R-hat is plainly high once these chains are pooled in their order."""
    halves = np.array_split(scores.ravel(), min(2 * chains, scores.size))
    within = np.mean([half.var() for half in halves])
    return bool(scores.var() > _VISIBLE_RHAT**2 * within)
