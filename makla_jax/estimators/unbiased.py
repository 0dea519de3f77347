"""Unbiased estimates from lagged pairs (Jacob, O'Leary and Atchadé 2020).

With lag L, each pair averages f(X_s) + Σ_{j≥1} (f(X_{s+jL}) - f(Y_{s+(j-1)L})) over s from
`burn_in` to `num_steps`. The differences vanish once the pair has met.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from makla_jax.base.checks import check_probability
from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.base.pytrees import Layout, Tree, pytree_dataclass
from makla_jax.couplings.base import Coupling, Pair
from makla_jax.engine.call import Monitor
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.pairs import PairRunner
from makla_jax.engine.starts import StartLaw
from makla_jax.engine.tracing import Traced
from makla_jax.estimators.bounds import Mixing
from makla_jax.estimators.lagged import summarize
from makla_jax.kernels.base import State


@dataclasses.dataclass(frozen=True, eq=False)
class UnbiasedEstimate:
    """An expectation under the kernel's equilibrium, with no bias from the starts.

    Attributes:
        mean: The estimate, with the structure of the function's value.
        standard_error: From the spread of independent pairs. NaN unless `is_unbiased`.
        plain_mean: The ordinary average of the first chains over the same steps.
        plain_standard_error: Its standard error, which says nothing of its bias.
        is_unbiased: Whether every pair met, the pilot's too, and no problem voids that claim.
        burn_in: The first step of the average.
        num_steps: The last.
        mixing: The pairs' meeting times and their lag.
        num_gradients: All that were spent, the pilot's and any warm-up's included.
        plain_num_gradients: What the plain average alone would have cost.
        problems: What the checks found. A `Target` gets the same checks as in `sample`.
    """

    mean: Tree
    standard_error: Tree
    plain_mean: Tree
    plain_standard_error: Tree
    is_unbiased: bool
    burn_in: int
    num_steps: int
    mixing: Mixing
    num_gradients: int
    plain_num_gradients: int
    problems: tuple[Problem, ...] = ()

    @property
    def lag(self) -> int:
        return self.mixing.lag

    @property
    def num_unmet(self) -> int:
        return self.mixing.num_unmet

    def interval(self, confidence: float = 0.95) -> tuple[Tree, Tree]:
        """The lower and upper ends of Student's interval for each entry of `mean`."""
        level = (1 + check_probability("confidence", confidence)) / 2
        quantile = scipy.special.stdtrit(self.mixing.num_pairs - 1, level)

        def end(sign: int) -> Tree:
            return jax.tree.map(
                lambda mean, error: mean + sign * quantile * error, self.mean, self.standard_error
            )

        return end(-1), end(1)

    def __repr__(self) -> str:
        claim = "unbiased" if self.is_unbiased else "NOT unbiased"
        claim += f", for {self.mixing.about}" if self.mixing.about else ""
        return (
            f"UnbiasedEstimate(mean={self.mean}, standard_error={self.standard_error}; {claim}; "
            f"{self.mixing.num_pairs} pairs, lag {self.lag}, steps {self.burn_in} to "
            f"{self.num_steps}; {self.num_gradients:,} gradients against "
            f"{self.plain_num_gradients:,} for the plain average)"
        )


class Total(NamedTuple):
    """One pair's sums, when its first chain is at `step`. `excess` is the rounding in `plain`."""

    step: Any
    plain: Any
    excess: Any
    correction: Any


@pytree_dataclass
class Accumulator:
    """Adds a step's terms to a `Total`, for a chain alone or for a pair. `fn` is flat."""

    fn: Traced
    burn_in: Any
    num_steps: Any
    lag: Any

    def __call__(self, total: Total, latest: State | Pair) -> Total:
        step, correction = total.step + 1, total.correction
        first = latest.first if isinstance(latest, Pair) else latest
        value = self.fn(first.position)
        if isinstance(latest, Pair):
            # How many j ≥ 1 put step - jL within the average.
            most = (step - self.burn_in) // self.lag
            least = jnp.maximum(1, -((self.num_steps - step) // self.lag))
            count = most - least + 1
            difference = value - self.fn(latest.second.position)
            correction += jnp.where((count > 0) & ~latest.has_met, count * difference, 0)
        is_averaged = (self.burn_in <= step) & (step <= self.num_steps)
        # Kahan's summation: in float32 a long sum would round the same way in every pair.
        term = jnp.where(is_averaged, value, 0) - total.excess
        plain = total.plain + term
        return Total(step, plain, (plain - total.plain) - term, correction)


def estimate(
    density: BatchedDensity,
    monitor: Monitor,
    stream: Stream,
    coupling: Coupling,
    starts: StartLaw,
    accumulator: Accumulator,
    values: Layout,
    num_pairs: int,
    max_steps: int,
) -> tuple[UnbiasedEstimate, State]:
    """Run the first chains alone, then coupled, then alone again to the end of the average.

    Also returns their last states.
    """
    burn_in, num_steps, lag = (
        int(accumulator.burn_in),
        int(accumulator.num_steps),
        int(accumulator.lag),
    )
    kernel, chains = coupling.kernel, ChainRunner(density, monitor, accumulator=accumulator)
    first, second = (starts(stream.child(name), num_pairs) for name in ("first", "second"))
    zeros = np.zeros((num_pairs, values.dimension), values.dtype)

    def value_if_averaged(start: State) -> np.ndarray:
        # The accumulator sees states after a step, so terms that involve a start are added here.
        return (
            zeros
            if burn_in
            else density.executor.apply(accumulator.fn, start.position, density.width)
        )

    total = Total(np.zeros(num_pairs, np.int32), value_if_averaged(first), zeros, zeros)
    ahead = chains.run(stream.child("lag"), kernel, first, lag, phase="lag", total=total)
    total = ahead.total._replace(
        correction=value_if_averaged(ahead.state) - value_if_averaged(second)
    )
    run = PairRunner(density, coupling, monitor, accumulator).run(
        stream.child("pairs"), ahead.state, second, max_steps, phase="coupling", total=total
    )
    first, total = run.ends
    remaining = max(num_steps - int(total.step.min()), 0)
    rest = chains.run(
        stream.child("rest"), kernel, first, remaining, phase="averaging", total=total
    )

    mixing = summarize(density.layout, run, coupling, ahead.state, ahead, lag, max_steps)
    mixing = dataclasses.replace(mixing, is_partial=monitor.is_interrupted)
    is_unbiased = not (mixing.num_unmet or monitor.is_interrupted)
    # After Ctrl-C a pair may have averaged fewer steps, or none.
    length = np.minimum(rest.total.step, num_steps)[:, None] - burn_in + 1.0
    length[length <= 0] = np.nan
    plain = (rest.total.plain.astype(np.float64) - rest.total.excess) / length
    corrected = plain + rest.total.correction.astype(np.float64) / length

    def standard_error(estimates: np.ndarray) -> np.ndarray:
        return estimates.std(axis=0, ddof=1) / np.sqrt(num_pairs)

    gradients_per_step = num_pairs * kernel.gradients_per_step
    found = UnbiasedEstimate(
        mean=values.unflatten(corrected.mean(axis=0)),
        standard_error=values.unflatten(standard_error(corrected) * (1 if is_unbiased else np.nan)),
        plain_mean=values.unflatten(plain.mean(axis=0)),
        plain_standard_error=values.unflatten(standard_error(plain)),
        is_unbiased=is_unbiased,
        burn_in=burn_in,
        num_steps=num_steps,
        mixing=mixing,
        num_gradients=mixing.num_gradients + rest.num_steps * gradients_per_step,
        plain_num_gradients=num_steps * gradients_per_step,
    )
    return found, rest.state
