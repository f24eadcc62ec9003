"""Verdicts come from one place, and hold in the user's units."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pytest
from support import ROOT, run_script

import scpdecomp as scp
from scpdecomp.subproblem.derivatives import kernels

VERDICT = r"Status\.(CONVERGED|INFEASIBLE|LOCALLY_INFEASIBLE|UNBOUNDED)\b"


def test_only_one_file_grants_a_verdict():
    granting = []
    for path in (ROOT / "scpdecomp").rglob("*.py"):
        lines = [line for line in path.read_text().splitlines() if re.search(VERDICT, line)]
        only_reads = rf"( is | in \(|_VERDICTS = \().*{VERDICT}|^ *{VERDICT}: "
        granting += [path.name for line in lines if not re.search(only_reads, line)]
    assert set(granting) == {"verdict.py"}


def filter_for(time_constant=4.7e-9):
    """The least thermal noise of a resistor, with at most 22 pF."""
    R, C = cp.Variable(name="R", nonneg=True), cp.Variable(name="C", nonneg=True)
    constraints = [time_constant == R * C, C <= 22e-12]
    return scp.Problem(cp.Minimize(1.6e-20 * R), constraints), R, C, constraints


def test_values_multipliers_history_and_callbacks_are_in_the_users_units():
    problem, R, C, (product, limit) = filter_for()
    seen = []
    result = problem.solve(callback=lambda row: seen.append((row.value, row[R], C.value)))
    resistance = 4.7e-9 / 22e-12
    close = {"rel": 1e-5, "abs": 0}
    assert result.converged
    assert seen[-1] == pytest.approx((1.6e-20 * resistance, resistance, 22e-12), **close)
    assert result.history[-1].value == pytest.approx(result.value, **close)
    assert result.dual(product) == pytest.approx(-1.6e-20 / 22e-12, **close)
    assert result.dual(limit) == pytest.approx(1.6e-20 * resistance / 22e-12, **close)


@pytest.mark.parametrize("size", [1e-14, 1e-7, 1e9])
def test_a_violation_is_judged_beside_its_own_terms(size):
    x = cp.Variable(2, value=[size, size])
    impossible = scp.Problem(cp.Minimize(x[0]), [x[0] * x[1] >= 4 * size**2, cp.norm(x) <= 2 * size])
    assert impossible.solve().status == "locally_infeasible"
    assert scp.Problem(cp.Minimize(x[0]), [cp.sum(x) >= 3 * size, x <= size]).solve().status == "infeasible"


def test_large_terms_still_meet_the_absolute_promise():
    x = cp.Variable(3, nonneg=True)
    balance = x[0] * x[1] + 3e3 * x[2] == 7e6
    result = scp.Problem(cp.Minimize(cp.sum_squares(x - 900)), [balance]).solve()
    assert result.converged
    assert balance.violation() <= 2e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_the_bound_is_the_duals_value(tol):
    rng = np.random.default_rng(0)
    A, b, cost = rng.uniform(1, 2, (4, 7)) * 1e-5, rng.uniform(1, 2, 4) * 1e3, rng.uniform(1, 2, 7) * 1e-12
    x = cp.Variable(7, nonneg=True)
    demand = A @ x >= b
    result = scp.Problem(cp.Minimize(cost @ x), [demand]).solve(tol=tol)
    assert result.bound == pytest.approx(result.dual(demand) @ b, rel=1e-8, abs=0)


def test_a_loose_tolerance_is_relative_to_an_objective_whose_terms_cancel():
    count = 30_000
    x, weights = cp.Variable(count, bounds=[-2 * count, 2 * count]), np.arange(1, count + 1)
    block = scp.Block(cp.Minimize(weights @ cp.abs(x - (weights - count / 2))))
    result = scp.Separable([block], [cp.sum(x) == 2 * count]).solve("excessive-gap", tol=1e-3)
    assert (result.status, result.value) == ("converged", pytest.approx(1.5 * count, rel=1e-3))


def test_a_disagreement_with_cvxpy_is_never_converged(monkeypatch):
    value = kernels.Elementwise.value
    monkeypatch.setattr(kernels.Elementwise, "value", lambda self, u: value(self, u) + 1e-3)
    x, level = cp.Variable(value=0.3), cp.Parameter(value=0.5)
    problem = scp.Problem(cp.Minimize(x), [cp.nlp.sin(x) == level])
    for result in (problem.solve(), problem.solve_scenarios({level: [0.2, 0.4]})[0]):
        assert result.status == "stalled"
        assert "CVXPY evaluates" in result.message


@pytest.mark.parametrize("seed", range(8))
def test_a_random_start_near_a_pole_is_left_behind(seed):
    """The cheapest diameters of three gas pipes in series, whose losses go with the fifth power."""
    lengths = np.array([6e4, 2.5e4, 4e4])
    friction = 2e3 * lengths * np.array([70.0, 40.0, 12.0]) ** 2
    diameters, pressures = cp.Variable(3, nonneg=True), cp.Variable(4, nonneg=True)
    losses = pressures[:-1] ** 2 - pressures[1:] ** 2 == friction / diameters**5
    cost = cp.Minimize(lengths @ diameters**1.3)
    with warnings.catch_warnings(action="error"):
        assert scp.Problem(cost, [losses, pressures[0] == 8e6, pressures[3] >= 4e6]).solve(seed=seed).converged
    shape = (friction / lengths) ** (1 / 6.3)
    assert diameters.value == pytest.approx(shape * (np.sum(friction / shape**5) / 48e12) ** 0.2, rel=1e-3)


@pytest.mark.parametrize("watts", [1.0, 1e-7, 1e-13])
def test_tiny_numbers_that_stand_only_inside_logarithms(watts):
    """Two links that drown each other out: the stronger one is best off alone."""
    gains, power = watts * np.array([[3.0, 0.8], [0.9, 1.0]]), cp.Variable(2, value=[0.6, 0.5], bounds=[0, 1])
    interference = (gains * (1 - np.eye(2))) @ power + 0.02 * watts
    result = scp.Problem(cp.Maximize(cp.sum(cp.log(gains @ power + 0.02 * watts) - cp.log(interference)))).solve()
    assert (result.status, result.value) == ("converged", pytest.approx(np.log(151), rel=1e-4))


def test_the_best_of_several_starts_in_tiny_units():
    """Of the two wells only the one on the left is deep enough, and the user starts in the other."""
    x = cp.Variable(value=1e-9, bounds=[-2e-9, 2e-9])
    wells = 1e-20 * ((1e18 * x**2 - 1) ** 2 + 0.2e9 * x)
    for problem in (scp.Problem(cp.Minimize(wells)), scp.Problem(cp.Maximize(x), [wells <= -1e-21])):
        x.value = 1e-9
        assert problem.solve(starts=8).converged
        assert x.value < 0


def test_scenarios_of_very_different_sizes():
    time_constant = cp.Parameter(nonneg=True)
    problem, R, *_ = filter_for(time_constant)
    wanted = np.logspace(-15, 0, 6)
    batch = problem.solve_scenarios({time_constant: wanted})
    assert all(result.converged for result in batch)
    np.testing.assert_allclose(batch.stack(R), wanted / 22e-12, rtol=1e-5)


def test_the_tracker_follows_in_si_units():
    time_constant = cp.Parameter(nonneg=True, value=4.7e-9)
    problem, R, *_ = filter_for(time_constant)
    problem.solve()
    tracker = problem.tracker()
    for wanted in 4.7e-9 * 1.02 ** np.arange(1, 6):
        assert tracker.step({time_constant: wanted})[R] == pytest.approx(wanted / 22e-12, rel=1e-3)


def test_scale_tells_what_the_model_hides():
    gap = cp.Variable(name="gap")
    energy = scp.external(lambda d: np.sqrt(1 + (1e20 * d - 3) ** 2), gap)
    result = scp.Problem(cp.Minimize(energy)).solve(scale={gap: 1e-20})
    assert (result.status, gap.value) == ("converged", pytest.approx(3e-20, rel=1e-3, abs=0))


def every_class():
    x, y, demand = cp.Variable(2, name="x", nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    cost = cp.Minimize(cp.sum_squares(x))
    second = cp.Problem(cp.Minimize(1e-3 * y), [cp.sum(x) + y >= demand])
    return x, [
        scp.Problem(cost, [cp.sum(x) >= 2e-6]),
        scp.Separable([scp.Block(cost)], [cp.sum(x) >= 2e-6]),
        scp.TwoStage(cp.Problem(cost), second, {demand: np.array([1e-6, 2e-6])}),
    ]


@pytest.mark.parametrize("size", [1e-6, [3e-6, 1e-7]])
def test_every_class_takes_scale(size):
    x, problems = every_class()
    for problem in problems:
        x.value = None
        assert problem.solve(scale={x: size}).converged
        np.testing.assert_allclose(x.value, 1e-6, rtol=1e-2)


@pytest.mark.parametrize(
    ("scale", "cause"),
    [
        (lambda x: 1e-6, "must be a dict"),
        (lambda x: {"x": 1.0}, "not a variable of this problem"),
        (lambda x: {cp.Variable(): 1.0}, "not a variable of this problem"),
        (lambda x: {x: 0.0}, "positive and finite"),
        (lambda x: {x: np.nan}, "positive and finite"),
        (lambda x: {x: [1, 2, 3]}, r"shape \(2,\)"),
        (lambda x: {x: "small"}, "a number or an array"),
    ],
)
def test_a_bad_scale_is_refused(scale, cause):
    x, problems = every_class()
    for problem in problems:
        with pytest.raises(scp.ModelError, match=cause):
            problem.solve(scale=scale(x))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_share_the_scaling_and_the_judge(ranks):
    run = run_script(ROOT / "tests" / "mpi" / "units.py", ranks=ranks, timeout=120)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("all right") == ranks
