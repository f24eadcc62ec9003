"""Stating separable problems: blocks, coupling, results, verdicts and errors."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from separable_support import METHODS

import scpdecomp as scp

TARGETS = np.array([[1.0, 2.0], [3.0, -1.0], [0.0, 5.0]])


def template(**options):
    x, target = cp.Variable(2, name="x"), cp.Parameter(2, name="target")
    return scp.Block(cp.Minimize(cp.sum_squares(x - target)), data={target: TARGETS}, **options), x, target


@pytest.mark.parametrize("method", METHODS)
def test_copies_duals_and_a_second_solve(method):
    (block, x, _), total = template(), cp.Parameter(2)
    problem = scp.Separable([block], [block.sum(x) == total])
    for total.value in (np.zeros(2), np.array([7.0, 3.0])):
        result, shift = problem.solve(method, tol=1e-6), (TARGETS.sum(axis=0) - total.value) / 3
        np.testing.assert_allclose(result[x], TARGETS - shift, atol=1e-4)
        np.testing.assert_allclose(problem.coupling[0].dual_value, 2 * shift, atol=1e-3)
    assert (result.method, result.compilations) == (method, 1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result))["x"], result[x])


@pytest.mark.parametrize("method", ["path-newton", "excessive-gap", "scp", "monolithic"])
def test_shared_variables(method):
    x, z, target = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    copies = scp.Block(cp.Minimize(cp.sum_squares(x - target)), [x <= z], data={target: TARGETS}, shared=[z])
    result = scp.Separable([scp.Block(cp.Minimize(cp.sum(z))), copies], [z[1] <= 4]).solve(method, tol=1e-5)
    assert result.converged
    np.testing.assert_allclose(z.value, [2.5, 4], atol=1e-2)
    np.testing.assert_allclose(result[x], np.minimum(TARGETS, [2.5, 4]), atol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_loaded_data_and_a_product_of_parameters(method):
    x, target, weight = cp.Variable(), cp.Parameter(), cp.Parameter()
    data = scp.Scenarios(lambda i: {target: float(i), weight: i + 1.0}, 3)
    block = scp.Block(cp.Maximize(-cp.square(x - target)), data=data)
    result = scp.Separable(block, [block.sum(weight * (x - target)) >= 14]).solve(method, tol=1e-6)
    np.testing.assert_allclose(result[x], [1, 3, 5], atol=1e-3)
    assert result.value == pytest.approx(-14, rel=1e-5)
    assert result.bound >= -14 - 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_no_coupling(method):
    block, x, _ = template()
    np.testing.assert_allclose(scp.Separable(block).solve(method)[x], TARGETS, atol=1e-2)


@pytest.mark.parametrize("method", [*METHODS, "scp"])
def test_infeasible_coupling(method):
    x, y = cp.Variable(2, bounds=[0, 1]), cp.Variable(2)
    blocks = [scp.Block(cp.Minimize(cp.sum(x))), scp.Block(cp.Minimize(y[0]), [cp.norm(y) <= 1])]
    result = scp.Separable(blocks, [x[0] == y[0], x[1] + y[1] >= 2.1]).solve(method)
    assert result.status == "infeasible"
    assert method == "monolithic" or "coupling constraint 1" in result.message


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("size", [cp.abs, cp.exp])
def test_an_infeasible_block_is_named(method, size):
    x, limit = cp.Variable(), cp.Parameter()
    block = scp.Block(cp.Minimize(x), [size(x) <= limit, x >= 0], data={limit: [2, 3, -1, 2]})
    result = scp.Separable([template()[0], block], [block.sum(x) <= 1]).solve(method)
    assert result.status == "infeasible"
    assert result.message.startswith("Copy 2 of block 1")


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("coupled", [False, True])
def test_an_unbounded_block_is_named(method, coupled):
    (block, x, _), y = template(), cp.Variable(2, nonneg=True)
    coupling = [block.sum(x[0]) + y[0] >= 1] if coupled else [block.sum(x[0]) + y[1] == 1]
    result = scp.Separable([block, scp.Block(cp.Minimize(-y[0]), [y[1] <= 1])], coupling).solve(method)
    assert result.status == "unbounded"
    assert result.message.startswith("Block 1")


def test_callback_and_limits():
    block, x, _ = template()
    problem, seen = scp.Separable(block, [block.sum(x) == 0]), []
    result = problem.solve("excessive-gap", callback=lambda row: seen.append(row[x]) or len(seen) == 2)
    assert (result.status, np.shape(seen)) == ("stopped", (2, 3, 2))
    assert problem.solve("excessive-gap", time_limit=0).status == "time_limit"


def test_bad_input():
    (block, x, target), (other, y, _), stray = template(), template(), cp.Variable(name="stray")
    for build, message in [
        (lambda: scp.Separable(block, [block.sum(x) == 0, cp.norm(block.sum(x)) <= 1]), "constraint 1.*not affine"),
        (lambda: block.sum(cp.square(x)), "not affine"),
        (lambda: scp.Separable(block, [block.sum(x) == stray]), "stray, which is a variable of no block"),
        (lambda: scp.Separable(block, [x == 0]), r"uses x.*block\.sum"),
        (lambda: scp.Separable(block, [other.sum(y) == 0]), "not among"),
        (lambda: block.sum(y), "not in this block"),
        (lambda: scp.Separable(block, [block.sum(x) == target]).solve(), "target of the coupling has no value"),
        (lambda: scp.Separable([block, scp.Block(cp.Maximize(stray))]), "minimise and others maximise"),
        (lambda: scp.Separable([block, cp.Minimize(stray)]), "Block 1"),
        (lambda: template(shared=[stray]), "stray is in shared"),
        (lambda: scp.Problem(cp.Minimize(cp.sum(block.sum(x)))).solve(), "belongs in the coupling"),
        (lambda: scp.Separable(block).solve("path-newtn"), "path-newton"),
        (lambda: scp.Separable(block).solve("path-newton", variant="fast"), "path-gradient"),
        (lambda: scp.Separable(block).solve("excessive-gap", variant="two-duals"), "two-dual"),
    ]:
        with pytest.raises(scp.ModelError, match=message):
            build()
