import cvxpy as cp
import numpy as np
import pytest
from farmer import MEAN_YIELD, farmer
from guigues_problems import stages
from two_stage_support import random_convex

import scpdecomp as scp
from scpdecomp.methods.twostage.geometry import geometry
from scpdecomp.methods.twostage.l_shaped import LShaped
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.scenarios.sweep import sweep


def context_of(problem, monkeypatch):
    contexts, start = [], LShaped.start
    monkeypatch.setattr(LShaped, "start", lambda self, context: contexts.append(context) or start(self, context))
    problem.solve("l-shaped", max_iters=0)
    return contexts[0]


@pytest.mark.parametrize("options", [{}, {"inexact": True}, {"distance": "euclidean"}])
@pytest.mark.parametrize("kind", ["simplex", "ball"])
def test_guigues_problems_reach_the_sample_average_optimum(kind, options):
    first, second, sampler = stages(kind, 5)
    rng, (xi,) = np.random.default_rng(0), second.parameters()
    problem = scp.TwoStage(first, second, {xi: [sampler.draw(rng)[xi] for _ in range(200)]})
    result = problem.solve("mirror-descent", samples=3000, **options)
    optimum = problem.solve("monolithic").value
    assert optimum * (1 - 1e-7) <= result.value <= 1.005 * optimum and result.converged
    assert result.bound <= optimum * (1 + 1e-7)


@pytest.mark.parametrize("kind", ["simplex", "ball", "quadratic", "cone"])
def test_inexact_cuts_stay_under_the_value_function(kind, monkeypatch):
    loose = 0
    for seed in range(4):
        is_papers = kind in ("simplex", "ball")
        problem = scp.TwoStage(*stages(kind, 4, seed)) if is_papers else random_convex(seed, kind)[0]
        context, rng = context_of(problem, monkeypatch), np.random.default_rng(seed)
        cases, start = context.source.draw(0, 0, 3), context.convex_start()
        with np.errstate(all="ignore"):
            prox = geometry(context, "euclidean", start).prox
            points = [
                prox(start * is_papers, size * rng.standard_normal(len(start))) for size in np.logspace(-3, 0.5, 12)
            ]
            exact = [(x, found) for x in points if not (found := sweep(context, cases, x, EXACT, 3)).feasibility_cuts]
            for accuracy, (x, at_x) in zip([0.3, 1e-1, 1e-2, 1e-4] * 3, exact):
                cut = sweep(context, cases, x, accuracy, 3)
                loose += (cut.lower < at_x.value - 1e-5 * abs(at_x.value)).any()
                assert all(
                    (cut.lower + cut.slope @ (u - x) <= own.value + 1e-8 * abs(own.value)).all() for u, own in exact
                )
    assert loose >= (5 if kind != "cone" else 0)


SETS = {
    "box": lambda x: [x >= 0.1, x <= [1, 2, 3]],
    "simplex": lambda x: [x >= 0, 2 * cp.sum(x) == 6],
    "ball": lambda x: [cp.sum_squares(2 * x - 4) <= 9],
    "ellipsoid": lambda x: [cp.norm(cp.multiply([1, 1, 1.1], x - 2)) <= 1],
    "polytope": lambda x: [x >= 0, x @ [1, 2, 3] <= 4],
}


@pytest.mark.parametrize("distance", ["euclidean", "entropy"])
@pytest.mark.parametrize("name", SETS)
def test_prox_steps_agree_with_cvxpy(name, distance, monkeypatch):
    x, u = cp.Variable(3), cp.Variable(3)
    first, second = cp.Problem(cp.Minimize(0), SETS[name](x)), cp.Problem(cp.Minimize(cp.norm1(x)))
    context = context_of(scp.TwoStage(first, second, scp.Scenarios(lambda i: {}, 1)), monkeypatch)
    at, slope, solves, solve = np.array([0.5, 1.0, 1.5]), np.array([2.0, -3.0, 0.5]), [], context.engine.solve
    with np.errstate(all="ignore"):
        prox = geometry(context, distance, at).prox
    monkeypatch.setattr(context.engine, "solve", lambda program: solves.append(1) or solve(program))
    term = cp.sum_squares(u - at) / 2 if distance == "euclidean" else 3 * cp.sum(cp.kl_div(u, at))
    cp.Problem(cp.Minimize(slope @ u + term), SETS[name](u)).solve("CLARABEL")
    np.testing.assert_allclose(prox(at, slope), u.value, atol=2e-4)
    assert (not solves) == (name in ("box", "simplex") or (name, distance) == ("ball", "euclidean"))


def test_the_published_iteration_with_a_constant_step():
    x, c = cp.Variable(3, nonneg=True, name="x"), cp.Parameter(3)
    first, second = cp.Problem(cp.Minimize(0), [cp.sum(x) == 1]), cp.Problem(cp.Minimize(c @ x))
    result = scp.TwoStage(first, second, {c: [[1.0, 2, 4]]}).solve("mirror-descent", samples=10, step_size=0.1)
    iterates = np.exp(-0.1 * np.outer(np.arange(1, 11), [1, 2, 4]))
    np.testing.assert_allclose(result["x"], (iterates / iterates.sum(axis=1, keepdims=True)).mean(axis=0))
    assert result.status == "iteration_limit" and result.bound == pytest.approx(1)


def test_the_value_comes_from_fresh_samples():
    draws = []

    def sampler(yields):
        return scp.Sampler(lambda rng: draws.append(rng.uniform(0.8, 1.2)) or {yields: MEAN_YIELD * draws[-1]})

    problem, _ = farmer(sampler)
    result = problem.solve("mirror-descent", samples=2000)
    assert result.converged and result.bound is None and len(set(draws)) == 2000 + 500 + 100
    truth = farmer(lambda yields: {yields: np.outer(np.linspace(0.801, 1.199, 200), MEAN_YIELD)})[0]
    assert result.interval[0] < truth.evaluate(result).value < min(result.interval[1], 0.995 * truth.solve().value)


def test_infeasible_recourse_names_the_method_for_it():
    result = random_convex(1, "linear")[0].solve("mirror-descent")
    assert result.status == "solver_error" and "l-shaped" in result.message


def test_the_entropy_distance_resumes_exactly_off_a_simplex(tmp_path):
    def solve(**options):
        stock, missing, demand = cp.Variable(2, bounds=[0, 9]), cp.Variable(2, nonneg=True), cp.Parameter(2)
        second = cp.Problem(cp.Minimize(cp.sum_squares(missing)), [stock + missing >= demand])
        problem = scp.TwoStage(cp.Problem(cp.Minimize(cp.sum(stock))), second, {demand: [[2, 5], [4, 1], [3, 6]]})
        return problem.solve("mirror-descent", distance="entropy", samples=50, batch=4, **options)

    unbroken = solve()
    assert solve(checkpoint=tmp_path / "run", max_iters=3).iterations == 3
    assert solve(checkpoint=tmp_path / "run").value == unbroken.value
    assert unbroken.history[-1].details["samples"] == 50
