"""`published=True`: ADMM as Sun and Sun print it, and SDM-GS-ALM as Boland et al. do."""

import cvxpy as cp
import numpy as np
import pytest
from server_location import server_location

import scpdecomp as scp
from scpdecomp.runtime.ranks import Ranks

CURVATURES = np.array([2.0, 6.0])
TARGETS = np.array([1.0, -1.0])


def two_parabolas():
    """The sum of ``curvature * (x - target)^2 / 2`` is least at -0.5, where it is 3."""
    x = cp.Variable(name="x")
    costs = [curvature / 2 * (x - target) ** 2 for curvature, target in zip(CURVATURES, TARGETS)]
    return scp.Separable([scp.Block(cp.Minimize(cost)) for cost in costs])


def circles_with_a_budget():
    x = cp.Variable(2, value=[1.0, 1.0])
    y = cp.Variable(2, value=[1.0, 1.0])
    blocks = [scp.Block(cp.Minimize(-cp.sum(v)), [cp.sum_squares(v) == 2]) for v in (x, y)]
    return scp.Separable(blocks, [x[0] + y[0] <= 1])


def column(result, name):
    return np.array([row[name] for row in result.history if name in row.details])


def penalty_factors(result):
    penalties = column(result, "penalty")
    return penalties[1:] / penalties[:-1]


def test_admm_solves_nonconvex_blocks_and_only_outer_iterations_raise_its_penalty():
    result = circles_with_a_budget().solve("admm", published=True)
    assert result.status == "converged"
    assert result.value == pytest.approx(-1 - 2 * np.sqrt(1.75), rel=1e-4)

    factors = penalty_factors(result)
    is_outer = np.diff(column(result, "outer")) > 0
    assert set(factors[~is_outer]) == {1.0}
    assert set(factors[is_outer].round(12)) == {1.0, 1.5}


def test_only_the_default_admm_halves_its_penalty():
    def factors(published):
        x = cp.Variable(value=0.3)
        concave = scp.Block(cp.Minimize(-5 * x**2), [x**2 <= 1])
        convex = scp.Block(cp.Minimize(6 * (x - 0.05) ** 2))
        return penalty_factors(scp.Separable([concave, convex]).solve("admm", published=published, max_iters=250))

    assert factors(published=False).min() == 0.5
    assert factors(published=True).min() == 1.0


def test_admm_takes_the_iterates_of_algorithms_1_and_2():
    """The run says when an inner level ends. All else is computed here, from the paper."""
    first_copies = []
    result = two_parabolas().solve("admm", published=True, callback=lambda row: first_copies.append(float(row["x"])))
    assert result.status == "converged"
    assert result.value == pytest.approx(3.0, rel=1e-4)
    ends_inner_level = np.diff(column(result, "outer")) > 0
    assert ends_inner_level.sum() > 5

    # The first iterate reveals the first penalty in the user's units.
    beta = CURVATURES[0] * (TARGETS[0] / first_copies[0] - 1) / 2
    xbar = 0.0
    z = np.zeros(2)
    y = np.zeros(2)
    lam = np.zeros(2)
    last_norm = np.inf
    for first_copy, is_last in zip(first_copies, ends_inner_level):
        rho = 2 * beta
        x = (CURVATURES * TARGETS - y + rho * (xbar - z)) / (CURVATURES + rho)
        xbar = np.mean(x + z + y / rho)
        z = -(lam + y + rho * (x - xbar)) / (beta + rho)
        y = y + rho * (x - xbar + z)
        assert first_copy == pytest.approx(x[0], abs=1e-7)
        if is_last:
            lam = lam + beta * z
            if np.linalg.norm(z) > 0.75 * last_norm:
                beta *= 1.5
            last_norm = np.linalg.norm(z)
            z = -(lam + y) / beta


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("admm", {"published": True, "variant": "plain"}, "variant='plain'"),
        ("admm", {"published": True, "order": "sequential"}, "order='sequential'"),
        ("admm", {"published": "yes"}, "published"),
        ("sdm-gs-alm", {"published": "yes"}, "published"),
    ],
)
def test_options_that_are_refused(method, options, words):
    with pytest.raises(scp.ModelError, match=words):
        two_parabolas().solve(method, **options)


def test_sdm_gs_alm_finds_the_optimum_and_changes_its_penalty_by_line_17():
    problem = server_location()
    result = problem.solve("sdm-gs-alm", published=True)
    optimum = problem.solve("monolithic").value
    assert result.status == "converged"
    assert result.value == pytest.approx(optimum)
    assert result.bound <= optimum + 1e-7

    factors = penalty_factors(result)
    assert factors[0] == 1.0  # Lines 3 to 5 leave rho alone.
    largest_change = np.maximum(factors, 1 / factors).max()
    assert 2 < largest_change <= 10 * (1 + 1e-12)


def test_sdm_gs_alm_keeps_its_number_of_passes(monkeypatch):
    reductions = []
    counts = []
    total = Ranks.total

    def counted(*args, **kwargs):
        reductions.append(1)
        return total(*args, **kwargs)

    monkeypatch.setattr(Ranks, "total", counted)
    server_location().solve(
        "sdm-gs-alm", published=True, recover=False, max_iters=4, callback=lambda row: counts.append(len(reductions))
    )
    assert np.diff(counts).tolist() == [5 + 1] * 3
