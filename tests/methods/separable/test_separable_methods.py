"""The decomposition methods: their answers beside CVXPY's, and what is peculiar to each."""

import cvxpy as cp
import numpy as np
import pytest
import separable_problems as examples
from separable_support import VARIANTS, random_problem

import scpdecomp as scp
from scpdecomp.methods.separable import excessive_gap, path_gradient
from scpdecomp.solvers.batched import chunks

RUNS = [("path-newton", {"inexact": inexact}) for inexact in (True, False)]
RUNS += [("excessive-gap", {"variant": variant}) for variant in VARIANTS]
RUNS += [("excessive-gap", {"variant": variant, "inexact": True}) for variant in VARIANTS[:2]]
RUNS += [("path-gradient", {"variant": variant}) for variant in ("switching", "fast", "gradient")]
RUNS += [("monolithic", {}), ("scp", {})]
NAMES = ["-".join([method, *map(str, options.values())]) for method, options in RUNS]


def agrees(result, whole, tol):
    best, sign = whole.solve(solver=cp.CLARABEL), 1 if isinstance(whole.objective, cp.Minimize) else -1
    assert result.converged, result.message
    assert result.value == pytest.approx(best, rel=tol, abs=1e-7)
    assert result.violation <= tol
    assert result.bound is None or sign * (result.bound - best) <= 1e-7 * max(1, abs(best))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), RUNS, ids=NAMES)
@pytest.mark.parametrize("name", examples.CONVEX)
def test_examples(name, method, options):
    problem, whole = examples.CONVEX[name]()
    agrees(problem.solve(method, **options), whole(), 1e-6 if method in ("path-newton", "monolithic") else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["path-newton", "excessive-gap", "path-gradient"])
def test_random_problems_and_their_bounds(method, seed):
    problem, whole = random_problem(seed)
    early, result = problem.solve(method, max_iters=3), problem.solve(method)
    duals = [constraint.dual_value for constraint in problem.coupling]
    agrees(result, whole, 1e-6 if method == "path-newton" else 1e-3)
    assert max(early.bound, result.bound) <= whole.value + 1e-7
    for dual, constraint in zip(duals, problem.coupling):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-3 if method == "path-newton" else 5e-2)


def states(monkeypatch, method, problem, name, **options):
    seen, step = [], method.step

    def spy(self, context, state):
        new, report = step(self, context, state)
        seen.append((context, new))
        return new, report

    monkeypatch.setattr(method, "step", spy)
    problem.solve(name, **options)
    return seen


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("variant", [*VARIANTS, "strongly-convex"])
def test_the_excessive_gap_inequality_holds_at_every_iteration(variant, seed, monkeypatch):
    problem, strong = random_problem(seed, variant == "strongly-convex")[0], variant == "strongly-convex"
    options = {"variant": variant, "max_iters": 40, "restarts": seed > 0}
    for context, state in states(monkeypatch, excessive_gap.ExcessiveGap, problem, "excessive-gap", **options):
        (metric, centre, y_centre, *_), pair, share = state.round, state.pair, context.share
        residual = share.A @ pair.x - context.b
        y = context.project(y_centre + metric.rows * residual / pair.beta2)
        f = share.value(pair.x) + y @ residual - pair.beta2 * ((y - y_centre) ** 2 / metric.rows).sum() / 2
        g = share.least(share.prices(pair.y), pair.beta1 * metric.columns * (not strong), centre)[1]
        shift = pair.shift if variant in ("two-dual", "switching-1") else 0.0
        assert f <= g - pair.y @ context.b + pair.beta1 * shift + 1e-6


def test_published_rates():
    def smoothing(variant):
        result = random_problem(0, True)[0].solve(
            "excessive-gap", variant=variant, restarts=False, max_iters=30, tol=1e-9
        )
        return np.array([[row["beta1"], row["beta2"]] for row in result.history]).T

    k = np.arange(1, 31)
    for beta in smoothing("two-primal"):  # The step sizes are 1 / (k + 2).
        np.testing.assert_allclose(beta / beta[0], 2 / (k + 1))
    assert (smoothing("strongly-convex")[1] <= 4 / (k + 2) ** 2).all()  # Theorem 7.6.1
    first, second = np.diff(smoothing("switching-2"))
    assert not first[::2].any()
    assert not second[1::2].any()


def test_strong_convexity_is_used_or_asked_for():
    problem, whole = examples.logarithmic()
    agrees(problem.solve("excessive-gap", variant="strongly-convex"), whole(), 1e-3)
    with pytest.raises(scp.ModelError, match=r"Copy 0 of block 0 .* strongly convex"):
        examples.quadratic()[0].solve("excessive-gap", variant="strongly-convex")


def test_inexact_solves_ask_less_of_the_solver(monkeypatch):
    asked, solve = [], chunks.Chunks.solve
    monkeypatch.setattr(chunks.Chunks, "solve", lambda *own: asked.append(own[5]) or solve(*own))
    examples.quadratic()[0].solve("excessive-gap", max_iters=20)
    assert set(asked) == {1e-9}
    examples.quadratic()[0].solve("excessive-gap", max_iters=20, inexact=True)
    assert max(asked) >= 1e-6


def test_closed_forms_need_no_solver(monkeypatch):
    monkeypatch.setattr(chunks.Chunks, "solve", None)
    assert examples.resource_allocation(2000)[0].solve("excessive-gap").value == pytest.approx(3000, rel=1e-3)
    rng, x = np.random.default_rng(0), cp.Variable()
    weight, kink, pull = cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter()
    cost = weight * cp.abs(x - kink) + cp.square(x - pull) + cp.maximum(x, 2 * x - 1, -3 * x)
    data = {weight: rng.random(30) * (rng.random(30) < 0.7), kink: rng.normal(size=30), pull: 3 * rng.normal(size=30)}
    block = scp.Block(cp.Minimize(cost), [cp.abs(x - pull) <= 2], data=data)
    result = scp.Separable(block, [block.sum(x) == 5]).solve("excessive-gap", tol=1e-7)
    X = cp.Variable(30)
    total = data[weight] @ cp.abs(X - data[kink]) + cp.sum((X - data[pull]) ** 2 + cp.maximum(X, 2 * X - 1, -3 * X))
    agrees(result, cp.Problem(cp.Minimize(total), [cp.abs(X - data[pull]) <= 2, cp.sum(X) == 5]), 1e-6)
    np.testing.assert_allclose(result[x], X.value, atol=1e-3)


@pytest.mark.parametrize(("inexact", "radius"), [(True, 0.089009), (False, 0.095492)])
def test_short_steps_stay_near_the_path(inexact, radius):
    problem, whole = examples.spectrum(2, 2)
    result = problem.solve("path-newton", step_rule="short", inexact=inexact, tol=1e-4)
    agrees(result, whole(), 1e-4)
    t, decrement = np.array([[row["t"], row["decrement"]] for row in result.history]).T
    following = np.flatnonzero(t < t[0])[1:]
    assert np.ptp(t[following] / t[following - 1]) < 1e-12
    assert decrement[following].max() <= 2.5 * radius


def test_long_steps_and_inexact_blocks_save_work():
    exact, inexact = (examples.routing(100, 15, 4)[0].solve("path-newton", inexact=flag) for flag in (False, True))
    assert exact.converged
    assert inexact.converged
    assert inexact.iterations <= 60
    assert sum(row["block_steps"] for row in inexact.history) <= 0.8 * sum(row["block_steps"] for row in exact.history)


def test_gradient_steps_raise_the_smoothed_dual(monkeypatch):
    options = {"variant": "gradient", "max_iters": 60}
    seen = states(monkeypatch, path_gradient.PathGradient, random_problem(1)[0], "path-gradient", **options)
    positions = [state.position for _, state in seen]
    for old, new in zip(positions, positions[1:]):
        assert new.t < old.t or new is old
        if new.t > old.t / 2:  # Lemma 8.2.4
            assert new.dual >= old.dual - (old.t - new.t) * new.barrier - 1e-3 * old.t


def test_two_level_scp_on_the_nonconvex_example():
    result = examples.nonconvex()[0].solve()
    assert (result.method, result.status, result.bound) == ("scp", "converged", None)
    assert result.value <= 1.01 * examples.nonconvex()[0].solve("monolithic").value
    assert len({row["beta"] for row in result.history}) > 3


def test_nonconvex_constraints():
    x, radius = cp.Variable(2, value=[0.5, 0.4]), cp.Parameter(nonneg=True)
    block = scp.Block(cp.Maximize(x[1]), [cp.sum_squares(x) == radius], data={radius: [1.0, 4.0, 9.0]})
    problem = scp.Separable(block, [block.sum(x[0]) == 3.6])
    result = problem.solve()
    assert result.converged
    np.testing.assert_allclose(result[x], np.outer([1, 2, 3], [0.6, 0.8]), atol=1e-2)
    assert result.dual(problem.coupling[0]) == pytest.approx(-0.75, abs=1e-2)
    with pytest.raises(scp.ModelError, match=r"Block 0 is not convex.*'scp'"):
        problem.solve("path-newton")


def test_an_unfinished_nonconvex_run_claims_no_bound():
    result = examples.nonconvex()[0].solve(max_iters=3)
    assert (result.status, result.bound) == ("iteration_limit", None)
