"""The checkpoint of one call: which problem it belongs to, when to write it, and what to go on from."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from scpdecomp.errors import ModelError
from scpdecomp.runtime import loading, storage
from scpdecomp.runtime.fingerprint import Digest, Fingerprint, are_alike, require_one_problem
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Batch, Result, packed
from scpdecomp.runtime.status import Status

T = TypeVar("T")

# Writes are at least this many seconds apart. With zero, there is one at every opportunity.
SPACING = 1.0
# The pause after a write is at least this multiple of its duration, so that writing takes about 5 % of a run at most.
_PAUSE_PER_WRITE = 20.0
# A further call can go on from a run that ended so.
UNFINISHED = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)
_ADVICE = "Delete it or choose another path."


class Checkpoint:
    """The file in which one call keeps its progress, and in the end its answer.

    `content` has an entry for each part of the call that has begun. Rank 0 alone touches the file, so all ranks
    must take part in opening, `write` and `close`.
    """

    def __init__(self, path: storage.FilePath, ranks: Ranks, problem: Digest, settings: Mapping[str, Any]) -> None:
        self.path = storage.checked_path(path, "checkpoint")
        self._ranks = ranks
        self._problem = problem
        self._settings = {name: repr(value) for name, value in settings.items()}
        self._next_write = 0.0
        # Why the last write failed, if it did.
        self._failure = ""
        self.content: dict[str, Any] = ranks.lead(self._read)

    def _read(self) -> dict[str, Any]:
        try:
            if not self.path.is_file():
                return {}
            content = storage.read(self.path)
        except OSError as error:
            raise ModelError(f"The checkpoint {self.path} cannot be read: {error}.") from error
        self._require_same_call(content)
        return content

    def _require_same_call(self, content: dict[str, Any]) -> None:
        """Refuse a file that belongs to another problem, or to other settings."""
        if "problem" not in content:
            raise ModelError(f"{self.path} is a saved result, and not a checkpoint. {_ADVICE}")
        try:
            stored_settings = dict(content["settings"])
            is_same_problem = are_alike(content["problem"], self._problem)
        except Exception as error:
            raise storage.damaged(self.path, error) from error
        if not is_same_problem:
            raise ModelError(f"The checkpoint {self.path} is from a different problem, or from other data. {_ADVICE}")
        for name in stored_settings | self._settings:
            if stored_settings.get(name) != self._settings.get(name):
                then = stored_settings.get(name, "its default")
                now = self._settings.get(name, "its default")
                raise ModelError(
                    f"The checkpoint {self.path} is from a run whose {name} was {then}, not {now}. {_ADVICE}"
                )

    def restored(self, work: Callable[[], T]) -> T:
        """Return what `work` makes of the content, and blame the file for what only its content can cause."""
        try:
            return work()
        except (LookupError, TypeError, AttributeError, StopIteration) as error:
            raise storage.damaged(self.path, error) from error

    def method(self, name: Any) -> Any:
        """Return the method to go on with. A run that ``"auto"`` began keeps the one that was chosen then."""
        if name == "auto":
            return self.content.get("method") or name
        return name

    def scaling(self, otherwise: Callable[[], Any]) -> Any:
        """Return the scaling that the stored state is in. Without such a state, return ``otherwise()``."""
        has_state = self.restored(lambda: "run" in self.content and self.content["run"]["state"] is not None)
        return self.content.get("scaling") if has_state else otherwise()

    def is_due(self) -> bool:
        """Whether it is time for another write, by this rank's clock."""
        return time.perf_counter() >= self._next_write

    def write(self, parts: Callable[[], Mapping[str, Any]]) -> None:
        """Replace these parts of the content, and write the file. A failure is reported once, and the run goes on."""
        began = time.perf_counter()
        self.content |= parts()
        failure = self._ranks.lead(self._try_to_write)
        if failure and not self._failure and self._ranks.rank == 0:
            warnings.warn(f"{failure} The run goes on.", RuntimeWarning, stacklevel=2)
        self._failure = failure
        now = time.perf_counter()
        pause = max(SPACING, _PAUSE_PER_WRITE * (now - began)) if SPACING > 0 else 0.0
        self._next_write = now + pause

    def _try_to_write(self) -> str:
        """Write the file, and return what went wrong, if anything."""
        try:
            storage.write(self.path, self.content | {"problem": self._problem, "settings": self._settings})
        except OSError as error:
            return f"The checkpoint {self.path} could not be written: {error.strerror or error}."
        return ""

    def finished(self) -> list[Result] | None:
        """Return the results of an earlier call, if that has finished."""
        if "finished" not in self.content:
            return None
        return self.restored(lambda: loading.unpacked(self.content["finished"]))

    def close(self, result: Result | Batch, is_over: bool | None = None) -> None:
        """Keep the answer in place of the progress if the call `is_over`. By default the first status tells."""
        is_batch = isinstance(result, Batch)
        results = list(result) if isinstance(result, Batch) else [result]
        if results and is_over is None:
            is_over = results[0].status not in UNFINISHED
        if results and is_over:
            self.content = {}
            self.write(lambda: {"finished": packed(results), "is_batch": is_batch})
        if self._failure and isinstance(result, Result):
            result.message += f" {self._failure}"


def opened(
    path: storage.FilePath | None,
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
    if path is None:
        return None
    return Checkpoint(path, ranks, Fingerprint(fingerprint, loaded()).value(), settings)
