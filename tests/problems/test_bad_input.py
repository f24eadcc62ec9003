import cvxpy as cp
import numpy as np
import pytest
from support import tutorial

import scpdecomp as scp

x = cp.Variable(2, name="x")
infinite = cp.Parameter(name="limit", value=np.inf)

MODELS = {
    "price has no value": lambda: [x @ x >= cp.Parameter(name="price")],
    "limit has a NaN or infinite": lambda: [x <= infinite],
    "x.* has NaN or infinite data": lambda: [x <= np.array([1, np.nan])],
    "infinite data": lambda: [scp.linearize(x**2 * np.inf) == 1],
    "ceil": lambda: [cp.ceil(x) == 1],
    "floor": lambda: [scp.linearize(cp.floor(x)) <= 1],
    "count is integer": lambda: [x == cp.Variable(name="count", integer=True)],
    "flag is integer or boolean": lambda: [x == cp.Variable(name="flag", boolean=True)],
    "z is complex": lambda: [cp.abs(cp.Variable(name="z", complex=True)) <= x],
    "FiniteSet": lambda: [cp.FiniteSet(x, [1, 2])],
    "Constraint 0 is True": lambda: [True],
    "zero.* is NaN or infinite": lambda: [x <= 1 / cp.Parameter(name="zero", value=0.0)],
    "log.*no point where": lambda: [scp.linearize(cp.log(-1 - cp.nlp.sin(x[0]) ** 2)) == 0],
    "lipschitz": lambda: [scp.overestimate(x**2, -1) <= 1],
    "affine arguments": lambda: [scp.bilinear(x**2, x) <= 1],
    "shapes": lambda: [scp.bilinear(x, np.ones(3)) <= 1],
    "symmetric matrix": lambda: [scp.inverse(cp.Variable((2, 2))) << np.eye(2)],
    "cp.hstack": lambda: [scp.linearize([x[0] ** 2, x[1]]) == 1],
    "cannot compile": lambda: [cp.quad_form(x, np.diag([1.0, -1.0]), assume_PSD=True) <= 1],
    "square matrix": lambda: [scp.inverse(x) >= 0],
    "not the constraint": lambda: [scp.linearize(x**2 == 1)],
}


@pytest.mark.parametrize("message", MODELS)
def test_bad_models(message):
    x.value, seen = [1.0, 2.0], []
    with pytest.raises(scp.ModelError, match=message):
        scp.Problem(cp.Minimize(cp.sum_squares(x)), MODELS[message]()).solve(callback=seen.append)
    assert (list(x.value), seen) == ([1.0, 2.0], [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "trust_region"}, "Did you mean 'trust-region'"),
        ({"max_iter": 3}, "Did you mean 'max_iters'"),
        ({"solver": "clarable"}, "Did you mean 'CLARABEL'"),
        ({"solver_options": {"max_iters": 3}}, "Did you mean 'max_iter'"),
        ({"solver": "SCS", "solver_options": {"max_iter": 3}}, "Did you mean 'max_iters'"),
        ({"hessian": "exct"}, "Did you mean 'exact'"),
        ({"weights": "fixed"}, "Use method='inner' or 'convex-concave'"),
        ({"method": "inner"}, r"x\[0\]\*\*2 in constraint 0.*trust-region"),
        ({"tol": 0}, "tol"),
        ({"max_iters": 2.5}, "max_iters"),
        ({"time_limit": np.nan}, "time_limit"),
        ({"starts": 0}, "starts"),
        ({"callback": 3}, "callback"),
        ({"starts": 2, "comm": "world"}, "comm"),
    ],
)
def test_bad_options(options, message):
    problem, x, _ = tutorial()
    with pytest.raises(scp.ModelError, match=message):
        problem.solve(**options)
    assert list(x.value) == [0.6, 1.2]


a, b = cp.Parameter(2, name="a"), cp.Parameter(name="b", nonneg=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({a: np.ones((3, 3)), b: np.ones(3)}, r"a has shape \(3, 3\).*\(scenarios, 2\)"),
        ({a: np.ones((3, 2)), b: 1.0}, "b has shape"),
        ({a: np.ones((3, 2)), b: np.ones(4)}, "a has 3, b has 4"),
        ({a: [[1, 2], [3]], b: np.ones(2)}, "a is not a real array"),
        ({a: np.ones((2, 2)), b: [1, np.nan]}, "b in scenario 1 has a NaN"),
        ({a: np.ones((2, 2)), b: [1, -1]}, "b in scenario 1.*nonnegative"),
        ({a: np.ones((2, 2))}, "b has no value"),
        ({cp.Parameter(name="c"): [1]}, "c is not a Parameter of this problem"),
        ([1, 2], "must be a dict"),
    ],
)
def test_bad_scenarios(data, message):
    seen = []
    with pytest.raises(scp.ModelError, match=message):
        scp.Problem(cp.Minimize(a @ x), [x @ x == b]).solve_scenarios(data, callback=seen.append)
    assert not seen


def test_a_loader_error_names_the_scenario():
    data = scp.Scenarios(lambda i: {a: np.ones(2 + i), b: 1.0}, 2)
    with pytest.raises(scp.ModelError, match=r"scenario 1.*a has shape"):
        scp.Problem(cp.Minimize(a @ x), [x @ x == b]).solve_scenarios(data)


def test_an_asymmetric_matrix_means_its_symmetric_part():
    s, t = cp.Variable(value=1.0), cp.Variable(value=1.0)
    problem = scp.Problem(cp.Maximize(t), [cp.bmat([[1, s * t], [0, 1]]) >> 0, s == 1])
    with pytest.warns(UserWarning, match="constraint 0.*not symmetric"):
        assert problem.solve().value == pytest.approx(2, abs=1e-5)
