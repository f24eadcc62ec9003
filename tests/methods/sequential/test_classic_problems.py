"""Default options on the classic problems, judged by Ipopt and by derivatives that are not the library's."""

from functools import cache

import numpy as np
import pytest
from classic_problems import PROBLEMS

KKT_TOLERANCE = 1e-4
OTHER_MINIMA = {"hs108": [-0.6749814]}  # Ipopt ends at this local one from the standard start.
# Every other problem converges.
GIVES_UP = {"hs13": "stalled"}  # Its minimum is at a cusp, where no multipliers exist.
every_problem = pytest.mark.parametrize("name", PROBLEMS)


@cache
def solved(name):
    return PROBLEMS[name].solve()


def assert_first_order_point(problem, x):
    assert problem.evaluate(x)[1] <= 1e-5
    if problem.cusp:
        # The constraint is cubic there, so a violation of 1e-6 allows a distance of 1e-2.
        np.testing.assert_allclose(x, problem.cusp, atol=1.1e-2)
    else:
        assert problem.kkt_residual(x) <= KKT_TOLERANCE


@every_problem
def test_ipopt_confirms_the_known_optimum(name):
    problem = PROBLEMS[name]
    value, x = problem.ipopt
    known = [problem.optimum, *OTHER_MINIMA.get(name, [])]
    assert any(value == pytest.approx(minimum, rel=1e-3 if problem.cusp else 1e-6, abs=1e-7) for minimum in known)
    assert_first_order_point(problem, x)


@pytest.mark.parametrize("name", ["hs1", "hs6", "hs29", "hs18", "hs100_mixed", "maratos"])
def test_the_kkt_check_rejects_other_points(name):
    assert PROBLEMS[name].kkt_residual(PROBLEMS[name].start) > 100 * KKT_TOLERANCE


@every_problem
def test_converged_means_a_kkt_point_or_the_optimal_value(name):
    result, x = solved(name)
    assert result.value == pytest.approx(PROBLEMS[name].evaluate(x)[0], rel=1e-8, abs=1e-8)
    # On a curved constraint that is kept exact, a gap of tol leaves the point within sqrt(tol).
    is_optimal = PROBLEMS[name].evaluate(x)[1] == 0 and result.value == pytest.approx(PROBLEMS[name].optimum, rel=1e-6)
    if result.converged and not is_optimal:
        assert_first_order_point(PROBLEMS[name], x)


@every_problem
def test_ipopts_value_is_reached(name):
    result, x = solved(name)
    assert result.status == GIVES_UP.get(name, "converged"), result.message
    assert PROBLEMS[name].reaches_ipopt(x)
