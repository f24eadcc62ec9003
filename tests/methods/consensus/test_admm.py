import cvxpy as cp
import numpy as np
import pytest
from network_flow import network_flow
from optimal_power_flow import flows, network, read
from points_on_sphere import points_on_sphere
from regional_power_flow import regional_problem
from support import DATA, needs_data
from tensor_pca import tensor_pca
from two_stage_support import random_convex

import scpdecomp as scp


def test_points_on_a_sphere_and_the_outer_multipliers():
    result = points_on_sphere(12).solve("admm")
    assert result.converged and result.history[-1]["consensus"] <= 1e-5
    assert result.value == pytest.approx(49.165253, rel=1e-4)  # The icosahedron.
    penalty = points_on_sphere(12).solve("admm", variant="penalty")
    assert (
        penalty.iterations > result.iterations and penalty.history[-1]["penalty"] > 100 * result.history[-1]["penalty"]
    )


def two_circles():
    """The circles meet at (0.6, 0.8) and (0.6, -0.8), and the costs pull the copies apart."""
    x = cp.Variable(2, name="x", value=[0.0, 1.0])
    left = scp.Block(cp.Minimize(cp.sum_squares(x - [-0.1, 0.05])), [cp.sum_squares(x) == 1])
    right = scp.Block(cp.Minimize(cp.sum_squares(x - [1.3, 0.05])), [cp.sum_squares(x - [1.2, 0]) == 1])
    return scp.Separable([left, right])


@pytest.mark.parametrize("accelerate", [True, False])
def test_two_levels_converge_where_plain_admm_does_not(accelerate):
    x = cp.Variable(name="x", value=0.3)

    def solve(variant, most):
        x.value = 0.3
        blocks = [scp.Block(cp.Minimize(-5 * x**2), [x**2 <= 1]), scp.Block(cp.Minimize(6 * (x - 0.05) ** 2))]
        return scp.Separable(blocks).solve("admm", variant=variant, accelerate=accelerate, max_iters=most)

    plain, result = solve("plain", 300), solve("two-level", 2000)
    assert plain.status == "iteration_limit" and max(row.violation for row in plain.history[-50:]) > 0.1
    assert (result.status, result["x"]) == ("converged", pytest.approx(0.3, abs=1e-3))


def test_auto_takes_admm_for_nonconvex_constraints():
    result = two_circles().solve()
    assert (result.method, result.status) == ("admm", "converged") and result.bound is None
    np.testing.assert_allclose(np.abs(result["x"]), [0.6, 0.8], atol=1e-4)


def test_plain_admm_is_progressive_hedging():
    x, target, p, seen = cp.Variable(name="x"), cp.Parameter(), np.array([0.2, 0.8]), []
    problem = scp.TwoStage(
        cp.Problem(cp.Minimize(0 * x)), cp.Problem(cp.Minimize((x - target) ** 2)), {target: [1, 6]}, p
    )
    problem.solve("admm", accelerate=False, max_iters=5, callback=lambda row: seen.append(float(row[x])))
    rho, mean, prices = 2 / seen[0] - 2, 0.0, np.zeros(2)
    for first_copy in seen:
        copies = (2 * np.array([1, 6]) - prices + rho * mean) / (2 + rho)
        mean = p @ copies
        prices += rho * (copies - mean)
        assert copies[0] == pytest.approx(first_copy, rel=1e-6)


@pytest.mark.parametrize("kind", ["linear", "quadratic", "cone"])
def test_convex_scenarios(kind):
    problem, optimum = random_convex(0, kind)
    result = problem.solve("admm")
    assert (result.status, result.value) == ("converged", pytest.approx(optimum, rel=3e-5))
    assert result.bound <= optimum + 1e-7


@pytest.mark.parametrize("variant", ["plain", "two-level"])
@pytest.mark.parametrize("order", ["parallel", "sequential"])
def test_affine_coupling_with_a_shared_variable(order, variant):
    def build():
        rng, x, price, level = (
            np.random.default_rng(0),
            cp.Variable(3, bounds=[0, 2]),
            cp.Parameter(3),
            cp.Variable(name="level"),
        )
        cost = cp.sum_squares(x - level) + price @ x
        many = scp.Block(cp.Minimize(cost), data={price: rng.standard_normal((4, 3))}, shared=[level])
        z = cp.Variable(3, name="z")
        one = scp.Block(cp.Minimize(cp.sum_squares(z) + cp.abs(level - 1)))
        return scp.Separable([many, one], [many.sum(x) + z == [3, 4, 5], many.sum(x[0]) + level <= 2, z[1] <= 9])

    result, whole = build().solve("admm", order=order, variant=variant), build().solve("monolithic")
    assert (result.status, result.value) == ("converged", pytest.approx(whole.value, rel=3e-5))
    assert result.bound is None or result.bound <= whole.value + 1e-6


@pytest.mark.parametrize("order", ["parallel", "sequential"])
def test_nonconvex_blocks_with_a_coupling_constraint(order):
    x, y = (cp.Variable(2, value=[1.0, 1.0], name=name) for name in "xy")
    blocks = [scp.Block(cp.Minimize(-cp.sum(v)), [cp.sum_squares(v) == 2]) for v in (x, y)]
    budget = x[0] + y[0] <= 1
    result = scp.Separable(blocks, [budget]).solve("admm", order=order)
    assert (result.status, result.value) == ("converged", pytest.approx(-1 - 2 * np.sqrt(1.75), rel=1e-4))
    assert budget.dual_value == pytest.approx(1 - 0.5 / np.sqrt(1.75), rel=1e-2)


def test_nonconvex_scenarios_agree_with_the_barrier_method():
    def build():
        x, y, level = cp.Variable(name="x", value=1.0), cp.Variable(value=1.0), cp.Parameter()
        second = scp.Problem(cp.Minimize(y**2), [x * y == level])
        return scp.TwoStage(cp.Problem(cp.Minimize(x**2)), second, {level: [1, 3]}, [0.25, 0.75])

    for method in ("admm", "barrier"):
        result = build().solve(method)
        assert (result.status, result["x"]) == ("converged", pytest.approx(7**0.25, rel=1e-3))


def test_network_flow_reaches_its_relaxation():
    result = network_flow().solve()
    assert (result.status, result.value) == (
        "converged",
        pytest.approx(network_flow(relaxed=True).solve("monolithic").value, rel=1e-3),
    )


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("buses", "regions", "baseline"), [(14, 2, 2178.1), (14, 3, 2178.1), (14, 4, 2178.1), (118, 3, 97214)]
)
def test_regional_power_flow(buses, regions, baseline):
    net = network(read(DATA / "power" / f"pglib_opf_case{buses}_ieee.m"))
    problem, vectors = regional_problem(net, regions)
    result = problem.solve()
    assert (result.status, result.value) == ("converged", pytest.approx(baseline, rel=1e-3))
    point = {name: vector.value(result) for name, vector in vectors.items()}
    np.testing.assert_allclose(flows(net, point), point["p"] + 1j * point["q"], atol=1e-3)


@pytest.mark.slow
def test_tensor_pca_agrees_sooner_with_two_levels():
    def run(variant, most):
        problem, low_rank, truth = tensor_pca()
        stop = lambda row: row["consensus"] <= 1e-5  # noqa: E731
        result = problem.solve("admm", order="sequential", variant=variant, max_iters=most, callback=stop)
        return result, np.linalg.norm(low_rank.value - truth) / np.linalg.norm(truth)

    result, error = run("two-level", 400)
    assert result.history[-1]["consensus"] <= 1e-5 and error < 0.02
    assert run("plain", result.iterations)[0].status == "iteration_limit"


def test_verdicts():
    x, y = cp.Variable(value=0.5), cp.Variable(value=1.0)
    free, circle = scp.Block(cp.Minimize(x**2)), scp.Block(cp.Minimize(x), [x**2 + y**2 == 1])
    result = scp.Separable([free, scp.Block(cp.Minimize(x), [x >= 1, x <= 0])]).solve("admm")
    assert result.status == "infeasible" and result.message.startswith("Block 1")
    result = scp.Separable([free, scp.Block(cp.Minimize(x), [x**2 + y**2 == -1])]).solve("admm")
    assert result.status == "locally_infeasible" and result.message.startswith("Block 1")
    x.value = 0.5
    assert scp.Separable([circle, scp.Block(cp.Minimize(x), [x >= 2])]).solve("admm").status == "locally_infeasible"
    apart = [scp.Block(cp.Minimize(x), [x <= 1]), scp.Block(cp.Minimize(x), [x >= 2])]
    assert scp.Separable(apart).solve("admm").status == "infeasible"
    assert scp.Separable([free], [x == 1, x == 2]).solve("admm").status == "infeasible"
