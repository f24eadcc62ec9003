import ast
import errno
import json
import os
import random
import signal
import time
import zipfile

import cvxpy as cp
import highspy
import numpy as np
import pytest
from farmer import farmer
from resumable import RUNS, batch, blocks, outcome, valley
from support import ROOT, run_script

import scpdecomp as scp

STORED = ROOT / "tests" / "stored"
# Every other run converges if it is left unbroken.
GIVES_UP = {"quasi-newton": "stalled"}  # It minimises the spectral abscissa, which is not smooth.


@pytest.fixture(autouse=True)
def frequent_writes(monkeypatch):
    monkeypatch.setattr("scpdecomp.runtime.checkpoint.SPACING", 0.0)


def assert_alike(got, wanted, accuracy):
    assert got[0] == wanted[0]
    assert got[1] == pytest.approx(wanted[1], rel=accuracy, abs=accuracy)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_is_killed_at_random_ends_as_if_it_were_not(name, tmp_path):
    (solve, accuracy), path, rng, steps = RUNS[name], tmp_path / "run.scp", random.Random(0), []
    wanted = outcome(solve(callback=steps.append))
    # A forked child would wait for worker threads that it does not have.
    highspy.Highs.resetGlobalScheduler(True)
    for _ in range(20):
        reader, writer = os.pipe()
        if not (child := os.fork()):
            signal.alarm(60)
            try:
                solve(checkpoint=path, callback=lambda row, writer=writer: os.write(writer, b"."))
            finally:
                os._exit(0)
        os.close(writer)
        # Some steps on, and then at any moment of the next, its write included.
        for _ in range(rng.randint(1, len(steps) // 3 + 2)):
            os.read(reader, 1)
        time.sleep(rng.uniform(0, 0.003))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        os.close(reader)
    later = []
    assert_alike(outcome(solve(checkpoint=path, callback=later.append)), wanted, accuracy)
    assert len(later) < len(steps)


@pytest.mark.parametrize("name", [name for name in RUNS if name not in ("starts", "batch")])
def test_a_run_goes_on_from_a_limit(name, tmp_path):
    (solve, accuracy), path, seen = RUNS[name], tmp_path / "run.scp", []
    whole, part = solve(), solve(checkpoint=path, max_iters=2)
    assert whole.status == GIVES_UP.get(name, "converged")
    assert part.status == "iteration_limit"
    result = solve(checkpoint=path, callback=lambda row: seen.append(row.iteration))
    assert_alike(outcome(result), outcome(whole), accuracy)
    assert seen[0] == 3 and [row.iteration for row in result.history] == list(range(1, result.iterations + 1))
    assert accuracy or result.iterations == whole.iterations


@pytest.mark.slow
def test_runs_go_on_with_other_numbers_of_ranks(tmp_path):
    script = ROOT / "tests" / "mpi" / "resume.py"
    for ranks in (2, 3, 1):
        run = run_script(script, tmp_path, ranks=ranks)
        assert run.returncode == 0, run.stderr
    for name, (counts, got) in ast.literal_eval((tmp_path / "outcomes").read_text()).items():
        assert_alike(got, outcome(RUNS[name][0]()), RUNS[name][1])
        assert not counts or counts[0] > 1 or name in ("starts", "batch"), name


def test_a_batch_skips_what_is_done(tmp_path):
    problem, a = valley()
    loaded, path = [], tmp_path / "batch.scp"

    def load(i):
        loaded.append(i)
        if len(loaded) == 6:
            raise OSError("The disk is gone")
        return {a: 1 + i / 10}

    with pytest.raises(OSError, match="gone"):
        problem.solve_scenarios(scp.Scenarios(load, 7), checkpoint=path)
    results = problem.solve_scenarios(scp.Scenarios(load, 7), checkpoint=path)
    assert loaded[6:] == [0, 4, 5, 6] and results.converged and results.stack(problem.variables()[0]).shape == (7, 4)
    np.testing.assert_array_equal(scp.load_result(path).values, results.values)


def test_a_finished_checkpoint_gives_its_answer_at_once(tmp_path):
    first = farmer()[0].solve("barrier", checkpoint=tmp_path / "f")
    (problem, acres), seen = farmer(), []
    again = problem.solve("barrier", checkpoint=tmp_path / "f", callback=seen.append)
    assert not seen and (again.value, again.iterations) == (first.value, first.iterations)
    assert acres.value == pytest.approx([170, 80, 250], abs=1e-3) and problem.first.constraints[0].dual_value > 274


def test_files_that_do_not_fit_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.scp"
    valley()[0].solve(checkpoint=path, max_iters=2)
    good = path.read_bytes()

    def refused(cause, solve=lambda: valley()[0].solve(checkpoint=path)):
        before = path.read_bytes()
        with pytest.raises(scp.ModelError, match=cause):
            solve()
        assert path.read_bytes() == before

    problem, a = valley()
    a.value = 1 + 1e-8
    refused("different problem", lambda: problem.solve(checkpoint=path))
    refused("different problem", lambda: blocks().solve(checkpoint=path))
    refused("different problem", lambda: batch(checkpoint=path))
    refused("whose method was 'auto', not 'full-step'", lambda: valley()[0].solve("full-step", checkpoint=path))
    refused("whose tol was its default", lambda: valley()[0].solve(tol=1e-9, checkpoint=path))
    refused("no finished result", lambda: scp.load_result(path))
    for content in (b"", b"hello", good[:-40], good[:300] + b"x" + good[301:]):
        path.write_bytes(content)
        refused("damaged")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("tree.json", json.dumps({"format": "scpdecomp", "version": 99}))
    refused("has format 99")
    valley()[0].solve().save(path)
    refused("saved result")


def test_changed_scenario_data_is_another_problem(tmp_path):
    def solve(last):
        return farmer(lambda p: {p: [[3, 3.6, 24], [2, 2.4, last]]})[0].solve(checkpoint=tmp_path / "f")

    solve(16)
    with pytest.raises(scp.ModelError, match="other data"):
        solve(16.001)


@pytest.mark.parametrize("fault", ["no folder", "a folder", "full disk"])
def test_a_file_that_cannot_be_written_does_not_lose_the_run(fault, tmp_path, monkeypatch):
    path = {"no folder": tmp_path / "no" / "run", "a folder": tmp_path}.get(fault, tmp_path / "run")
    if fault == "full disk":
        valley()[0].solve(checkpoint=path, max_iters=2)
        before = path.read_bytes()

        def fsync(descriptor):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)
    with pytest.warns(RuntimeWarning, match="could not be written") as caught:
        result = valley()[0].solve(checkpoint=path)
    assert result.converged and "could not be written" in result.message and len(caught) == 1
    with pytest.raises(OSError):
        result.save(path)
    assert fault != "full disk" or (path.read_bytes() == before and os.listdir(tmp_path) == ["run"])


def test_writes_are_spaced_by_time(tmp_path, monkeypatch):
    writes = []
    monkeypatch.setattr("scpdecomp.runtime.checkpoint.SPACING", 1e3)
    monkeypatch.setattr("scpdecomp.runtime.storage.write", lambda path, content: writes.append(list(content)))
    assert valley()[0].solve(checkpoint=tmp_path / "run").iterations > 5
    assert [own[0] for own in writes] == ["run", "finished"]


def test_a_saved_result_comes_back_whole(tmp_path):
    x = cp.Variable((2, 2), symmetric=True, name="x")
    cone = x >> np.eye(2)
    result = scp.Problem(cp.Minimize(cp.trace(x) - cp.square(x[0, 1])), [cone, x[0, 1] <= 0.5]).solve()
    result.save(tmp_path / "result")
    loaded = scp.load_result(tmp_path / "result")
    assert str(loaded) == str(result) and loaded.history == result.history and loaded.status is result.status
    np.testing.assert_array_equal([loaded["x"], loaded[x], loaded.dual(cone)], [x.value, x.value, cone.dual_value])
    with np.load(tmp_path / "result", allow_pickle=False) as arrays:
        assert arrays["f"].dtype == float


@pytest.mark.slow
def test_mutated_files_give_a_result_or_a_clear_error(tmp_path):
    path, rng = tmp_path / "run", random.Random(0)
    valley()[0].solve().save(path)
    good, refused = path.read_bytes(), 0
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def mutated(data):
        at = rng.randrange(len(data))
        return (
            data[:at]
            + rng.choice([b"", b"9" * 12, b"[", b"null", b"-", rng.randbytes(1)])
            + data[at + rng.choice([0, 1, 9]) :]
        )

    for k in range(1500):
        path.write_bytes(mutated(good))
        if k % 2:
            # With valid checksums, the damage reaches the parser.
            with zipfile.ZipFile(path, "w") as archive:
                for name, data in members.items():
                    archive.writestr(name, mutated(data) if name == ("tree.json", "f.npy")[k % 3 == 0] else data)
        try:
            assert isinstance(scp.load_result(path), scp.Result)
        except scp.ModelError:
            refused += 1
    assert refused > 1000


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_of_format_1_still_resume(name, tmp_path):
    with zipfile.ZipFile(STORED / "checkpoints-1.zip") as archive:
        path = archive.extract(name, tmp_path)
    # Another machine rounds differently.
    assert_alike(outcome(RUNS[name][0](checkpoint=path)), outcome(RUNS[name][0]()), max(RUNS[name][1], 1e-4))


def test_results_of_format_1_still_load():
    result = scp.load_result(STORED / "result-1.scp")
    assert (result.status, result.method, result.value) == ("converged", "l-shaped", pytest.approx(-108390))
    assert (
        result["acres"] == pytest.approx([170, 80, 250])
        and result["sold"].shape == (3, 4)
        and result.history[0]["cuts"]
    )
