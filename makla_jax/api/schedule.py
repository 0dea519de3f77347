"""All that is fixed between the pilot and the pairs, so that no pair can influence it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from makla_jax.engine.density import LANES
from makla_jax.estimators.bounds import Mixing, pairs_needed
from makla_jax.estimators.length import EFFECTIVE_DRAWS
from makla_jax.estimators.slow_pairs import lag_for_power_tail, shortest_lag
from makla_jax.io.registry import saved_as

CONFIDENCE = 0.95

# Where meeting times have a heavy tail there are this many times as many pairs. From 1.58 times on,
# the limit would let one pair be still apart, and the room that they make would be gone.
_MORE_PAIRS = 4 / 3
# A fitted tail lengthens the lag to at most this multiple of `max_steps`, the user's patience,
# and to at most so many steps, which cost the default pairs two million gradients.
_LAG_OVER_MAX_STEPS, _LONGEST_FITTED_LAG = 2, 5000
# Chains draw during the lag, so it lasts as long as they would run anyway, up to a multiple of
# the pilot's slowest meeting. The first is for few chains, when most first chains draw nothing.
# Beyond the second a longer lag adds nothing, and a call that is stopped would lose its bound.
_LONGEST_COSTLY_LAG, _LONGEST_LAG = 5, 20
# The checks need this many draws of a chain to see whether it moves.
_FEWEST_DRAWS = 20
# An effective draw usually takes less than this share of a mean meeting time.
_STEPS_PER_MEETING_STEP = 0.5
# The default length stops at this many steps, summed over the chains.
_MOST_STEPS = 2_000_000
# Draws with no bound serve to find the cause, and are not worth many gradients.
_STEPS_WITHOUT_BOUND, _LONGEST_BURN_IN_WITHOUT_BOUND = 100_000, 400
# Reuse keeps the lag's draws and copies the rest once, so it is left out beyond this many bytes.
_MOST_REUSED_BYTES = 1e9


@saved_as("schedule")
@dataclasses.dataclass(frozen=True)
class Schedule:
    """The pairs and the draws of one call.

    Attributes:
        num_chains: The chains that draw.
        num_pairs: The pairs behind the bound.
        epsilon: The distance that the bound must reach.
        max_steps: The coupled steps after which a pair is given up.
        lag: The steps that the first chain of a pair takes alone.
        settling: The first of those steps, which the pilot suggests are too early to draw from.
        thin: The steps from one draw to the next.
        fewest_draws: For each chain.
        most_draws: Between the two, the effective size decides.
        reuses_lagged_chains: Whether the first chains of the pairs go on to make the draws.
        burn_in_without_bound: The steps to discard if the pairs certify none.
        most_steps: Each chain may draw for this long, doubling `thin` as needed. 0 fixes `thin`.
        num_steps: The steps that each chain is expected to take, for the progress bar.
    """

    num_chains: int
    num_pairs: int
    epsilon: float
    max_steps: int
    lag: int
    settling: int
    thin: int
    fewest_draws: int
    most_draws: int
    reuses_lagged_chains: bool
    burn_in_without_bound: int
    most_steps: int = 0
    num_steps: int = 0


class Wishes(NamedTuple):
    """The arguments of `sample` that concern the pairs and the draws. `None` leaves one open."""

    num_chains: int
    num_draws: int | None
    thin: int | None
    num_pairs: int | None
    epsilon: float
    max_steps: int

    def count_pairs(self) -> int:
        """By default, the fewest that still resolve `epsilon` when any one of them is left out."""
        return self.num_pairs or pairs_needed(self.epsilon, CONFIDENCE) + 1

    def filling_lanes(self) -> "Wishes":
        """On an accelerator, lanes that would be idle run more pairs."""
        return self._replace(num_pairs=self.num_pairs or max(self.count_pairs(), LANES))


def make_schedule(
    pilot: Mixing,
    wishes: Wishes,
    most_draws: int,
    bytes_per_position: int,
    has_jumps: bool = False,
) -> Schedule:
    """Fill in what the user left open. `most_draws` is the most that a default may keep."""
    num_chains, num_draws, thin, _, epsilon, max_steps = wishes
    num_pairs = wishes.count_pairs()
    met = pilot.meeting_times[np.isfinite(pilot.meeting_times)]
    slowest = int(met.max(initial=1))
    lag = shortest_lag(met, has_jumps)
    if not pilot.num_unmet and (needed := lag_for_power_tail(met, epsilon)) > lag:
        num_pairs = wishes.num_pairs or round(_MORE_PAIRS * num_pairs)
        lag = max(lag, min(needed, _LAG_OVER_MAX_STEPS * max_steps, _LONGEST_FITTED_LAG))
    most_steps = 0
    if num_draws is not None:
        fewest_draws, most_draws, thin = num_draws, num_draws, thin or 1
        num_steps = num_draws * thin
    elif pilot.num_unmet:
        num_steps = max(math.ceil(_STEPS_WITHOUT_BOUND / num_chains), _FEWEST_DRAWS)
        thin = thin or math.ceil(num_steps / most_draws)
        fewest_draws = most_draws = min(math.ceil(num_steps / thin), most_draws)
    else:
        num_steps = math.ceil(EFFECTIVE_DRAWS * _STEPS_PER_MEETING_STEP * met.mean() / num_chains)
        if thin is None:
            # No probability takes longer than this for an effective draw. A heavy-tailed square may
            # seem to, but no run of a sensible length would give it a standard error.
            slowest_draw = 1 + 2 * met.mean()
            most_steps = math.ceil(min(EFFECTIVE_DRAWS * slowest_draw, _MOST_STEPS) / num_chains)
            thin = math.ceil(
                max(min(num_steps, _MOST_STEPS / num_chains), lag - slowest) / most_draws
            )
        fewest_draws = min(max(math.ceil(EFFECTIVE_DRAWS / num_chains), _FEWEST_DRAWS), most_draws)
        most_draws = max(min(most_draws, _MOST_STEPS // (num_chains * thin)), fewest_draws)

    settling = thin * math.ceil(slowest / thin)
    longest = slowest * (_LONGEST_LAG if 2 * num_chains > num_pairs else _LONGEST_COSTLY_LAG)
    longer_lag = max(lag, min(settling + num_steps, longest), settling + 1)
    longer_lag = thin * math.ceil(longer_lag / thin)
    num_stored = max(num_chains, num_pairs) * longer_lag // thin + num_chains * fewest_draws
    reuses = (
        not pilot.num_unmet
        and num_pairs > pairs_needed(epsilon, CONFIDENCE)
        and thin <= lag
        and num_stored * bytes_per_position <= _MOST_REUSED_BYTES
    )
    return Schedule(
        num_chains=num_chains,
        num_pairs=num_pairs,
        epsilon=epsilon,
        max_steps=max_steps,
        lag=longer_lag if reuses else lag,
        settling=settling,
        thin=thin,
        fewest_draws=fewest_draws,
        most_draws=most_draws,
        reuses_lagged_chains=reuses,
        burn_in_without_bound=min(
            max(lag, max_steps // 10), pilot.max_steps, _LONGEST_BURN_IN_WITHOUT_BOUND
        ),
        most_steps=most_steps,
        num_steps=settling + num_steps,
    )
