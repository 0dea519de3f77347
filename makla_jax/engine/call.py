"""What belongs to one call and not to its model: progress, clock, interrupts and checkpoint."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Self, TypeVar

from makla_jax.base.keys import Stream
from makla_jax.engine.checkpoint import Checkpoint
from makla_jax.engine.executor import Executor
from makla_jax.engine.progress import Progress

T = TypeVar("T")


class Monitor:
    """Shows progress, and does no more: loops save nothing, and Ctrl-C raises as usual."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.progress = progress or Progress(False)
        self.checkpoint = Checkpoint()
        self.is_interrupted = False

    def repeat(self, stream: Stream, state: T, advance: Callable[[T], T | None]) -> T:
        """Replace `state` by `advance(state)` until that is `None`."""
        while (advanced := advance(state)) is not None:
            state = advanced
        return state


class Call(Monitor):
    """A call that can return a partial result. Within its `with` block it catches Ctrl-C.

    Attributes:
        is_interrupted: Set by Ctrl-C or the deadline. From then on every loop returns what it has.
        deadline: The time, by `time.monotonic`, at which `watch` stops the call as Ctrl-C would.
        seconds: The time spent in each timed phase, and apart from those on `"compile"`.
    """

    def __init__(self, progress: bool | None = None, deadline: float = math.inf) -> None:
        super().__init__(Progress(progress))
        self.deadline = deadline
        self.seconds = {"compile": 0.0}
        self._is_stoppable = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        was_interrupted = self.is_interrupted
        try:
            self.progress.close()
            self.checkpoint.flush()
        finally:
            # A first Ctrl-C during the last write neither loses the result nor makes it partial.
            self.is_interrupted = was_interrupted
            if signal.getsignal(signal.SIGINT) == self._on_interrupt:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _on_interrupt(self, *_: object) -> None:
        """A loop stops at once. Work between loops finishes, unless Ctrl-C comes again."""
        if self._is_stoppable or self.is_interrupted:
            raise KeyboardInterrupt
        self.is_interrupted = True

    def watch(self) -> None:
        """Stop a loop that has passed the deadline. The work between loops is left to finish."""
        if self._is_stoppable and time.monotonic() > self.deadline:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def _stoppable(self) -> Iterator[None]:
        try:
            self._is_stoppable = True
            yield
        except KeyboardInterrupt:
            self.is_interrupted = True
        finally:
            self._is_stoppable = False

    def repeat(self, stream: Stream, state: T, advance: Callable[[T], T | None]) -> T:
        """As for a `Monitor`, but Ctrl-C ends the loop, and its state is saved under `stream`."""
        state = self.checkpoint.restore(stream, state)
        with self._stoppable():
            while not self.is_interrupted and (advanced := advance(state)) is not None:
                state = advanced
                self.checkpoint.update(stream, state)
        return state

    def once(self, name: str, work: Callable[[Monitor], T]) -> T | None:
        """The result of `work`, which a checkpoint keeps whole. `None` if Ctrl-C stops it."""
        if name not in self.checkpoint.results and not self.is_interrupted:
            with self._stoppable():
                self.checkpoint.keep(name, work(Monitor(self.progress)))
        return self.checkpoint.results.get(name)

    @contextlib.contextmanager
    def timed(self, phase: str, executor: Executor) -> Iterator[None]:
        """Add the time spent inside to `seconds`, with that spent compiling apart."""
        start, compiling = time.perf_counter(), executor.seconds_compiling
        yield
        spent = time.perf_counter() - start - (executor.seconds_compiling - compiling)
        self.seconds["compile"] = executor.seconds_compiling
        self.seconds[phase] = self.seconds.get(phase, 0.0) + spent
