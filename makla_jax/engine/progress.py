"""One progress bar for all the phases of a call."""

import sys
import time
from collections.abc import Callable

import jax
import tqdm

_QUIET_SECONDS = 1.0


class Progress:
    """Shown if `shown` is true; if it is `None`, only on long work in a terminal or notebook."""

    def __init__(self, shown: bool | None) -> None:
        self._show_from = time.monotonic() + (0 if shown else _QUIET_SECONDS)
        if shown is None:
            is_terminal = sys.stderr is not None and sys.stderr.isatty()
            shown = is_terminal or "ipykernel" in sys.modules
        self._is_shown = shown and jax.process_index() == 0
        self._bar: tqdm.tqdm | None = None
        self._phase = ""
        self._spent: Callable[[], int] | None = None
        self._planned = 0

    def plan(self, num_gradients: int, spent: Callable[[], int]) -> None:
        """From now on show one bar for the rest of the call, so that it tells the time left.

        `num_gradients` more are expected, beyond those that `spent` gives now.
        """
        if self._spent is None:
            self.close()
            start = spent()
            self._spent = lambda: spent() - start
        self._planned = self._spent() + num_gradients

    def report(
        self, phase: str, done: int, total: int | None, unit: str = "step", **figures: str
    ) -> None:
        """Show that `done` of `total` units of `phase` are finished. The total may be unknown."""
        if not self._is_shown or time.monotonic() < self._show_from:
            return
        if self._spent is not None:
            figures = figures | ({"met": f"{done}/{total}"} if unit == "pair" else {})
            done, total, unit = self._spent(), max(self._planned, self._spent()), "gradient"
        elif phase != self._phase or (self._bar is not None and done < self._bar.n):
            self.close()
        self._phase = phase
        if self._bar is None:
            self._bar = tqdm.tqdm(
                desc=phase, initial=done, total=total, unit=unit, leave=False, postfix=figures
            )
        self._bar.set_description_str(phase, refresh=False)
        self._bar.total = total
        self._bar.set_postfix(figures, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
