"""What ends the runs of one call from outside: the clock, Ctrl-C and SIGTERM."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from scpdecomp.runtime.ranks import Ranks

_DEFAULTS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_received: list[int] = []


class OutOfTime(Exception):
    pass


def _note(number: int, frame: Any) -> None:
    _received.append(number)
    if _received.count(signal.SIGINT) > 1:
        raise KeyboardInterrupt


@contextlib.contextmanager
def catching_signals() -> Iterator[None]:
    """Note signals, to act on them between subproblems. A second Ctrl-C acts at once, and the user's handlers stay."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number, default in _DEFAULTS.items() if is_main and signal.getsignal(number) is default]
    try:
        for number in taken:
            signal.signal(number, _note)
        yield
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
        if taken:
            _received.clear()


@dataclass(slots=True)
class Limits:
    """`deadline` is on the clock of `time.perf_counter`. `ranks` are those that take each step together."""

    deadline: float = math.inf
    ranks: Ranks = field(default_factory=lambda: Ranks(alone=True))
    stopped: bool = False
    stepping: bool = False
    runs: int = 0

    @property
    def remaining(self) -> float:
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
        before, self.stepping = self.stepping, True
        try:
            yield
        finally:
            self.stepping = before

    @contextlib.contextmanager
    def grace(self, seconds: float) -> Iterator[None]:
        """Allow work on the answer until a little after the end."""
        kept, self.stopped = (self.deadline, self.stopped, list(_received)), False
        self.deadline = time.perf_counter() + (seconds if kept[1] or kept[2] else max(self.remaining, seconds))
        _received.clear()
        try:
            with self.checking():
                yield
        finally:
            self.deadline, self.stopped, _received[:0] = kept
