"""Chains that are run in stages, when the length of each stage depends on those before it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import array_module
from makla_jax.engine.chain_program import Counts
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.residence import is_on_device, portable, take_rows, to_host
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


class Stages:
    """One set of chains, and every `thin`-th step that they have taken.

    On an accelerator all of it stays there until `collect`, if there is room.
    """

    def __init__(self, chains: ChainRunner, kernel: Kernel, state: State, thin: int) -> None:
        self.chains, self.kernel, self.state, self.thin = chains, kernel, state, thin
        self._traces: list[Draws] = []
        self._totals: list[Totals] = []
        self._streak = np.zeros(len(state.position), np.int32)

    @property
    def num_draws(self) -> int:
        return sum(trace.position.shape[1] for trace in self._traces)

    def advance(self, stream: Stream, num_draws: int, phase: str) -> None:
        """Take that many more draws, or fewer if Ctrl-C stops the call."""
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
        )
        self.state, self._streak = run.state, run.streak
        self._totals.append(Totals(run.num_steps, run.counts, run.total))
        trace = Draws(*(getattr(run.trace, name) for name in Draws._fields))
        if self.num_draws and not trace.position.shape[1]:
            return
        self._traces = [each for each in self._traces if each.position.shape[1]]
        self._traces.append(trace._replace(num_divergent=_increments(trace.num_divergent)))
        is_resident = all(map(is_on_device, self._traces))
        if not (is_resident and self.chains.density.can_keep(len(self._streak) * self.num_draws)):
            self._traces = to_host(self._traces)

    def keep_chains(self, count: int) -> None:
        """Go on with only the first `count` chains."""
        sums = [each[1:] for each in self._totals]
        self.state, self._streak, self._traces, sums = take_rows(
            (self.state, self._streak, self._traces, sums), slice(count)
        )
        self._totals = [Totals(old[0], *new) for old, new in zip(self._totals, sums, strict=True)]

    def totals(self, first_stage: int = 0) -> Totals:
        """The sums from that stage on, wherever they lie."""
        stages = self._totals[first_stage:]
        return Totals(sum(each.num_steps for each in stages), *_sum([each[1:] for each in stages]))

    def positions(self, skipped: int, count: int) -> Any:
        """`count` positions of each chain after the first `skipped`, wherever they lie."""
        pieces = [trace.position for trace in self._traces]
        return _window(pieces, np.full(len(self._streak), skipped), count)

    def collect(
        self, skipped: np.ndarray | int, count: int, first_stage: int = 0
    ) -> tuple[Draws, Totals]:
        """In NumPy: `count` draws of each chain after its own `skipped`, and the `totals`."""
        skipped = np.broadcast_to(skipped, len(self._streak))
        fields = (_window(list(each), skipped, count) for each in zip(*self._traces, strict=True))
        draws, totals = to_host((Draws(*fields), self.totals(first_stage)))
        return draws._replace(num_divergent=draws.num_divergent.astype(np.int64)), totals


@portable()
def _increments(counts: Any) -> Any:
    return array_module(counts).diff(counts, axis=1, prepend=0)


@portable()
def _sum(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *terms: sum(terms), *trees)


@portable(2)
def _window(pieces: list[Any], skipped: np.ndarray, count: int) -> Any:
    """From the pieces laid end to end, `count` draws of each chain after its own `skipped`."""
    if is_on_device(pieces):
        return jax.vmap(jax.lax.dynamic_slice_in_dim, (0, 0, None))(
            jnp.concatenate(pieces, axis=1), skipped, count
        )
    if len(pieces) == 1 and not skipped.any():
        return pieces[0][:, :count]
    # The draws may fill much of the host's memory, so the pieces are not joined first.
    kept = np.empty((len(skipped), count, *pieces[0].shape[2:]), pieces[0].dtype)
    for number in np.unique(skipped):
        rows, start = skipped == number, -number
        for piece in pieces:
            first, last = max(start, 0), min(start + piece.shape[1], count)
            if first < last:
                kept[rows, first:last] = piece[rows, first - start : last - start]
            start += piece.shape[1]
    return kept
