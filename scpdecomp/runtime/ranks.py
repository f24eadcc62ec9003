"""The one place that touches MPI. Without a launcher, no MPI library is loaded."""

import os
import pickle
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError

T = TypeVar("T")

# What Open MPI, MPICH and its descendants, and Slurm's srun tell the processes that they start.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def _from_launcher(names: tuple[str, ...]) -> int | None:
    found = [int(os.environ[name]) for name in names[:-1] if os.environ.get(name, "").isdigit()]
    # Slurm sets its variables in a batch script and for another launcher's helpers too.
    is_srun = os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1" and os.environ.get(names[-1], "").isdigit()
    is_alone = names is _RANK_VARIABLES or not any(name in os.environ for name in _RANK_VARIABLES[:-1])
    return found[0] if found else int(os.environ[names[-1]]) if is_srun and is_alone else None


def rank() -> int:
    """Return this process's MPI rank, or 0 without a launcher. Use it to print or save only once."""
    return _from_launcher(_RANK_VARIABLES) or 0


@cache
def _world() -> Any:
    if _from_launcher(_RANK_VARIABLES) is None:
        return None
    # MPICH without PMIx aborts as it starts under Open MPI's launcher, so look at the library first.
    by_open_mpi = "OMPI_COMM_WORLD_SIZE" in os.environ
    try:
        import mpi4py

        if by_open_mpi and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RuntimeError(
            "This script was started by an MPI launcher, but mpi4py cannot load an MPI library. "
            "Load your cluster's MPI, or run: pip install 'scpdecomp[mpich]'"
        ) from error
    vendor, expected = MPI.get_vendor()[0], _from_launcher(_SIZE_VARIABLES)

    def mismatch(fact: str) -> RuntimeError:
        return RuntimeError(
            f"The launcher started {expected or 'several'} processes, but {vendor} {fact}. "
            "Use the mpiexec that belongs to the MPI library which mpi4py loads, or srun --mpi=pmi2 or pmix."
        )

    if not MPI.Is_initialized():
        if by_open_mpi and vendor == "MPICH" and "pmix" not in MPI.Get_library_version():
            raise mismatch("cannot join those of Open MPI")
        MPI.Init_thread()
    world = MPI.COMM_WORLD
    if expected not in (None, world.size) or rank() >= world.size:
        raise mismatch(f"sees {world.size}")
    if world.size > 1:
        _abort_on_errors()
    return world


def _abort_on_errors() -> None:
    """A rank that dies of an exception would otherwise wait in MPI_Finalize, and the others for that rank."""
    from mpi4py.run import set_abort_status

    report = sys.excepthook

    def hook(*error: Any) -> None:
        report(*error)
        set_abort_status(1)

    sys.excepthook = hook


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """Return a context with one BLAS thread, so that ranks do not compete and results do not depend on their number."""
    return _thread_pools().limit(limits=1)


def with_bar(own: Sequence[int], total: int, unit: str, verbose: bool) -> Iterable[int]:
    """Iterate over this rank's share. The bar takes rank 0's progress for that of all."""
    if not verbose or rank() != 0:
        yield from own
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:
        for done, index in enumerate(own, 1):
            yield index
            bar.update(total * done // len(own) - bar.n)


class Ranks:
    """The processes that share a piece of work. `task` names what this rank is doing, for error messages."""

    def __init__(self, comm: Any = None, alone: bool = False) -> None:
        if comm is not None and not all(hasattr(comm, name) for name in ("allgather", "Get_rank", "Get_size")):
            raise ModelError(f"comm must be an mpi4py communicator, not {comm!r}.")
        self._comm: Any = None if alone else _world() if comm is None else comm
        self.rank: int = 0 if self._comm is None else self._comm.Get_rank()
        self.size: int = 1 if self._comm is None else self._comm.Get_size()
        self.task = ""

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` here and return every rank's answer. If any rank raises, all do."""
        answer, error = None, None
        try:
            answer = work()
        except BaseException as caught:
            if self.size == 1 and not (self.task and isinstance(caught, Exception)):
                raise
            error = caught
        mine = (answer, None if error is None else self._report(error))
        everyone = [mine] if self.size == 1 else self._comm.allgather(mine)
        self.task = ""
        for sender, (_, report) in enumerate(everyone):
            if report is not None:
                raise _rebuild(*report) from (error if sender == self.rank else None)
        return [answer for answer, _ in everyone]  # type: ignore[misc]

    def map(self, work: Callable[[int], T], count: int, unit: str, verbose: bool = False) -> list[T]:
        """Return ``work(i)`` for all i on every rank. Tasks are dealt out in turn, which evens out a drifting cost."""

        def own() -> list[T]:
            answers = []
            for index in with_bar(range(self.rank, count, self.size), count, unit, verbose):
                self.task = f"{unit} {index}"
                answers.append(work(index))
            return answers

        shares = self.gather(own)
        return [shares[index % self.size][index // self.size] for index in range(count)]

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else any(self._comm.allgather(flag))

    def total(self, size: int, work: Callable[[], Sequence[Any]], largest: bool = False) -> Array:
        """Add up, or take the largest of, the numbers and arrays that `work` returns, in one call on one buffer.

        `size` is their total length. If any rank raises, all do.
        """
        if self.size == 1:
            return np.concatenate([np.ravel(part) for part in work()], dtype=float)
        from mpi4py import MPI

        buffer, errors = np.zeros(size + 1), []
        try:
            np.concatenate([np.ravel(part) for part in work()], out=buffer[:-1])
        except BaseException as error:
            buffer[-1] = 1
            errors.append(error)
        self._comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX if largest else MPI.SUM)

        def reraise() -> None:
            if errors:
                raise errors[0]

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
        return work() if self.size == 1 else self.gather(lambda: None if self.rank else work())[0]  # type: ignore[return-value]

    def to_leader(self, work: Callable[[], T]) -> list[T]:
        """Run `work` here. Rank 0 gets every rank's answer, and the others an empty list."""
        answer = self.agree(work)
        return [answer] if self.size == 1 else self._comm.gather(answer) or []

    def _report(self, error: BaseException) -> tuple[list[bytes], str]:
        kinds = []
        for kind in type(error).__mro__:
            try:
                kinds.append(pickle.dumps(kind))
            except (pickle.PicklingError, AttributeError):
                continue
        place = f"rank {self.rank}" + (f", {self.task}" if self.task else "")
        return kinds, f"On {place}: {type(error).__name__}: {error}"


# A process that works by itself.
ALONE = Ranks(alone=True)


def _rebuild(kinds: list[bytes], message: str) -> BaseException:
    """Return an exception of the nearest class that takes a message, so that ``except`` clauses still match."""
    for kind in kinds:
        try:
            error = pickle.loads(kind)(message)
        except Exception:
            continue
        if isinstance(error, BaseException) and "On rank" in str(error):
            return error
    return RuntimeError(message)
