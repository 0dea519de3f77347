"""The coupling of an outside kernel: one key for both its steps, and reflection for the move."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from makla_jax.base.pytrees import pytree_dataclass, select, take
from makla_jax.couplings.base import Choice, Coupling, Pair, PairInfo, PairNoise, StepBoth
from makla_jax.couplings.stepwise import Steered
from makla_jax.kernels.outside import NUM_KEY_UNIFORMS, Outside


@pytree_dataclass
class CommonNoise(Coupling):
    """The move's noise is chosen after the outside steps, and is independent of their key.

    So each chain still takes exactly the kernel's `transition`, in its two parts.
    """

    kernel: Outside
    name: ClassVar[str] = "common_noise"

    def noise_sizes(self, dimension: int) -> tuple[int, int]:
        return Steered(self.kernel.move).noise_sizes(dimension)

    def choose(self, pair: Pair, noise: PairNoise) -> Choice:
        # Before the outside steps there is nothing to choose. `advance` makes the real choice.
        return Choice(noise.normal, noise.normal)

    def advance(
        self,
        pair: Pair,
        choice: Choice,
        noise: PairNoise,
        step_both: StepBoth | None = None,
        each: Callable[[Any], Any] = lambda function: function,
    ) -> tuple[Pair, PairInfo]:
        return each(self._advance_one)(pair, noise)

    def _advance_one(self, pair: Pair, noise: PairNoise) -> tuple[Pair, PairInfo]:
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), pair.first, pair.second)
        step = jax.vmap(self.kernel.take_own_step, in_axes=(0, None))
        states, infos = step(both, noise.uniform[-NUM_KEY_UNIFORMS:])
        stepped = pair._replace(first=take(states, 0), second=take(states, 1))

        reflection, noise = Steered(self.kernel.move), self.own_noise(noise)
        moved, info = reflection.advance(stepped, reflection.choose(stepped, noise), noise)
        first, second = take(infos, 0), take(infos, 1)
        return moved, info._replace(first=first, second=select(pair.has_met, first, second))
