"""How long a lag must be, judged from a pilot's meeting times.

The bound is the sum over j ≥ 0 of P(τ > t + jL), and the confidence limit covers only its first
term. The lag L has to make the others negligible. docs/bound.md gives the argument.
"""

import math

import numpy as np
import scipy.special

# The lag is at least this multiple of the pilot's slowest meeting, and a tail that is fitted to so
# few pairs is trusted up to the second.
_SHORTEST_LAG, _LONGEST_LAG = 3, 10
# When meetings take a step or two, no multiple of the slowest is a safe margin.
_FEWEST_LAG_STEPS = 32
# With jumps most pairs meet at once, but one at the border of two modes may take this long.
_FEWEST_LAG_STEPS_WITH_JUMPS = 64
# The later terms may add this share to the first. With the fewest pairs that can resolve ε, a 5%
# chance of error then becomes 5.2%.
_LATER_SHARE = 0.02
# The tail is fitted to this share of the pairs, but to no fewer than so many.
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.1, 16
# At an exponent of 1 the sum would be infinite, whatever the lag.
_LEAST_EXPONENT = 1.25
# A geometric tail seldom ends this many times beyond where its last tenth begins. One that does has
# rare slow pairs, to which a fit gives little weight, and gets the second multiple of its slowest.
_OUTLIER, _LAG_AFTER_OUTLIER = 4, 6


def shortest_lag(times: np.ndarray, has_jumps: bool) -> int:
    """A lag that is ample if the chance of not having met falls geometrically."""
    fewest = _FEWEST_LAG_STEPS_WITH_JUMPS if has_jumps else _FEWEST_LAG_STEPS
    return max(_SHORTEST_LAG * int(times.max(initial=1)), fewest)


def lag_for_power_tail(times: np.ndarray, epsilon: float) -> int:
    """The lag that is needed if that chance falls only as a power, fitted by Hill's estimator.

    A geometric tail looks like a power too, so for it the answer is longer than it need be.
    """
    count = min(max(round(_TAIL_SHARE * len(times)), _FEWEST_IN_TAIL), len(times) - 1)
    # Times are whole numbers, so the tail begins halfway between two of them.
    start = np.sort(times)[-count - 1] + 0.5
    if not len(tail := times[times > start]):
        return 0
    exponent = max(1 / np.mean(np.log(tail / start)), _LEAST_EXPONENT)
    mixing_time = start * (len(tail) / len(times) / epsilon) ** (1 / exponent)
    # With a lag of c mixing times, the later terms are Σ (1 + jc)^-exponent of the first.
    multiples = np.geomspace(0.1, 100, 100)
    shares = multiples**-exponent * scipy.special.zeta(exponent, 1 + 1 / multiples)
    needed = multiples[shares <= _LATER_SHARE].min(initial=np.inf) * mixing_time
    if count > _FEWEST_IN_TAIL and times.max() > _OUTLIER * start:
        needed = max(needed, _LAG_AFTER_OUTLIER * times.max())
    return math.ceil(min(needed, _LONGEST_LAG * times.max()))
