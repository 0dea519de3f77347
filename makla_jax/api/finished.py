"""What `audit` and `log_evidence` both need of a finished run."""

from typing import Any

import numpy as np

from makla_jax.kernels.jumps import Chart, locate
from makla_jax.report.result import Result

# Each set of draws is thinned to at most this many numbers.
MOST_NUMBERS = 2**24
# One chain is cut in two, with this share of it left out between the parts.
_GAP_SHARE = 0.1


def check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise ValueError(
            f"`result` must be a Result from `sample` or `load`, not a {type(result).__name__}. "
            "It comes second, after `rng_key`."
        )
    if not result.num_draws:
        raise ValueError("`result` has no draws. Sample again.")


def why_no_bound(result: Result) -> str:
    kinds = [problem.kind for problem in result.problems if problem.voids_bound]
    return f"`result` has no bound ({', '.join(kinds) or 'see its summary'})"


def split_draws(
    shape: tuple[int, ...], share: float, most: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Two independent parts of (chain, draw) draws, as (chain, draw) tables of flat indices.

    The first part has about `share` of them, and both together at most about `most`.
    """
    num_chains, num_draws = shape
    index = np.arange(num_chains * num_draws).reshape(shape)
    index = index[generator.permutation(num_chains)[:most], :: -(-index.size // most)]
    if len(index) > 1:
        cut = max(int(share * len(index)), 1)
        return index[:cut], index[cut:]
    cut, gap = int(share * index.size), int(_GAP_SHARE * index.size / 2)
    return index[:, : cut - gap], index[:, cut + gap :]


def locate_modes(charts: tuple[Chart, ...], positions: np.ndarray) -> np.ndarray:
    """The index of each flat position's mode."""
    if len(charts) == 1:
        return np.zeros(len(positions), int)
    return locate(charts, positions.astype(np.float64))


def pull_back(
    chart: Chart, positions: np.ndarray, gradients: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """`Chart.pull_back` in double precision."""
    gradients = np.zeros_like(positions) if gradients is None else gradients
    with np.errstate(all="ignore"):
        pulled = chart.pull_back(positions.astype(np.float64), gradients.astype(np.float64))
    return tuple(map(np.asarray, pulled))
