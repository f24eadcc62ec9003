"""Small separable problems with awkward scales or no answer. A first-order method may give up, but never mislead."""

import cvxpy as cp
import pytest

import scpdecomp as scp

FREE, POSITIVE, UNIT = [None, None], [0, None], [0, 1]
# The bounds of x and y, their costs, the coupling, and the optimum or the status.
CASES = {
    "large_demand": (POSITIVE, POSITIVE, lambda x, y: (x, 2 * y, [x + y >= 1e6]), 1e6),
    "large_boxed_demand": ([0, 2e6], [0, 2e6], lambda x, y: (x, 2 * y, [x + y >= 1e6]), 1e6),
    "large_quadratic": (FREE, FREE, lambda x, y: (x**2, 2 * y**2, [x + y == 1e4]), 2e8 / 3),
    "small_slope": (POSITIVE, [0, 5], lambda x, y: (-1e-4 * x, (y - 3) ** 2 + y, [x + y <= 1e5]), -7.24975),
    "small_boxed_slope": ([0, 1e5], [0, 5], lambda x, y: (-1e-4 * x, (y - 3) ** 2 + y, [x + y <= 1e5]), -7.24975),
    "small_column": (POSITIVE, POSITIVE, lambda x, y: (-1e-4 * x, y, [1e-4 * x + y <= 1e5]), -1e5),
    "steep_row": (POSITIVE, [1, None], lambda x, y: (x, y, [x >= 1e4 * y]), 10001),
    "utility": (FREE, FREE, lambda x, y: (-cp.log(x), -2 * cp.log(y), [x + y <= 3]), -1.3862944),
    "large_utility": (FREE, POSITIVE, lambda x, y: (-cp.log(x), -cp.sqrt(y), [x + y <= 1e4]), -104.2933),
    "no_interior": (UNIT, UNIT, lambda x, y: (x**2, y, [x + y == 2]), 2),
    "zero_optimum": (FREE, FREE, lambda x, y: (x**2, cp.abs(y), [x == y]), 0),
    "ray": (POSITIVE, POSITIVE, lambda x, y: (-2 * x, y, [x == y]), "unbounded"),
    "contradictory_rows": (POSITIVE, FREE, lambda x, y: (x**2, y**2, [x + y == 2, x + y == 3]), "infeasible"),
    "out_of_reach": (UNIT, UNIT, lambda x, y: (x**2, y, [x + y >= 2.05]), "infeasible"),
}


@pytest.mark.parametrize("method", ["auto", "excessive-gap", "path-gradient", "scp"])
@pytest.mark.parametrize("name", CASES)
def test_no_false_verdict(name, method):
    *bounds, build, expected = CASES[name]
    *costs, coupling = build(*(cp.Variable(bounds=None if own == FREE else own) for own in bounds))
    result = scp.Separable([scp.Block(cp.Minimize(cost)) for cost in costs], coupling).solve(method, max_iters=300)
    if method != "auto" and result.status in ("iteration_limit", "stalled", "solver_error"):
        return
    assert result.status == (expected if isinstance(expected, str) else "converged"), result.message
    assert isinstance(expected, str) or result.value == pytest.approx(expected, rel=2e-3, abs=1e-4)
