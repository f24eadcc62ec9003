"""Finds out whether an MPI launcher started this process, and only then starts MPI."""

import os
import sys
from functools import cache
from types import ModuleType
from typing import Any

# What Open MPI, and MPICH and its descendants, tell the processes that they start.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def _first_number(*names: str) -> int | None:
    """Return the value of the first of these environment variables that holds a number."""
    for name in names:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return None


def _is_parallel_slurm_step() -> bool:
    """Whether srun started several tasks. Slurm sets its other variables in a plain batch script too."""
    return os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"


def _launched_rank() -> int | None:
    number = _first_number(*_RANK_VARIABLES)
    if number is None and _is_parallel_slurm_step():
        return _first_number("SLURM_PROCID")
    return number


def _launched_size() -> int | None:
    size = _first_number(*_SIZE_VARIABLES)
    # Under another launcher, Slurm's tasks are that launcher's helpers, and not the ranks.
    has_other_launcher = any(name in os.environ for name in _RANK_VARIABLES)
    if size is None and _is_parallel_slurm_step() and not has_other_launcher:
        return _first_number("SLURM_STEP_NUM_TASKS")
    return size


def rank() -> int:
    """Return this process's MPI rank, or 0 without a launcher. Use it to print or save only once."""
    return _launched_rank() or 0


@cache
def world() -> Any:
    """Return the communicator of all launched processes, or None without a launcher."""
    if _launched_rank() is None:
        return None
    # MPICH without PMIx aborts as it starts under Open MPI's launcher, so look at the library first.
    by_open_mpi = "OMPI_COMM_WORLD_SIZE" in os.environ
    MPI = _import_mpi(defer_start=by_open_mpi)
    vendor = MPI.get_vendor()[0]
    expected = _launched_size()
    if not MPI.Is_initialized():
        if by_open_mpi and vendor == "MPICH" and "pmix" not in MPI.Get_library_version():
            raise _mismatch(expected, f"{vendor} cannot join those of Open MPI")
        MPI.Init_thread()
    comm = MPI.COMM_WORLD
    if expected not in (None, comm.size) or rank() >= comm.size:
        raise _mismatch(expected, f"{vendor} sees {comm.size}")
    if comm.size > 1:
        _abort_on_errors()
    return comm


def _import_mpi(defer_start: bool) -> ModuleType:
    try:
        import mpi4py

        if defer_start and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RuntimeError(
            "This script was started by an MPI launcher, but mpi4py cannot load an MPI library. "
            "Load your cluster's MPI, or run: pip install 'scpdecomp[mpich]'"
        ) from error
    return MPI


def _mismatch(expected: int | None, fact: str) -> RuntimeError:
    return RuntimeError(
        f"The launcher started {expected or 'several'} processes, but {fact}. "
        "Use the mpiexec that belongs to the MPI library which mpi4py loads, or srun --mpi=pmi2 or pmix."
    )


def _abort_on_errors() -> None:
    """Make an uncaught exception end all ranks. Its rank would otherwise wait in MPI_Finalize for ever."""
    from mpi4py.run import set_abort_status

    previous_hook = sys.excepthook

    def hook(*error: Any) -> None:
        previous_hook(*error)
        set_abort_status(1)

    sys.excepthook = hook
