"""All that is fixed between the pilot and the pairs, so that no pair can influence it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from makla_jax.engine.density import LANES
from makla_jax.estimators.bounds import Mixing, pairs_needed
from makla_jax.estimators.length import EFFECTIVE_DRAWS
from makla_jax.io.registry import saved_as

CONFIDENCE = 0.95

# The lag is between these multiples of the pilot's slowest meeting. The longer it is, the more
# surely it outlasts the meetings of the real run, which has more pairs.
_SHORTEST_LAG, _LONGEST_LAG = 3, 5
# When meetings take a step or two, no multiple of the slowest is a safe margin.
_FEWEST_LAG_STEPS = 32
# With jumps most pairs meet at once, but one at the border of two modes may take this long.
_FEWEST_LAG_STEPS_WITH_JUMPS = 64
# The checks need this many draws of a chain to see whether it moves.
_FEWEST_DRAWS = 20
# The default thinning leaves room for a run this many times as long as the pilot suggests.
_ROOM_FOR_SLOW_DRAWS = 2.5
# If memory holds fewer draws than this in all, such wide gaps would lengthen the run. The warm-up
# then measures the autocorrelation time, which needs less room.
_FEW_DRAWS, _ROOM_FOR_TIMED_DRAWS = 10 * EFFECTIVE_DRAWS, 1.5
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

    def needs_timing(self, most_draws: int) -> bool:
        """Whether the default thinning should rest on a measured autocorrelation time."""
        is_open = self.num_draws is None and self.thin is None
        return is_open and self.num_chains * most_draws < _FEW_DRAWS


def make_schedule(
    pilot: Mixing,
    wishes: Wishes,
    most_draws: int,
    bytes_per_position: int,
    has_jumps: bool = False,
    autocorrelation_time: float | None = None,
) -> Schedule:
    """Fill in what the user left open. `most_draws` is the most that a default may keep."""
    num_chains, num_draws, thin, _, epsilon, max_steps = wishes
    num_pairs = wishes.count_pairs()
    met = pilot.meeting_times[np.isfinite(pilot.meeting_times)]
    slowest = int(met.max(initial=1))
    lag = max(
        _SHORTEST_LAG * slowest, _FEWEST_LAG_STEPS_WITH_JUMPS if has_jumps else _FEWEST_LAG_STEPS
    )
    # Each chain's steps for the default effective size. A meeting time is a cautious stand-in.
    steps_per_draw = autocorrelation_time or met.sum() / max(len(met), 1)
    num_steps = math.ceil(EFFECTIVE_DRAWS * steps_per_draw / num_chains)
    if num_draws is not None:
        fewest_draws, most_draws, thin = num_draws, num_draws, thin or 1
        num_steps = num_draws * thin
    elif pilot.num_unmet:
        num_steps = max(math.ceil(_STEPS_WITHOUT_BOUND / num_chains), _FEWEST_DRAWS)
        thin = thin or math.ceil(num_steps / most_draws)
        fewest_draws = most_draws = min(math.ceil(num_steps / thin), most_draws)
    else:
        longest = _ROOM_FOR_SLOW_DRAWS * max(num_steps, lag)
        if autocorrelation_time is not None:
            longest = max(_ROOM_FOR_TIMED_DRAWS * num_steps, lag - slowest)
        thin = thin or math.ceil(min(longest, _MOST_STEPS / num_chains) / most_draws)
        fewest_draws = min(max(math.ceil(EFFECTIVE_DRAWS / num_chains), _FEWEST_DRAWS), most_draws)
        most_draws = max(min(most_draws, _MOST_STEPS // (num_chains * thin)), fewest_draws)

    # Reused chains draw during the lag, so it may last about as long as they will run anyway.
    settling = thin * math.ceil(slowest / thin)
    longer_lag = max(lag, min(slowest + num_steps, _LONGEST_LAG * slowest), settling + 1)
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
        burn_in_without_bound=min(max(lag, max_steps // 10), _LONGEST_BURN_IN_WITHOUT_BOUND),
    )
