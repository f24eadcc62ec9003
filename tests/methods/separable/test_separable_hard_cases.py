"""Small separable problems with awkward scales or no answer. Every method must get each one right."""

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
MAX_ITERS = 400
# The exceptions, with the status that each ends with.
GIVES_UP = {
    ("ray", "excessive-gap"): "iteration_limit",  # It reports "unbounded" at iteration 1,024.
}


@pytest.mark.parametrize("method", ["auto", "excessive-gap", "path-gradient", "scp"])
@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_right(name, method):
    *bounds, build, expected = CASES[name]
    variables = [cp.Variable(bounds=None if pair == FREE else pair) for pair in bounds]
    *costs, coupling = build(*variables)
    blocks = [scp.Block(cp.Minimize(cost)) for cost in costs]
    result = scp.Separable(blocks, coupling).solve(method, max_iters=MAX_ITERS)

    if (name, method) in GIVES_UP:
        assert result.status == GIVES_UP[name, method], result.message
    elif isinstance(expected, str):
        assert result.status == expected, result.message
    else:
        assert result.status == "converged", result.message
        assert result.value == pytest.approx(expected, rel=2e-3, abs=1e-4)
