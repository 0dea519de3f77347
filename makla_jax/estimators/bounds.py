"""From lagged meeting times to bounds (Biswas, Jacob and Vanetti 2019)."""

import dataclasses
import math
import sys
from typing import Any

import numpy as np
import scipy.special

from makla_jax.base.checks import as_real_array, check_count, check_probability, is_traced, warn
from makla_jax.io.registry import saved_as


@saved_as("mixing")
@dataclasses.dataclass(frozen=True, eq=False)
class Mixing:
    """Meeting times of lagged pairs, and the bounds that follow from them.

    The distances are from the law of a chain after t steps to the kernel's equilibrium. Total
    variation is that of position and velocity together. No bound sees a mode that no chain visits.

    Attributes:
        meeting_times: The coupled steps until each pair met, not counting the lag. Integers; if
            some pair is unmet, floats with `inf` for those pairs.
        lag: The steps that the first chain of each pair took alone.
        max_steps: The coupled steps after which a pair was given up.
        coupling: The name of the coupling.
        is_adjusted: Whether the equilibrium is the target itself. For `ukla` it is not.
        gradients_per_step: Converts one chain's steps to gradients.
        num_gradients: All the gradients and Hessian-vector products spent, pilots included.
        acceptance_rate: The mean over the coupled steps.
        num_divergent: The coupled steps in which either chain diverged.
        num_failed_solves: The one-shot moves given up because a solve failed.
        group_distances: The Euclidean distance between a pair's positions before each coupled
            step, summed within groups of pairs; of shape (group, step). Pair i is in group i
            modulo their number.
        is_partial: Whether Ctrl-C stopped the run. The pairs that it stopped count as unmet.
        stuck_share: The share of the lag's steps that chains spent after 32 rejections in a row.
            Away from the start, it marks a region that they cannot enter and the bound cannot see.
        frozen_leaves: The leaves with a coordinate in which the chains had not parted by the end
            of the lag. Agreeing there is no sign of mixing, so then every pair counts as unmet.
        about: The kernel that the bounds are about, if it is not simply the one that was given.
    """

    meeting_times: np.ndarray
    lag: int
    max_steps: int
    coupling: str
    is_adjusted: bool
    gradients_per_step: int
    num_gradients: int
    acceptance_rate: float
    num_divergent: int
    num_failed_solves: int
    group_distances: np.ndarray
    is_partial: bool = False
    stuck_share: float = 0.0
    frozen_leaves: tuple[str, ...] = ()
    about: str = ""

    @classmethod
    def from_meeting_times(
        cls, meeting_times: Any, lag: int, *, gradients_per_step: int = 1
    ) -> "Mixing":
        """The bounds from pairs that you ran yourself.

        They hold only if the pairs were independent, each pair's chains started from one law, each
        chain on its own was your kernel, and chains that met stayed together. Nothing here can
        check that. With no distances, the Wasserstein bound is infinite while any pair is apart.

        Args:
            meeting_times: The coupled steps until each pair met, and `inf` for one that did not.
                They **leave out the lag**: from the τ of Biswas, Jacob and Vanetti, subtract it.
            lag: The steps that the first chain of each pair took alone.
            gradients_per_step: The cost of one chain's step, for plots against gradients.

        Examples:
            >>> import makla_jax as mj
            >>> float(mj.Mixing.from_meeting_times([3, 5, 8, 13], lag=50).tv_bound(5))
            0.5
        """
        lag = check_count("lag", lag)
        gradients_per_step = check_count("gradients_per_step", gradients_per_step)
        times = _check_meeting_times(meeting_times)
        has_met = np.isfinite(times)
        longest = int(times[has_met].max(initial=0))
        num_steps = len(times) * lag + 2 * int(np.minimum(times, longest).sum())
        return cls(
            meeting_times=times.astype(np.int64) if has_met.all() else times,
            lag=lag,
            max_steps=longest,
            coupling="unknown coupling",
            is_adjusted=True,
            gradients_per_step=gradients_per_step,
            num_gradients=num_steps * gradients_per_step,
            acceptance_rate=math.nan,
            num_divergent=0,
            num_failed_solves=0,
            group_distances=np.broadcast_to(np.inf, (1, longest)),
        )

    @property
    def num_pairs(self) -> int:
        return len(self.meeting_times)

    @property
    def num_unmet(self) -> int:
        """The pairs that had not met at the end. While there are any there is no bound."""
        return int(np.isinf(self.meeting_times).sum())

    @property
    def has_short_lag(self) -> bool:
        """Whether meeting times spread so far that an unseen pair may outlast the limit's reach."""
        times = self.meeting_times
        return not self.num_unmet and bool(self.lag < (times.max() - np.median(times)) / 2)

    @property
    def mean_distances(self) -> np.ndarray:
        """The mean distance between a pair's positions after 0, 1, 2, … coupled steps."""
        return self.group_distances.sum(axis=0) / self.num_pairs

    def tv_bound(self, t: Any, confidence: float | None = None) -> Any:
        """An upper bound on the total variation distance after `t` steps, at most 1.

        Args:
            t: A number of steps, or an array of them.
            confidence: If given, the binomial upper limit at this level, in place of the point
                estimate. It assumes that no unseen pair would take more than `t + lag` steps.
                Where a seen pair did, there is no such limit and the result is 1.
        """
        return self._tv_bound(_check_steps(t), self._check_confidence(confidence))

    def _check_confidence(self, confidence: float | None) -> float | None:
        if confidence is None:
            return None
        if self.has_short_lag:
            warn(
                f"A lag of {self.lag} is short beside the spread of the meeting times, so the "
                "confidence limit may be too low. Set `lag` to "
                f"{2 * self.meeting_times.max()} or more."
            )
        return check_probability("confidence", confidence)

    def _tv_bound(self, steps: np.ndarray, confidence: float | None) -> Any:
        if self.num_unmet:
            return np.ones(steps.shape)[()]
        times = np.sort(self.meeting_times)

        def num_later(than: np.ndarray) -> np.ndarray:
            return len(times) - np.searchsorted(times, than, side="right")

        if confidence is None:
            # ⌈(τ - t)/L⌉ is the number of j ≥ 0 for which τ > t + jL.
            terms = sum(num_later(steps + shift) for shift in range(0, times[-1] + 1, self.lag))
            return np.minimum(terms / len(times), 1.0)[()]
        limit = _binomial_upper_limit(num_later(steps), len(times), confidence)
        return np.where(times[-1] > steps + self.lag, 1.0, limit)[()]

    def mixing_time(self, epsilon: float, confidence: float | None = None) -> int | None:
        """The first step at which `tv_bound` is at most `epsilon`, or `None` if it never is.

        Without `confidence` this is a point estimate, which falls short about as often as not.
        It warns if there are too few pairs to resolve `epsilon`.
        """
        epsilon = check_probability("epsilon", epsilon)
        confidence = self._check_confidence(confidence)
        if not self.num_unmet and (shortage := pair_shortage(self.num_pairs, epsilon, confidence)):
            warn(shortage)
        return first_step_within(self, epsilon, confidence)

    def wasserstein_bound(self, t: Any, confidence: float | None = None) -> Any:
        """An upper bound on the 1-Wasserstein distance of the position after `t` steps.

        The metric is Euclidean in the position's own coordinates, not whitened ones. While any
        pair is unmet the bound is infinite.

        Args:
            t: A number of steps, or an array of them.
            confidence: If given, an approximate (Student's t) upper limit at this level. It is
                sound only while many pairs are still apart.
        """
        steps = _check_steps(t)
        if confidence is not None:
            confidence = check_probability("confidence", confidence)
        if self.num_unmet:
            return np.full(steps.shape, np.inf)[()]
        num_groups, length = self.group_distances.shape
        # The bound at t sums the distances at t, t + L, t + 2L, …
        sums = np.pad(self.group_distances, ((0, 0), (0, 1)))
        for step in reversed(range(length - self.lag)):
            sums[:, step] += sums[:, step + self.lag]
        bound = sums.sum(axis=0) / self.num_pairs
        if confidence is not None:
            if num_groups == 1:
                return np.full(steps.shape, np.inf)[()]
            sizes = np.bincount(np.arange(self.num_pairs) % num_groups)[:, None]
            variance = ((sums - sizes * bound) ** 2 / sizes).sum(axis=0) / (num_groups - 1)
            quantile = scipy.special.stdtrit(num_groups - 1, confidence)
            bound = np.maximum(bound + quantile * np.sqrt(variance / self.num_pairs), 0)
        return bound[np.minimum(steps, length).astype(np.int64)][()]

    def __repr__(self) -> str:
        slowest = f"{self.num_unmet} unmet" if self.num_unmet else "all met"
        if not self.num_unmet:
            slowest += f" within {self.meeting_times.max()} steps"
        about = f"; about {self.about}" if self.about else ""
        return f"Mixing({self.num_pairs} pairs, {slowest}, lag {self.lag}, {self.coupling}{about})"


def first_step_within(mixing: Mixing, epsilon: float, confidence: float | None) -> int | None:
    """`mixing_time`, without its checks and its warning."""
    if mixing.num_unmet:
        return None
    bounds = mixing._tv_bound(np.arange(mixing.meeting_times.max() + 1), confidence)
    return int(np.argmax(bounds <= epsilon)) if bounds[-1] <= epsilon else None


def describe_frozen(mixing: Mixing) -> str:
    """Why `frozen_leaves` is not empty, and what to do."""
    return (
        f"The chains do not spread out in {', '.join(mixing.frozen_leaves)}, so their meetings "
        "prove nothing. Either a step is lost to rounding there (use float64, or centre or "
        "precondition it), or HMC's trajectory is a multiple of half a period (change its length)."
    )


def pairs_needed(epsilon: float, confidence: float | None) -> int:
    """The fewest pairs with which a bound can be told from `epsilon`."""
    count = 1 / epsilon if confidence is None else math.log1p(-confidence) / math.log1p(-epsilon)
    # For the tiniest `epsilon` the quotient overflows.
    return math.ceil(min(count, sys.maxsize))


def pair_shortage(num_pairs: int, epsilon: float, confidence: float | None) -> str | None:
    """A message, if there are fewer pairs than that."""
    needed = pairs_needed(epsilon, confidence)
    if num_pairs >= needed:
        return None
    level = "" if confidence is None else f" at {confidence * 100:g}% confidence"
    return (
        f"{num_pairs} pairs are too few to resolve epsilon = {epsilon:g}{level}. "
        f"Set `num_pairs` to {needed} or more, or raise `epsilon`."
    )


def _binomial_upper_limit(count: np.ndarray, trials: int, confidence: float) -> np.ndarray:
    """The one-sided Clopper-Pearson limit."""
    limit = scipy.special.betaincinv(count + 1, np.maximum(trials - count, 1), confidence)
    return np.where(count < trials, limit, 1.0)


def _check_meeting_times(meeting_times: Any) -> np.ndarray:
    if is_traced(meeting_times):
        raise ValueError("Bounds are worked out in NumPy. Pass `meeting_times` outside `jit`.")
    requirement = "`meeting_times` must be a vector with one number of steps for each pair"
    times = as_real_array(meeting_times, requirement)
    if times.ndim != 1 or not len(times) or times.dtype == bool:
        raise ValueError(f"{requirement}, not {times.dtype} of shape {times.shape}.")
    times = times.astype(np.float64)
    if not (is_count := (times >= 0) & (times == np.floor(times))).all():
        raise ValueError(
            f"`meeting_times` must be whole numbers, 0 or more, but has {times[~is_count][0]:g}. "
            "Give `inf` for a pair that did not meet: leaving it out would make the bound false."
        )
    return times


def _check_steps(t: Any) -> np.ndarray:
    if is_traced(t):
        raise ValueError("`t` is traced, but bounds are worked out in NumPy. Pass an array of `t`.")
    steps = as_real_array(t, "`t` must be a number of steps or an array of them").astype(np.float64)
    if not (steps >= 0).all():
        raise ValueError(f"`t` must be a number of steps, 0 or more, not {t!r}.")
    return np.floor(steps)
