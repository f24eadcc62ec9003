import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from server_location import server_location
from support import DATA, ROOT, needs_data, run_script

import scpdecomp as scp
from scpdecomp.runtime.ranks import Ranks


def knapsacks(seed, count=5):
    """Return blocks that share two resources, with the optimum and the dual bound from all their points."""
    rng, x, gain, size = np.random.default_rng(seed), cp.Variable(4, boolean=True), cp.Parameter(4), cp.Parameter(4)
    gains, sizes, use = rng.uniform(1, 9, (count, 4)), rng.uniform(1, 3, (count, 4)), rng.uniform(0, 2, (2, 4))
    block = scp.Block(cp.Maximize(gain @ x), [size @ x <= 4.5], data={gain: gains, size: sizes})
    problem = scp.Separable([block], [block.sum(use @ x) <= 1.2 * count])
    points = np.array(list(itertools.product((0, 1), repeat=4)))
    values = []
    for whole in (True, False):
        shares = cp.Variable((count, 16), boolean=whole)
        rows = [shares >= 0, shares <= (sizes @ points.T <= 4.5), cp.sum(shares, axis=1) == 1]
        rows.append(use @ cp.sum(shares @ points, axis=0) <= 1.2 * count)
        values.append(cp.Problem(cp.Maximize(cp.sum(cp.multiply(gains, shares @ points))), rows).solve("HIGHS"))
    return problem, *values


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_reaches_the_convex_hulls_and_a_gap_is_not_called_converged(seed):
    problem, optimum, dual = knapsacks(seed)
    result = problem.solve()
    assert result.method == "sdm-gs-alm" and result.violation <= 1e-6
    assert dual * (1 - 1e-9) <= result.bound <= dual * (1 + 1e-3) and 0.95 * optimum <= result.value <= optimum + 1e-6
    if dual > optimum * (1 + 1e-3):
        assert result.status == "stalled" and "duality gap" in result.message
    else:
        assert result.converged
    whole = problem.solve("monolithic")
    assert (whole.status, whole.value) == ("converged", pytest.approx(optimum))


@pytest.mark.parametrize("options", [{}, {"passes": 1}, {"penalty": 100.0}, {"penalty": 0.01}])
def test_server_location_agrees_with_the_extensive_form(options):
    problem = server_location()
    result, whole = problem.solve("sdm-gs-alm", **options), problem.solve("monolithic")
    assert whole.converged and result.value == pytest.approx(whole.value) and result.bound <= whole.value + 1e-7
    assert result.stationarity < 1e-2 and set(np.unique(result["assigned"])) == {0, 1}
    assert problem.evaluate(result).value == pytest.approx(whole.value)


@pytest.mark.parametrize(
    "options", [{"mip_rel_gap": 0.5}, {"mip_max_nodes": 1, "presolve": "off"}, {"time_limit": 1e-3}]
)
def test_the_bound_holds_when_the_solver_stops_early(options):
    problem = server_location(5, 20, 4)
    result = problem.solve("sdm-gs-alm", solver_options=options, max_iters=8)
    assert result.bound is None or result.bound <= problem.solve("monolithic").value + 1e-7
    assert result.bound is not None or "time_limit" in options


@pytest.mark.parametrize("kind", ["quadratic", "exponential"])
def test_smooth_convex_objectives(kind):
    x, y, target = cp.Variable(integer=True, bounds=[0, 5], name="x"), cp.Variable(bounds=[0, 3]), cp.Parameter()
    curve, square = (np.square, cp.square) if kind == "quadratic" else (np.cosh, lambda e: (cp.exp(e) + cp.exp(-e)) / 2)
    second = cp.Problem(cp.Minimize(square(x - target) + square(y - 2)), [y <= x / 2])
    result = scp.TwoStage(cp.Problem(cp.Minimize(x / 2)), second, {target: [1, 2, 4]}).solve("sdm-gs-alm")

    def total(x):
        return x / 2 + curve(np.subtract.outer(x, [1, 2, 4])).mean(axis=-1) + curve(np.minimum(x / 2, 2) - 2)

    assert (result["x"], result.value) == (
        total(np.arange(6)).argmin(),
        pytest.approx(total(np.arange(6)).min(), rel=1e-4),
    )
    relaxed = total(np.linspace(0, 5, 50_001)).min()
    assert relaxed * (1 - 1e-3) <= result.bound <= relaxed + 1e-7


def test_two_reductions_an_iteration_and_more_passes_later(monkeypatch):
    calls, total = [], Ranks.total
    monkeypatch.setattr(Ranks, "total", lambda *args, **kwargs: calls.append(1) or total(*args, **kwargs))

    def reductions(**options):
        counts = []
        server_location().solve(
            "sdm-gs-alm", recover=False, max_iters=5, callback=lambda row: counts.append(len(calls)), **options
        )
        return np.diff(counts).tolist()

    assert reductions(passes=1) == [2] * 4
    assert reductions()[:3] == [6, 11, 16]


def test_verdicts():
    x, y, need = cp.Variable(integer=True, bounds=[0, 3]), cp.Variable(integer=True), cp.Parameter()
    block = scp.Block(cp.Minimize(x), [2 * x == need], data={need: [2, 3, 4]})
    for method in ("sdm-gs-alm", "monolithic"):
        result = scp.Separable([block], [block.sum(x) <= 9]).solve(method)
        assert result.status == "infeasible" and result.message.startswith("Copy 1 of block 0")
        assert scp.Separable([scp.Block(cp.Minimize(x))], [x >= 5]).solve(method).status == "infeasible"
    second = cp.Problem(cp.Minimize(y), [2 * y == need, y <= x])
    result = scp.TwoStage(cp.Problem(cp.Minimize(x)), second, {need: [2, 3]}).solve()
    assert result.status == "infeasible" and result.message.startswith("Scenario 1")
    with pytest.raises(scp.ModelError, match="Block 1 is unbounded"):
        scp.Separable([scp.Block(cp.Minimize(x)), scp.Block(cp.Minimize(y), [y >= 0])], [x + y == 4]).solve()
    with pytest.raises(scp.ModelError, match="Scenario 1 is unbounded"):
        scp.TwoStage(cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(need * y), [y >= x]), {need: [1, -1]}).solve()
    with pytest.raises(scp.ModelError, match="linear constraints"):
        scp.Separable([scp.Block(cp.Minimize(x), [cp.norm(cp.hstack([x, y])) <= 2])]).solve()
    with pytest.raises(scp.ModelError, match="method='sdm-gs-alm'"):
        scp.Separable([scp.Block(cp.Minimize(x))]).solve("admm")


@pytest.mark.slow
@needs_data
def test_sslp():
    result = scp.read_smps(DATA / "smps" / "sslp_5_25_50").solve()
    assert (result.status, result.value) == ("converged", pytest.approx(-121.6)) and result.bound <= -121.6 + 1e-7


@pytest.mark.slow
def test_ranks_agree_share_the_load_and_never_hang(tmp_path):
    run = run_script(ROOT / "tests" / "mpi" / "consensus.py", tmp_path, ranks=2, timeout=120)
    assert run.returncode == 0, run.stderr
    seen, other = (pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(2))
    assert min(seen.pop("slow"), other.pop("slow")) >= 2 and seen == other
    assert seen["uneven"] == pytest.approx(server_location().solve("monolithic").value)
    assert seen["sphere"] == ("converged", pytest.approx(49.165253, rel=1e-4))
    assert seen["failing"][0] == "solver_error" and "Scenario 1" in seen["failing"][1] and seen["late"] == "time_limit"
