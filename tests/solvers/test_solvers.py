import cvxpy as cp
import numpy as np
import pytest
from controller_design import design_problem, pendulum
from support import rosenbrock, tutorial, tutorial_solution

import scpdecomp as scp
from scpdecomp.solvers import clarabel, conic, lmi, recovery, scs


@pytest.mark.parametrize("solver", ["CLARABEL", "scs"])
def test_direct_solvers(solver):
    problem, x, _ = tutorial()
    assert problem.solve(solver=solver).converged
    np.testing.assert_allclose(x.value, tutorial_solution(1.2), atol=1e-6)


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS"])
def test_other_solvers_by_name(solver):
    x = cp.Variable(2, value=[1.0, 0.5])
    problem = scp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [x @ x == 1, x >= 0])
    result = problem.solve(solver=solver)
    assert result.converged
    np.testing.assert_allclose(x.value, [0.6, 0.8], atol=1e-5)
    assert problem.constraints[0].dual_value == pytest.approx(4, abs=1e-4)
    with pytest.raises(scp.ModelError, match=f"{solver} cannot handle the soc"):
        tutorial()[0].solve(solver=solver)


def random_sdp(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    constraints = [cp.sum(x) == 0.1, x >= -0.3]
    for side in (3, 6):
        data = rng.standard_normal((5, side, side)) * 10 ** rng.uniform(-1, 1, (5, 1, 1))
        constraints.append(10 * np.eye(side) + sum(x[i] * (M + M.T) for i, M in enumerate(data)) >> 0)
    return cp.Minimize(rng.standard_normal(5) @ x + seed % 2 * cp.sum_squares(x)), constraints, x


@pytest.mark.parametrize("seed", range(6))
def test_every_backend_agrees_on_matrix_cones(seed, monkeypatch):
    objective, constraints, _ = random_sdp(seed)
    expected = cp.Problem(objective, constraints).solve(solver=cp.CLARABEL)
    duals = [c.dual_value for c in constraints]
    through = recovery.ViaCvxpy("CLARABEL", {})
    for backend in (lmi.Lmi(), scs.Scs({}), through):
        monkeypatch.setattr(recovery.Solver, "solve", lambda _, problem, *a, b=backend, **k: b.solve(problem, 1e-9))
        result = scp.Problem(objective, constraints).solve()
        assert result.converged
        assert result.value == pytest.approx(expected, abs=1e-6)
        for constraint, dual in zip(constraints, duals):
            np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-3)


def test_infeasible_and_unbounded_matrix_inequalities():
    t = cp.Variable()
    assert scp.Problem(cp.Minimize(t), [t * np.diag([1, -1, 1]) >> np.eye(3)]).solve().status == "infeasible"
    assert scp.Problem(cp.Maximize(t), [t * np.eye(3) >> np.eye(3)]).solve().status == "unbounded"


def test_clarabel_serves_a_bmi():
    assert design_problem(pendulum())[0].solve(solver="CLARABEL").value == pytest.approx(0.87821, rel=1e-3)


def test_a_failing_solver_is_replaced_by_the_other():
    problem, x, _ = tutorial()
    result = problem.solve(solver_options={"max_iter": 1})
    assert result.converged
    assert "second attempt" in result.message
    np.testing.assert_allclose(x.value, tutorial_solution(1.2), atol=1e-6)


def test_the_rescaled_attempt_returns_the_original_solution(monkeypatch):
    objective, constraints, _ = random_sdp(1)
    expected, original, calls = (
        cp.Problem(objective, constraints).solve(solver=cp.CLARABEL),
        clarabel.Clarabel.solve,
        [],
    )

    def flaky(self, *args):
        calls.append(1)
        return original(self, *args) if len(calls) == 4 else conic.failure(conic.Outcome.FAILED, "broken")

    monkeypatch.setattr(clarabel.Clarabel, "solve", flaky)
    result = scp.Problem(objective, constraints).solve(solver="CLARABEL")
    assert (result.status, len(calls)) == ("converged", 4)
    assert result.value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["trust-region", "full-step"])
def test_solver_error_when_nothing_works(method, monkeypatch):
    for backend in (clarabel.Clarabel, scs.Scs):
        monkeypatch.setattr(backend, "solve", lambda *_: conic.failure(conic.Outcome.FAILED, "broken"))
    problem, x = rosenbrock()
    result = problem.solve(method)
    assert result.status == "solver_error"
    assert "broken" in result.message
    assert list(x.value) == [-1.2, 1.0]


def test_cvxpy_compiles_once(monkeypatch):
    calls, original = [], cp.Problem.get_problem_data
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *a, **k: calls.append(1) or original(*a, **k))
    problem, _, xi = tutorial()
    problem.solve(starts=3)
    problem.solve("full-step", solver="SCS")
    problem.solve_scenarios({xi: [1.5, 2.0]})
    assert len(calls) == 1
