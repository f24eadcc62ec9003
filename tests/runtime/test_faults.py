import os
import signal
import time

import pytest
from resumable import RUNS, outcome
from support import ROOT, run_script

from scpdecomp.solvers.clarabel import Clarabel
from scpdecomp.solvers.highs import Highs

SCRIPT = ROOT / "tests" / "mpi" / "faults.py"


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_signal_stops_a_run_with_a_checkpoint(name, tmp_path):
    (solve, accuracy), number = RUNS[name], (signal.SIGINT, signal.SIGTERM)[list(RUNS).index(name) % 2]
    before = signal.getsignal(number)
    result = solve(
        checkpoint=tmp_path / "run", callback=lambda row: row.iteration == 2 and os.kill(os.getpid(), number)
    )
    assert set(outcome(result)[0]) == {"stopped"} and signal.getsignal(number) is before
    resumed, wanted = outcome(solve(checkpoint=tmp_path / "run")), outcome(solve())
    assert resumed == (wanted[0], pytest.approx(wanted[1], rel=accuracy, abs=accuracy))


def test_a_search_that_a_signal_cuts_short_says_so_though_a_start_has_converged():
    begun = []

    def watch(row):
        begun.extend([row] * (row.iteration == 1))
        if len(begun) == 3 and row.iteration == 1:
            os.kill(os.getpid(), signal.SIGTERM)

    result = RUNS["starts"][0](callback=watch)
    assert result.status == "stopped" and "5 starts, of which 2 converged" in result.message
    assert result.violation <= 1e-6


@pytest.mark.parametrize("name", "trust-region batch excessive-gap admm sdm-gs-alm l-shaped mirror-descent".split())
def test_no_more_than_one_subproblem_starts_after_the_time_limit(name, monkeypatch):
    """On this clock, each subproblem takes an hour and nothing else takes any time."""
    solves = []
    for kind in (Clarabel, Highs):
        monkeypatch.setattr(
            kind, "solve", lambda *args, own=kind.solve, **kwargs: solves.append(1) or own(*args, **kwargs)
        )
    monkeypatch.setattr(time, "perf_counter", lambda: 3600.0 * len(solves))
    result = RUNS[name][0](time_limit=9.5 * 3600)
    # Mirror descent still has to evaluate its point.
    assert outcome(result)[0][-1] == "time_limit" and len(solves) <= (14 if name == "mirror-descent" else 12)


@pytest.mark.slow
def test_highs_runs_after_another_user_has_chosen_its_threads():
    code = """
import sys, highspy
other = highspy.Highs()
other.setOptionValue("threads", 3)
other.addVariable(0, 1)
other.run()
sys.path.insert(0, sys.argv[1])
from farmer import farmer
print(*(round(farmer()[0].solve(method).value) for method in ("l-shaped", "monolithic")))
"""
    assert run_script("-c", code, ROOT / "examples").stdout.split()[-2:] == ["-108390"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["signal", "data"])
def test_ranks_agree_about_a_fault(fault, tmp_path):
    run = run_script(SCRIPT, fault, tmp_path, ranks=2, timeout=100)
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill", "exception"])
def test_a_dead_rank_ends_the_job(fault):
    run = run_script(SCRIPT, fault, ranks=2, timeout=60)
    assert run.returncode != 0 and (fault == "kill" or "Only rank 1 fails" in run.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"},
        {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"},
    ],
)
def test_a_launcher_of_another_mpi_is_reported(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    run = run_script(ROOT / "examples" / "farmer.py")
    assert run.returncode != 0 and "The launcher started 4 processes" in run.stderr
