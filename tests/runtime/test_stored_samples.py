"""What users stored with each release still opens, whole."""

import pickle
import zipfile

import cvxpy as cp
import numpy as np
import pytest
from resumable import batch, farmer, plant, valley
from stored_samples import BEGUN_BY_AUTO
from support import ROOT

import scpdecomp as scp
from scpdecomp.problems import choice, separable_run, two_stage_choice

ARCHIVES = sorted((ROOT / "tests" / "stored").glob("samples-*.zip"))
# These do not say which of two methods ran, in format 1.
CHOSEN_AGAIN = {"matrices", "phase-1", "overestimated"}


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def stored(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def refuse_to_choose(monkeypatch):
    """Make a new choice by `auto` fail, whatever the class of problem."""
    choose = choice.choose

    def fail(*_, **__):
        raise AssertionError("auto chose again")

    def choose_otherwise(method, *arguments):
        name, configured = choose(method, *arguments)
        return ("chosen again" if method == "auto" else name), configured

    monkeypatch.setattr(choice, "choose", choose_otherwise)
    monkeypatch.setattr(separable_run.Run, "_for_convex", fail)
    monkeypatch.setattr(two_stage_choice, "automatic", fail)


@pytest.mark.parametrize("name", BEGUN_BY_AUTO)
def test_a_run_that_auto_began_goes_on_with_its_method(stored, name, monkeypatch):
    build, method = BEGUN_BY_AUTO[name]
    unbroken = build().solve(method)
    if name not in CHOSEN_AGAIN:
        refuse_to_choose(monkeypatch)
    steps = []
    resumed = build().solve(checkpoint=stored / f"auto-{name}", callback=steps.append)
    assert (resumed.method, resumed.status) == (method, "converged")
    assert steps[0].iteration > 1
    assert resumed.value == pytest.approx(unbroken.value, rel=2e-3)


def test_results(stored):
    problem, _ = valley()
    fresh = problem.solve()
    results = [
        scp.load_result(stored / "result"),
        scp.load_result(stored / "finished"),
        valley()[0].solve(checkpoint=stored / "finished", callback=pytest.fail),
        unpickled(stored, "result"),
    ]
    for result in results:
        assert result.status is scp.Status.CONVERGED
        assert result.value == pytest.approx(fresh.value, rel=1e-4)
        assert result["x"] == pytest.approx(fresh["x"], abs=1e-3)
        assert len(result.history) == result.iterations > 0
        assert "converged" in str(result)
    assert unpickled(stored, "step")["x"] == pytest.approx(fresh["x"], abs=1e-3)
    assert unpickled(stored, "two-stage")["acres"] == pytest.approx(farmer()[0].solve()["acres"], abs=1e-3)


def test_batches(stored):
    fresh = batch()
    for old in (scp.load_result(stored / "batch"), unpickled(stored, "batch")):
        assert all(result.converged for result in old)
        np.testing.assert_allclose(old.stack("x"), fresh.stack("x"), atol=1e-3)


def test_plants_and_designs(stored):
    old_plant, design = unpickled(stored, "plant"), unpickled(stored, "design")
    np.testing.assert_array_equal(old_plant.A, plant().A)
    assert design.value == pytest.approx(scp.feedback.minimize_hinf(old_plant, starts=2).value, rel=1e-3)
    assert np.linalg.eigvals(old_plant.A + old_plant.B @ design.gain @ old_plant.C).real.max() < 0
    assert design.method in str(design)
    finished = scp.feedback.minimize_h2(plant(), starts=2, checkpoint=stored / "finished-design")
    assert finished.value == pytest.approx(scp.feedback.minimize_h2(plant(), starts=2).value, rel=1e-3)


def test_a_scaled_run_resumes_exactly(tmp_path):
    def valley_in_nanometres():
        x = cp.Variable(2, name="x", value=[-1.2e-9, 1e-9])
        return scp.Problem(cp.Minimize(1e-20 * (100 * (1e9 * x[1] - 1e18 * x[0] ** 2) ** 2 + (1 - 1e9 * x[0]) ** 2)))

    unbroken = valley_in_nanometres().solve()
    assert valley_in_nanometres().solve(checkpoint=tmp_path / "run", max_iters=1).status == "iteration_limit"
    resumed = valley_in_nanometres().solve(checkpoint=tmp_path / "run")
    assert resumed["x"] == pytest.approx([1e-9, 1e-9], rel=1e-3, abs=0)
    assert [row.value for row in resumed.history] == [row.value for row in unbroken.history]
