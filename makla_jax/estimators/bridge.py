"""Bridge sampling (Meng and Wong 1996) between chains and a law whose density is known."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from makla_jax.estimators.diagnostics import effective_size

# Beyond this distance from every log ratio, each term of the bridge is 0 or 1.
_REACH = 50.0


class Bridge(NamedTuple):
    """An estimate of the log of a density's integral.

    Attributes:
        value: The estimate.
        standard_error: By the delta method (Frühwirth-Schnatter 2004).
        overlap: About how many independent draws of either law might have come from the other.
            Each draw adds at most 1 to it, so if it is large no few draws can rule the estimate.
    """

    value: float
    standard_error: float
    overlap: float


def bridge(of_chains: np.ndarray, of_proposals: np.ndarray, distance: float = 0.0) -> Bridge:
    """The estimate from log(density / law) at two sets of points, on which the law does not depend.

    Args:
        of_chains: At (chain, draw) draws from the density.
        of_proposals: At independent draws from the law. It is -inf outside the density's support.
        distance: How far the chains' law may be from the density's, in total variation.
    """
    finite = np.concatenate([each[np.isfinite(each)] for each in (of_chains, of_proposals)])
    if not (np.isfinite(of_chains).any() and np.isfinite(of_proposals).any()):
        return Bridge(np.nan, np.inf, 0.0)
    # Any weight gives a consistent estimate. That of the independent draws gives the best.
    weight = _independent_draws(np.clip(of_chains, finite.min(), finite.max()))
    log_odds = np.log(weight / len(of_proposals))

    def log_terms(value: float) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the log of the chance that it came from the other law."""
        return (
            scipy.special.log_expit(value - log_odds - of_chains),
            scipy.special.log_expit(of_proposals + log_odds - value),
        )

    def imbalance(value: float) -> float:
        chains, proposals = map(scipy.special.logsumexp, log_terms(value))
        return chains + np.log(weight / of_chains.size) - proposals

    value = scipy.optimize.brentq(imbalance, finite.min() - _REACH, finite.max() + _REACH)
    chains, proposals = (np.exp(each - each.max()) for each in log_terms(value))
    # Draws that are only within a distance d of the density are worth no more than 1/d² exact ones.
    uncertainty = 1 / _independent_draws(chains, is_capped=False) + distance**2
    variance = chains.var() / chains.mean() ** 2 * uncertainty
    variance += proposals.var() / proposals.mean() ** 2 / len(proposals)
    return Bridge(float(value), float(variance**0.5), float(np.exp(log_terms(value)[1]).sum()))


def _independent_draws(values: np.ndarray, is_capped: bool = True) -> float:
    """The effective size. Constant values have none, and then only the chains are counted."""
    size = float(np.nan_to_num(effective_size(values), nan=len(values)))
    return min(size, values.size) if is_capped else size
