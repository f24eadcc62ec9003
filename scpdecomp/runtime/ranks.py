"""Every exchange between MPI ranks. An error on one rank is raised on all, so that none is left waiting."""

import pickle
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.runtime.launcher import rank, world

T = TypeVar("T")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Return a context with one BLAS thread, so that ranks do not compete and results do not depend on their number."""
    return _thread_pools().limit(limits=1)


def with_progress_bar(share: Sequence[int], total: int, unit: str, verbose: bool) -> Iterable[int]:
    """Iterate over this rank's share of `total` tasks. The progress bar takes rank 0's progress for that of all."""
    if not verbose or rank() != 0:
        yield from share
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:
        for done, index in enumerate(share, 1):
            yield index
            bar.update(total * done // len(share) - bar.n)


class _Failure(NamedTuple):
    """An exception as it travels between ranks: its pickled classes, the most specific first, and a message."""

    classes: list[bytes]
    message: str

    def exception(self) -> BaseException:
        """Return an exception of the nearest class that takes a message, so that ``except`` clauses still match."""
        for pickled in self.classes:
            try:
                error = pickle.loads(pickled)(self.message)
            except Exception:
                continue
            if isinstance(error, BaseException) and "On rank" in str(error):
                return error
        return RuntimeError(self.message)


class Ranks:
    """The processes that share a piece of work. All must call the same methods in the same order.

    `task` names what this rank is doing, for error messages.
    """

    def __init__(self, comm: Any = None, alone: bool = False) -> None:
        if comm is not None and not all(hasattr(comm, name) for name in ("allgather", "Get_rank", "Get_size")):
            raise ModelError(f"comm must be an mpi4py communicator, not {comm!r}.")
        if alone:
            comm = None
        elif comm is None:
            comm = world()
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.task = ""

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` here and return every rank's answer. If any rank raises, all do."""
        answer: Any = None
        error = None
        try:
            answer = work()
        except BaseException as caught:
            names_task = self.task and isinstance(caught, Exception)
            if self.size == 1 and not names_task:
                raise
            error = caught
        outcome = (answer, None if error is None else self._failure(error))
        outcomes = [outcome] if self.size == 1 else self._comm.allgather(outcome)
        self.task = ""
        for sender, (_, failure) in enumerate(outcomes):
            if failure is not None:
                raise failure.exception() from (error if sender == self.rank else None)
        return [answer for answer, _ in outcomes]

    def map(self, work: Callable[[int], T], count: int, unit: str, verbose: bool = False) -> list[T]:
        """Return ``work(i)`` for all i on every rank. Tasks are dealt out in turn, which evens out a drifting cost."""

        def run_share() -> list[T]:
            answers = []
            for index in with_progress_bar(range(self.rank, count, self.size), count, unit, verbose):
                self.task = f"{unit} {index}"
                answers.append(work(index))
            return answers

        shares = self.gather(run_share)
        return [shares[index % self.size][index // self.size] for index in range(count)]

    def any(self, flag: bool) -> bool:
        """Whether the flag is set on any rank."""
        return flag if self.size == 1 else any(self._comm.allgather(flag))

    def total(self, size: int, work: Callable[[], Sequence[Any]], largest: bool = False) -> Array:
        """Add up, or take the largest of, the numbers and arrays that `work` returns, in one call on one buffer.

        `size` is their total length. If any rank raises, all do.
        """
        if self.size == 1:
            return np.concatenate([np.ravel(part) for part in work()], dtype=float)
        from mpi4py import MPI

        # The last entry says whether a rank has failed, which saves an exchange when none has.
        buffer = np.zeros(size + 1)
        error = None
        try:
            np.concatenate([np.ravel(part) for part in work()], out=buffer[:-1])
        except BaseException as caught:
            buffer[-1] = 1
            error = caught
        self._comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX if largest else MPI.SUM)

        def reraise() -> None:
            if error is not None:
                raise error

        if buffer[-1]:
            self.gather(reraise)
        return buffer[:-1]

    def agree(self, work: Callable[[], T]) -> T:
        """Run `work` here and return its answer, which stays on this rank. If any rank raises, all do."""
        kept: list[T] = []
        self.gather(lambda: kept.append(work()))
        return kept[0]

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 only, and return its answer on all."""
        if self.size == 1:
            return work()
        answers: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        return answers[0]

    def to_leader(self, work: Callable[[], T]) -> list[T]:
        """Run `work` here. Rank 0 gets every rank's answer, and the others an empty list."""
        answer = self.agree(work)
        if self.size == 1:
            return [answer]
        return self._comm.gather(answer) or []

    def _failure(self, error: BaseException) -> _Failure:
        classes = []
        for error_class in type(error).__mro__:
            try:
                classes.append(pickle.dumps(error_class))
            except (pickle.PicklingError, AttributeError):
                continue
        place = f"rank {self.rank}, {self.task}" if self.task else f"rank {self.rank}"
        return _Failure(classes, f"On {place}: {type(error).__name__}: {error}")


# A process that works by itself.
ALONE = Ranks(alone=True)
