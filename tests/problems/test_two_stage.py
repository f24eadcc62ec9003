import csv
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from farmer import MEAN_YIELD, farmer
from support import DATA, ROOT, needs_data, run_script
from two_stage_support import random_convex

import scpdecomp as scp

CUTTING = ["l-shaped", "monolithic"]


def newsvendor(scenarios, probabilities=None, most=10, **attributes):
    x, y, demand = cp.Variable(name="x", **attributes), cp.Variable(name="y"), cp.Parameter(name="demand")
    first, second = (
        cp.Problem(cp.Maximize(-x), [x >= 0, x <= most]),
        cp.Problem(cp.Maximize(3 * y), [y <= x, y <= demand]),
    )
    return scp.TwoStage(first, second, scenarios(demand), probabilities)


@pytest.mark.slow
def test_the_farmer_by_each_method_on_any_number_of_ranks(tmp_path):
    first = None
    for ranks in (1, 2, 3):
        run = run_script(ROOT / "tests" / "mpi" / "two_stage.py", tmp_path, ranks=ranks, timeout=200)
        assert run.returncode == 0, run.stderr
        saved = [pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]
        first = first or saved[0]
        for rank, own in enumerate(saved):
            assert own["farmer"] == saved[0]["farmer"] and own["loaded"] == list(range(rank, 5, ranks))
            assert own["sampled"] == pytest.approx(first["sampled"], rel=1e-6)
            assert own["verdict"].startswith("Scenario 1 is infeasible") and "scenario 3" in own["error"]
        assert sorted(draw for own in saved for draw in own["draws"]) == sorted(first["draws"])
        for method, (status, value, acres, sold) in saved[0]["farmer"].items():
            accuracy = 1e-2 if method == "mirror-descent" else 1e-4
            assert (status, value) == ("converged", pytest.approx(-108390, rel=accuracy / 10)), method
            assert [*acres, *sold] == pytest.approx([170, 80, 250, 310, 225, 140], rel=2 * accuracy), method


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cuts": "single"}, {"cuts": 2}, {"inexact": True}, {"method": "monolithic"}])
@pytest.mark.parametrize("kind", ["linear", "quadratic", "cone", "matrix", "exponential"])
def test_convex_recourse_agrees_with_cvxpy(kind, options):
    for seed, scale in [(0, 1.0), (2, 1e4), (3, 1e-4)]:
        problem, optimum = random_convex(seed, kind, scale=scale)
        result = problem.solve(**{"method": "l-shaped"} | options)
        assert (result.status, result.value) == ("converged", pytest.approx(optimum, rel=1e-6))
        assert result.bound <= optimum + 1e-7 * abs(optimum) and result.compilations == 1


@pytest.mark.parametrize("iterations", [3, 5, 8])
def test_an_unfinished_run_has_a_valid_bound_and_a_true_value(iterations):
    problem, optimum = random_convex(0, "quadratic")
    result = problem.solve("l-shaped", max_iters=iterations)
    assert result.status == "iteration_limit" and result.bound <= optimum <= result.value
    assert problem.evaluate(result).value == pytest.approx(result.value, rel=1e-7)


def test_multiple_cuts_take_fewer_iterations():
    single, multiple = (random_convex(1, "quadratic")[0].solve("l-shaped", cuts=c) for c in ("single", "multiple"))
    assert multiple.iterations < single.iterations


@pytest.mark.parametrize("method", CUTTING)
def test_an_integer_first_stage_and_a_maximum(method):
    problem = newsvendor(lambda demand: {demand: [1.5, 4.4, 6.2]}, [0.2, 0.5, 0.3], integer=True)
    result = problem.solve(method)
    best = max(-x + 3 * np.minimum(x, [1.5, 4.4, 6.2]) @ [0.2, 0.5, 0.3] for x in range(11))
    assert (result.status, result["x"], result.value, result.bound) == ("converged", 5, *[pytest.approx(best)] * 2)
    np.testing.assert_allclose(result["y"], [1.5, 4.4, 5])
    assert problem.first.variables()[0].value == 5


def test_first_stage_duals():
    for method in ("monolithic", "barrier"):
        problem, _ = farmer()
        problem.solve(method)
        assert problem.first.constraints[0].dual_value == pytest.approx(275, rel=1e-5)


def test_evaluate():
    problem, acres = farmer()
    assert problem.evaluate({acres: [120, 80, 300]}).value == pytest.approx(-107240)
    assert problem.evaluate({"acres": [400, 80, 300]}).status == "infeasible"
    with pytest.raises(scp.ModelError, match="acres has no value"):
        problem.evaluate()
    with pytest.raises(scp.ModelError, match="shape"):
        problem.evaluate({acres: [1, 2]})
    x, y, need = cp.Variable(), cp.Variable(), cp.Parameter()
    tight = scp.TwoStage(cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(y), [y <= x, y >= need]), {need: [1, 3]})
    result = tight.evaluate({x: 2})
    assert (result.status, result.value) == ("infeasible", np.inf) and result.message.startswith("Scenario 1")


@pytest.mark.slow
def test_intervals_cover_the_expectation():
    problem = newsvendor(lambda demand: scp.Sampler(lambda rng: {demand: rng.uniform(0, 10)}))
    intervals = np.array([problem.evaluate({"x": 5}, samples=100, seed=seed).interval for seed in range(100)])
    assert 88 <= ((intervals[:, 0] <= 6.25) & (intervals[:, 1] >= 6.25)).sum() <= 99
    cut, whole = (problem.solve(method, samples=500, seed=3) for method in CUTTING)
    assert cut.value == pytest.approx(whole.value) and cut["y"].shape == (500,) and "500 samples" in cut.message


@pytest.mark.parametrize("method", [*CUTTING, "barrier"])
def test_verdicts(method):
    x, y, low, high = cp.Variable(bounds=[0, 5]), cp.Variable(), cp.Parameter(), cp.Parameter()
    first, second = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(y), [y == x, y >= low, y <= high])
    result = scp.TwoStage(first, second, {low: [1, 2, 6, 1], high: [9] * 4}).solve(method)
    assert "infeasible" in result.status and result.message.startswith("Scenario 2 is infeasible for every")
    result = scp.TwoStage(first, second, {low: [1, 3], high: [2, 4]}).solve(method)
    assert "infeasible" in result.status and "for every" not in result.message
    result = scp.TwoStage(cp.Problem(cp.Minimize(x), [x >= 6]), second, {low: [1], high: [2]}).solve(method)
    assert (result.status, result.message) == ("infeasible", "The first stage's constraints contradict each other.")
    for own in (cp.Problem(cp.Minimize(low * y), [y >= x]), cp.Problem(cp.Minimize(low * y), [y == cp.Variable()])):
        assert scp.TwoStage(first, own, {low: [1, -1]}).solve(method).status == "unbounded"
    free = cp.Variable()
    second = cp.Problem(cp.Minimize(y), [y >= low * free])
    assert scp.TwoStage(cp.Problem(cp.Minimize(-2 * free)), second, {low: [1, 2]}).solve(method).status == "unbounded"


def test_probabilities():
    def build(probabilities):
        return newsvendor(lambda demand: {demand: [2, 4]}, probabilities)

    for bad, cause in [
        ([-0.1, 1.1], "negative"),
        ([0.5, 0.502], "sum to 1.002"),
        ([1.0], "shape"),
        ([np.nan, 1], "NaN"),
    ]:
        with pytest.raises(scp.ModelError, match=cause):
            build(bad)
    assert build([0.5, 0.5009]).solve().value == pytest.approx(-4 + 3 + 12 * 0.5009)
    assert build([1, 0]).solve().value == pytest.approx(4)


def test_bad_input():
    x, y, p = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(name="p", value=1.0)
    first, second = cp.Problem(cp.Minimize(x), [x >= 0]), cp.Problem(cp.Minimize(y), [y >= p * x])
    curved, whole = scp.Problem(cp.Minimize(x * y * p)), cp.Problem(cp.Minimize(p * cp.Variable(boolean=True)))
    for call, cause in [
        (lambda: scp.TwoStage(first, y, {p: [1]}), "second must be"),
        (lambda: scp.TwoStage(first, cp.Problem(cp.Maximize(y)), {p: [1]}), "maximises"),
        (lambda: scp.TwoStage(first, second, {p: []}), "at least one"),
        (lambda: scp.TwoStage(first, second, [1, 2]), "scenarios must be"),
        (lambda: scp.TwoStage(first, second, scp.Sampler(lambda rng: {}), [1]), "no probabilities"),
        (lambda: scp.TwoStage(cp.Problem(cp.Minimize(p * x)), second, {p: [1]}).solve(), "cannot know"),
        (lambda: scp.TwoStage(first, second, {p: [1, np.nan]}).solve(), "scenario 1"),
        (lambda: scp.TwoStage(first, second, {p: [1]}).solve("lshaped"), "Did you mean 'l-shaped'"),
        (lambda: scp.TwoStage(first, second, {p: [1]}).solve(samples=5), "every scenario"),
        (lambda: scp.TwoStage(first, second, {p: [1]}).solve(batch=5), "mirror-descent"),
        (lambda: scp.TwoStage(first, second, {p: [1]}).solve(solver_options={"presolv": "on"}), "'presolve'"),
        (lambda: scp.TwoStage(first, curved, {p: [1]}).solve("l-shaped"), "method='barrier'"),
        (lambda: scp.TwoStage(first, whole, {p: [1]}).solve("l-shaped"), "method='sdm-gs-alm'"),
        (lambda: scp.TwoStage(first, cp.Problem(cp.Minimize(cp.power(y, p))), {p: [2, 4]}).solve(), "each value of p"),
    ]:
        with pytest.raises(scp.ModelError, match=cause):
            call()


@pytest.mark.slow
def test_many_scenarios_keep_only_their_results(monkeypatch):
    monkeypatch.setattr("scpdecomp.problems.sampling._KEPT", 0)

    def peak(count):
        noise = cp.Parameter(400)
        x, y = cp.Variable(bounds=[0, 2]), cp.Variable(nonneg=True)
        second = cp.Problem(cp.Minimize(3 * y), [y >= cp.sum(noise) / 400 - x])
        data = scp.Scenarios(lambda i: {noise: np.full(400, i / count)}, count)
        tracemalloc.start()
        result = scp.TwoStage(cp.Problem(cp.Minimize(x)), second, data).solve(tol=1e-2)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.value == pytest.approx(5 / 6, rel=1e-2)
        return size

    assert peak(2500) - peak(1000) < 1500 * 400  # The data takes 3,200 bytes a scenario.


def test_a_loader_may_reuse_its_array():
    buffer = np.zeros(3)

    def scenarios(yields):
        return scp.Scenarios(lambda i: {yields: np.multiply(MEAN_YIELD, 1.2 - 0.2 * i, out=buffer)}, 3)

    assert farmer(scenarios)[0].solve().value == pytest.approx(-108390)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("method", CUTTING)
def test_the_public_instances(method):
    with open(DATA / "smps" / "optimal.csv") as file:
        rows = [row for row in csv.DictReader(file) if not row["instance"].startswith(("sslp", "dcap", "sizes"))]
    for row in (row for row in rows if float(row["scenarios"]) <= 1000):
        result = scp.read_smps(DATA / "smps" / row["instance"]).solve(method)
        assert (result.status, result.value) == ("converged", pytest.approx(float(row["optimal"]), rel=1e-6)), row


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("name", "estimate"), [("20term", 254311.55), ("storm", 15498739.41)])
def test_huge_distributions_by_sampling(name, estimate):
    problem = scp.read_smps(DATA / "smps" / name)
    result = problem.solve(samples=50, tol=1e-3)
    assert problem.evaluate(result, samples=600).value == pytest.approx(estimate, rel=5e-3)


def with_demand(first, second, demands, probabilities=None):
    demand = cp.Parameter()
    return scp.TwoStage(first, second(demand), {demand: demands}, probabilities)


@pytest.mark.parametrize("method", ["l-shaped", "admm"])
@pytest.mark.parametrize("size", [1e6, 3e9])
def test_large_demands(method, size):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    shortage = lambda demand: cp.Problem(cp.Minimize(4 * y), [y >= demand - x])  # noqa: E731
    result = with_demand(cp.Problem(cp.Minimize(x)), shortage, size * np.array([1, 2, 3])).solve(method, max_iters=300)
    assert (result.status, result.value) == ("converged", pytest.approx(3 * size, rel=1e-4))


def test_a_huge_penalty_does_not_hide_small_differences_in_cost():
    x, y = cp.Variable(3, bounds=[0, 1000]), cp.Variable(nonneg=True)
    shortage = lambda demand: cp.Problem(cp.Minimize(1e8 * y), [y >= demand - cp.sum(x)])  # noqa: E731
    result = with_demand(cp.Problem(cp.Minimize(np.array([1.05, 1, 1.02]) @ x)), shortage, [100, 200, 300]).solve()
    assert (result.status, result.value, result.bound) == ("converged", pytest.approx(300), pytest.approx(300))


@pytest.mark.parametrize("method", ["l-shaped", "monolithic", "barrier", "admm", "sdm-gs-alm"])
def test_a_scenario_of_probability_zero_still_constrains(method):
    x, y = cp.Variable(bounds=[0, 9]), cp.Variable()
    served = lambda demand: cp.Problem(cp.Minimize(y), [y >= demand, y <= x])  # noqa: E731
    result = with_demand(cp.Problem(cp.Minimize(x)), served, [1, 2, 5], [0.5, 0.5, 0]).solve(method)
    assert (result.status, result.value) == ("converged", pytest.approx(6.5, rel=1e-4))


@pytest.mark.parametrize("method", ["l-shaped", "monolithic", "sdm-gs-alm"])
def test_a_big_m_does_not_open_a_closed_plant(method):
    x, made, short = cp.Variable(boolean=True), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    served = lambda demand: cp.Problem(cp.Minimize(made + 10 * short), [made + short >= demand, made <= 1e7 * x])  # noqa: E731
    result = with_demand(cp.Problem(cp.Minimize(2 * x)), served, [0.3, 0.9]).solve(method)
    assert result.value == pytest.approx(2.6) and result.violation <= 1e-6


def test_mirror_descent_does_not_trust_a_sample_that_misses_a_dear_scenario():
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(nonneg=True)
    shortage = lambda demand: cp.Problem(cp.Minimize(1e5 * y), [y >= demand - x])  # noqa: E731
    probabilities = np.append(np.full(299, (1 - 1e-4) / 299), 1e-4)
    problem = with_demand(cp.Problem(cp.Minimize(x)), shortage, np.append(np.ones(299), 10), probabilities)
    result = problem.solve("mirror-descent", samples=1000)
    # The optimum is 10, and these samples do not lead there.
    assert result.status == "iteration_limit"
