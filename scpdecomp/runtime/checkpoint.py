"""The checkpoint of one call: which problem it belongs to, when to write it, and what to go on from."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from scpdecomp.errors import ModelError
from scpdecomp.runtime import loading, storage
from scpdecomp.runtime.fingerprint import Fingerprint, are_alike, require_one_problem
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Batch, Result, packed
from scpdecomp.runtime.status import Status

# Writes are at least this many seconds apart, and at least this multiple of what the last one took.
SPACING, _THRIFT = 1.0, 20.0
UNFINISHED = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)


class Checkpoint:
    """Rank 0 alone reads and writes. Everything here is collective, apart from `is_due`.

    `content` has an entry for each part of the call that has begun.
    """

    def __init__(self, path: Any, ranks: Ranks, problem: tuple[str, float], settings: Mapping[str, Any]) -> None:
        self.path, self._ranks, self._next, self._failure = storage.checked_path(path, "checkpoint"), ranks, 0.0, ""
        self._identity = {"problem": problem, "settings": {name: repr(value) for name, value in settings.items()}}
        self.content: dict[str, Any] = ranks.lead(self._read)

    def _read(self) -> dict[str, Any]:
        try:
            if not self.path.is_file():
                return {}
            content = storage.read(self.path)
        except OSError as error:
            raise ModelError(f"The checkpoint {self.path} cannot be read: {error}.") from error
        advice = "Delete it or choose another path."
        if "problem" not in content:
            raise ModelError(f"{self.path} is a saved result, and not a checkpoint. {advice}")
        ours: Any = self._identity["settings"]
        try:
            theirs, is_same = dict(content["settings"]), are_alike(content["problem"], self._identity["problem"])  # type: ignore[arg-type]
        except Exception as error:
            raise storage.damaged(self.path, error) from error
        if not is_same:
            raise ModelError(f"The checkpoint {self.path} is from a different problem, or from other data. {advice}")
        for name in (name for name in theirs | ours if theirs.get(name) != ours.get(name)):
            then, now = (own.get(name, "its default") for own in (theirs, ours))
            raise ModelError(f"The checkpoint {self.path} is from a run whose {name} was {then}, not {now}. {advice}")
        return content

    def restored(self, work: Callable[[], Any]) -> Any:
        """Return what `work` makes of the content, and blame the file for what only its content can cause."""
        try:
            return work()
        except (LookupError, TypeError, AttributeError) as error:
            raise storage.damaged(self.path, error) from error

    def method(self, name: Any) -> Any:
        """Return the method to go on with. A run that ``"auto"`` began keeps the one that was chosen then."""
        return (self.content.get("method") or name) if name == "auto" else name

    def scaling(self, otherwise: Callable[[], Any]) -> Any:
        """Return the scaling that a stored state is in."""
        has_state = self.restored(lambda: "run" in self.content and self.content["run"]["state"] is not None)
        return self.content.get("scaling") if has_state else otherwise()

    def is_due(self) -> bool:
        return time.perf_counter() >= self._next

    def write(self, parts: Callable[[], Mapping[str, Any]]) -> None:
        """Replace these parts. A failure is reported once, and the run goes on."""
        began = time.perf_counter()
        self.content |= parts()

        def attempt() -> str:
            try:
                storage.write(self.path, self.content | self._identity)
            except OSError as error:
                return f"The checkpoint {self.path} could not be written: {error.strerror or error}."
            return ""

        failure = self._ranks.lead(attempt)
        if failure and not self._failure and not self._ranks.rank:
            warnings.warn(f"{failure} The run goes on.", RuntimeWarning, stacklevel=2)
        self._failure, now = failure, time.perf_counter()
        self._next = now + max(SPACING, _THRIFT * (now - began)) * (SPACING > 0)

    def finished(self) -> list[Result] | None:
        return self.restored(lambda: loading.unpacked(self.content["finished"])) if "finished" in self.content else None

    def close(self, result: Result | Batch, is_over: bool | None = None) -> None:
        """Keep the answer in place of the progress, unless a further run could go on."""
        results = list(result) if isinstance(result, Batch) else [result]
        if results and (results[0].status not in UNFINISHED if is_over is None else is_over):
            self.content = {}
            self.write(lambda: {"finished": packed(results), "is_batch": isinstance(result, Batch)})
        if self._failure and isinstance(result, Result):
            result.message += f" {self._failure}"


def opened(
    path: Any,
    ranks: Ranks,
    problem: Callable[[], Fingerprint],
    settings: Mapping[str, Any],
    loaded: Callable[[], Any] = list,
) -> Checkpoint | None:
    """Check that the ranks have one problem, and return its checkpoint if there is to be one.

    `loaded` is collective, and returns a little of the data that only some ranks have.
    """
    if path is None and ranks.size == 1:
        return None
    fingerprint = ranks.agree(problem)
    require_one_problem(ranks, Fingerprint(fingerprint, settings, path is None).value())
    return None if path is None else Checkpoint(path, ranks, Fingerprint(fingerprint, loaded()).value(), settings)
