import cvxpy as cp
import numpy as np
import pytest
from support import tutorial, tutorial_solution

import scpdecomp as scp


def test_batch_leaves_the_model_untouched(capsys):
    problem, x, xi = tutorial()
    values = np.linspace(1.2, 3.45, 10)
    for data in ({xi: values}, scp.Scenarios(lambda i: {xi: values[i]}, 10)):
        batch = problem.solve_scenarios(data, verbose=True)
        np.testing.assert_allclose(batch.stack(x), tutorial_solution(values), atol=1e-6)
        np.testing.assert_allclose(batch.values, -batch.stack(x)[:, 0])
        assert (len(batch), batch.statuses, batch[-1].compilations) == (10, ["converged"] * 10, 1)
        assert (xi.value, list(x.value)) == (1.2, [0.6, 1.2])
        assert "10/10" in capsys.readouterr().err


def test_a_failed_scenario_spoils_no_other():
    x, low, level = cp.Variable(value=1.0), cp.Parameter(), cp.Parameter()
    problem = scp.Problem(cp.Minimize(x), [x >= low, x <= 3, x**2 == level])
    batch = problem.solve_scenarios({low: [0, 4, 0, 0], level: [4, 4, 16, 4]})
    assert batch.statuses == ["converged", "infeasible", "locally_infeasible", "converged"]
    assert batch[0][x] == batch[3][x] == pytest.approx(2)


def test_the_order_of_badly_scaled_scenarios_does_not_matter():
    rng, x, q, h = np.random.default_rng(0), cp.Variable(4), cp.Parameter(4), cp.Parameter(3)
    problem = scp.Problem(cp.Minimize(cp.sum_squares(x) + q @ x), [rng.standard_normal((3, 4)) @ x <= h])
    data = {p: rng.standard_normal((60, p.size)) * 10 ** rng.uniform(-4, 5, (60, 1)) for p in (q, h)}
    forward, backward = (problem.solve_scenarios(data), problem.solve_scenarios({p: v[::-1] for p, v in data.items()}))
    assert forward.converged
    np.testing.assert_array_equal(forward.stack(x), backward.stack(x)[::-1])


def test_starts_leave_a_local_minimum():
    x, tilt = cp.Variable(value=-1.0), cp.Parameter(value=1.0)
    problem = scp.Problem(cp.Minimize(x**4 - 3 * x**2 - tilt * x))
    assert problem.solve().value > -2
    assert problem.solve_scenarios({tilt: [1.0]}, starts=8)[0].value == pytest.approx(-3.513905)
    assert problem.solve(starts=8).value == pytest.approx(-3.513905)


def test_ctrl_c_stops_the_remaining_scenarios():
    problem, _, xi = tutorial()

    def interrupt(row):
        if xi.value == 2:
            raise KeyboardInterrupt

    assert problem.solve_scenarios({xi: [1.5, 2, 3]}, callback=interrupt).statuses == [
        "converged",
        "stopped",
        "stopped",
    ]
