"""What ends the runs of one call from outside: the clock, Ctrl-C and SIGTERM."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from scpdecomp.runtime.ranks import Ranks

_DEFAULT_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
# The signals that have come during the present call.
_received: list[int] = []


class OutOfTime(Exception):
    """Raised between subproblems once the time limit has passed."""


def _note(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    if _received.count(signal.SIGINT) > 1:
        raise KeyboardInterrupt


@contextlib.contextmanager
def catching_signals() -> Iterator[None]:
    """Note signals, to act on them between subproblems. A second Ctrl-C acts at once, and the user's handlers stay."""
    taken = []
    if threading.current_thread() is threading.main_thread():
        taken = [number for number, default in _DEFAULT_HANDLERS.items() if signal.getsignal(number) is default]
    try:
        for number in taken:
            signal.signal(number, _note)
        yield
    finally:
        for number in taken:
            signal.signal(number, _DEFAULT_HANDLERS[number])
        if taken:
            _received.clear()


@dataclass(slots=True)
class Limits:
    """Tells the runs of one call whether they have to end."""

    # On the clock of `time.perf_counter`.
    deadline: float = math.inf
    # Those that take each step together.
    ranks: Ranks = field(default_factory=lambda: Ranks(alone=True))
    # Whether a run has been interrupted, here or on another rank.
    stopped: bool = False
    # Whether the work under way can be abandoned. Otherwise `check` does nothing.
    stepping: bool = False
    # How many runs have begun.
    runs: int = 0

    @property
    def remaining(self) -> float:
        """The seconds until the deadline."""
        return self.deadline - time.perf_counter()

    @property
    def interrupted(self) -> bool:
        return self.stopped or bool(_received)

    @property
    def is_over(self) -> bool:
        return self.interrupted or self.remaining <= 0

    def check(self) -> None:
        """Abandon the step under way if the call is over. Whatever solves many subproblems calls this between them."""
        if self.stepping and self.is_over:
            raise KeyboardInterrupt if self.interrupted else OutOfTime

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Let `check` abandon the work in this context."""
        was_stepping = self.stepping
        self.stepping = True
        try:
            yield
        finally:
            self.stepping = was_stepping

    @contextlib.contextmanager
    def grace(self, seconds: float) -> Iterator[None]:
        """Allow at least these seconds of work on the answer, even if the call is over. Its limits then apply again."""
        deadline = self.deadline
        stopped = self.stopped
        signals = list(_received)
        allowed = seconds if stopped or signals else max(self.remaining, seconds)
        self.deadline = time.perf_counter() + allowed
        self.stopped = False
        _received.clear()
        try:
            with self.checking():
                yield
        finally:
            self.deadline = deadline
            self.stopped = stopped
            # Signals that came in the meantime are kept too.
            _received[:0] = signals
