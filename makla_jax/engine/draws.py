"""Chains that are run in stages, when the length of each stage depends on those before it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.engine.chain_program import Counts
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import LANES
from makla_jax.engine.residence import portable, take_rows
from makla_jax.engine.store import Store
from makla_jax.kernels.base import Kernel, State


class Draws(NamedTuple):
    """Kept steps, as (chain, draw, ...). `num_divergent` counts steps since the draw before."""

    position: np.ndarray
    logdensity: np.ndarray
    acceptance_rate: np.ndarray
    energy_error: np.ndarray
    num_divergent: np.ndarray


class Totals(NamedTuple):
    """Each chain's sums over `num_steps` steps. `gradient` is `None` if the kernel keeps none."""

    num_steps: int
    counts: Counts
    gradient: np.ndarray | None
    num_gradients: int = 0


class Stages:
    """One set of chains, and every `thin`-th step that they have taken.

    On an accelerator all of it stays there until `collect`, if there is room. `capacity` is the
    number of draws to make room for at first.
    """

    def __init__(
        self, chains: ChainRunner, kernel: Kernel, state: State, thin: int, capacity: int = 0
    ) -> None:
        self.chains, self.kernel, self.state, self.thin = chains, kernel, state, thin
        self._streak = np.zeros(len(state.position), np.int32)
        self._store = Store(state, Draws._fields, capacity, self._can_keep(capacity))
        self._totals: list[Totals] = []
        self._stage_of_draw, self._num_wanted = np.zeros(0, int), len(state.position)

    @property
    def num_draws(self) -> int:
        return self._store.length

    @property
    def positions(self) -> Any:
        """As (chain, slot, coordinate), wherever they lie. Slots beyond `num_draws` are spare."""
        positions = self._store.arrays["position"]
        is_whole = self._num_wanted == len(positions)
        return positions if is_whole else take_rows(positions, slice(self._num_wanted))

    def advance(self, stream: Stream, num_draws: int, phase: str) -> None:
        """Take that many more draws, or fewer if Ctrl-C stops the call."""
        capacity = max(self._store.capacity, self.num_draws + num_draws)
        self._store.reserve(capacity, self._can_keep(capacity))
        run = self.chains.run(
            stream,
            self.kernel,
            self.state,
            num_draws * self.thin,
            phase=phase,
            thin=self.thin,
            keep=Draws._fields,
            streak=self._streak,
            stays=True,
            store=self._store,
        )
        self.state, self._streak = run.state, run.streak
        new = np.full(run.num_steps // self.thin, len(self._totals))
        self._stage_of_draw = np.append(self._stage_of_draw, new)
        self._totals.append(Totals(run.num_steps, run.counts, run.total, int(run.num_gradients)))

    def keep_chains(self, count: int) -> None:
        """Only the first `count` chains are wanted from now on.

        On an accelerator the others run on if their lanes would be padding, so no shape changes.
        """
        self._num_wanted = count
        if not (self._store.is_resident and len(self._streak) <= LANES):
            self._drop_unwanted()

    def _drop_unwanted(self) -> None:
        if (count := self._num_wanted) == len(self._streak):
            return
        self._store.keep_chains(count)
        self.state, self._streak = take_rows((self.state, self._streak), slice(count))
        self._totals = [
            Totals._make((each[0], *take_rows(each[1:3], slice(count)), each.num_gradients))
            for each in self._totals
        ]

    def double_thin(self) -> None:
        """Drop every other draw. Their number must be even, so that the last one stays."""
        self._store.keep_slots(np.arange(1, self.num_draws, 2))
        self._stage_of_draw, self.thin = self._stage_of_draw[1::2], 2 * self.thin

    def totals(self, first_stage: int = 0) -> Totals:
        """The sums from that stage on, wherever they lie."""
        total, *later = self._totals[first_stage:]
        for each in filter(lambda each: each.num_steps, later):
            counts, gradient = _add(each[1:3], total[1:3])
            total = Totals(
                total[0] + each[0], counts, gradient, total.num_gradients + each.num_gradients
            )
        return total

    def collect(
        self, skipped: np.ndarray | int, count: int, first_stage: int = 0
    ) -> tuple[Draws, Totals]:
        """In NumPy: `count` draws of each chain after its own `skipped`, and the `totals`."""
        totals = self.totals(first_stage)
        totals = Totals._make(
            (totals[0], *take_rows(totals[1:3], slice(self._num_wanted)), totals[3])
        )
        self._drop_unwanted()
        wanted = np.broadcast_to(skipped, len(self._streak))[:, None] + np.arange(count)
        # The store counts divergences from the start of each stage, so a draw's own count is a
        # difference from the draw before.
        with_earlier = np.hstack([wanted[:, :1] - 1, wanted])
        slots = dict.fromkeys(Draws._fields, wanted) | {"num_divergent": with_earlier.clip(0)}
        others = totals, [each.counts.num_divergent for each in self._totals]
        fields, (totals, by_stage) = self._store.fetch(slots, others)
        before_stage = (np.cumsum(by_stage, axis=0) - by_stage).T
        stages = self._stage_of_draw[slots["num_divergent"]]
        sums = fields["num_divergent"] + np.take_along_axis(before_stage, stages, axis=1)
        fields["num_divergent"] = np.diff(sums * (with_earlier >= 0), axis=1).astype(np.int64)
        return Draws(**fields), totals

    def _can_keep(self, num_draws: int) -> bool:
        return self.chains.can_keep(len(self._streak), num_draws, "sampling")


@portable()
def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(lambda *terms: sum(terms), left, right)
