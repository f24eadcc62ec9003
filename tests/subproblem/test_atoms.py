"""Every CVXPY atom and constraint, with each of its settings, against CVXPY's own solve and evaluation."""

import inspect
import warnings
import zlib
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from atom_table import CASES, CONVEX_ONLY, refused

import scpdecomp as scp
from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.leaves import walk

pytestmark = pytest.mark.filterwarnings("ignore")
ACCURATE = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
# It keeps the concave sides bounded, and lies inside the domain of every elementwise atom.
BOX = (0.4, 2.0)


def cases(chosen):
    return pytest.mark.parametrize("case", chosen, ids=[case.label for case in chosen])


def variable(case):
    return cp.Variable(case.shape, symmetric=case.definite)


with warnings.catch_warnings(action="ignore"):
    EXPRESSIONS = {case.label: case.build(variable(case)) for case in CASES}


def draw(case, rng):
    """Return a point inside the domain of the case's atom."""
    point = rng.uniform(0.6, 1.8, case.shape)
    return (point + point.mT) / 8 + np.eye(case.shape[-1]) if case.definite else point


def generator(label):
    return np.random.default_rng(zlib.crc32(label.encode()))


def value_at(expr, X, point):
    X.value = point
    return np.reshape(expr.value, expr.shape)


def assert_same_answer(problem, reference):
    """The two problems may share their variables and constraints."""
    for variable in reference.variables():
        variable.value = None
    reference.solve(**ACCURATE)
    assert reference.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    points = [variable.value for variable in reference.variables()]
    duals = [[dual.value for dual in constraint.dual_variables] for constraint in reference.constraints]
    result = problem.solve()
    assert result.converged, result
    assert result.value == pytest.approx(reference.solution.opt_val, rel=1e-6, abs=1e-6)
    for variable, point in zip(reference.variables(), points):
        np.testing.assert_allclose(variable.value, point, atol=1e-3)
    for constraint, expected in zip(problem.constraints, duals):
        for dual, theirs in zip(constraint.dual_variables, expected):
            assert np.shape(dual.value) == dual.shape
            # CVXPY's own values have a spare axis of length one for some cones.
            assert np.squeeze(theirs).shape == np.squeeze(dual.value).shape
            np.testing.assert_allclose(np.squeeze(dual.value), np.squeeze(theirs), rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@cases([case for case in CASES if EXPRESSIONS[case.label].is_dcp()])
def test_convex_problem(case):
    rng, X = generator(case.label), variable(case)
    atom = case.build(X)
    sign = 1 if atom.is_convex() else -1
    weights = sign * rng.uniform(0.5, 2, atom.shape)
    # The target is the point with the larger value, so that the constraint binds.
    points = [draw(case, rng), draw(case, rng)]
    inside, target = sorted(points, key=lambda point: np.sum(weights * value_at(atom, X, point)))
    level = weights * value_at(atom, X, inside) + rng.uniform(0.01, 0.03, atom.shape)

    def parts(expr):
        weighted = cp.multiply(weights, expr)
        return cp.Minimize(cp.sum_squares(X - target) + 0.01 * cp.sum(weighted)), [weighted <= level]

    theirs = atom if case.reference is None else case.reference(X)
    assert_same_answer(scp.Problem(*parts(atom)), cp.Problem(*parts(theirs)))


@pytest.mark.slow
@cases([case for case in CASES if case.atom not in CONVEX_ONLY])
def test_nonconvex_side(case):
    """The value is CVXPY's at the point, and no small step lowers it, so the derivative was right too."""
    rng, X = generator(case.label), variable(case)
    atom = case.build(X)
    sign = -1 if atom.is_convex() else 1
    weights = 0.05 * sign * rng.uniform(0.5, 2, atom.shape)
    X.value = target = draw(case, rng)
    # An affine atom is approximated only if it is marked. Of the others, half are marked by hand.
    marked = scp.linearize(atom) if atom.is_affine() or rng.random() < 0.5 else atom
    cost = 2 * cp.sum_squares(X - target) + cp.sum(cp.multiply(weights, marked))
    low, high = (-np.inf, np.inf) if case.definite else BOX
    result = scp.Problem(cp.Minimize(cost), [] if case.definite else [low <= X, high >= X]).solve()
    assert result.converged, result
    assert result.value == pytest.approx(cost.value, abs=1e-9)
    point, step = X.value, 3e-3 * (draw(case, rng) - draw(case, rng))
    for nearby in (point + step, point - step):
        assert value_at(cost, X, np.clip(nearby, low, high)) >= result.value - 1e-6


@cases([case for case in CASES if case.atom in CONVEX_ONLY])
def test_atoms_without_a_derivative_cannot_be_linearized(case):
    X = variable(case)
    X.value = draw(case, generator(case.label))
    with pytest.raises(scp.ModelError, match="cannot differentiate"):
        scp.Problem(cp.Minimize(cp.sum(scp.linearize(case.build(X))))).solve()


@pytest.mark.parametrize("mark", [cp.sum, scp.linearize])
def test_refused_atoms(mark):
    for expr in refused().values():
        with pytest.raises(scp.ModelError):
            scp.Problem(cp.Minimize(cp.sum(mark(expr)))).solve()


def subclasses(kind):
    """Return CVXPY's subclasses of a class, at any depth."""
    below = {other for child in kind.__subclasses__() for other in (child, *subclasses(child))}
    return {other for other in below if other.__module__.startswith("cvxpy.")}


def test_every_atom_is_swept_or_refused():
    expressions = [*EXPRESSIONS.values(), *refused().values()]
    atoms = [expr for expr in expressions if isinstance(expr, cp.atoms.atom.Atom)]
    seen = {kind for node in walk(atoms) for kind in type(node).__mro__}
    missing = {kind.__name__ for kind in subclasses(cp.atoms.atom.Atom) - seen}
    assert missing == {"SymbolicQuadForm"}  # Only CVXPY's compiler makes these.
    exported = {name for name, item in vars(cp.atoms).items() if inspect.isfunction(item)} | set(cp.nlp.__all__)
    assert exported <= {case.atom for case in CASES} | set(refused())


def test_every_setting_is_swept():
    for name in {case.atom for case in CASES} & set(vars(cp)):
        labels = " ".join(case.label for case in CASES if case.atom == name)
        for setting in {"axis", "keepdims", "order"} & set(inspect.signature(getattr(cp, name)).parameters):
            assert f"{setting}=" in labels, (name, setting)


def test_a_copy_keeps_every_setting():
    for node in walk(list(EXPRESSIONS.values())):
        if node.args:
            copy = copy_with(node, node.args)
            assert type(copy) is type(node)
            settings = {name for name in vars(node) if name not in ("id", "args") and not name.endswith("__cache__")}
            for name in (name for name in settings if not name.startswith("_lazy")):
                assert repr(vars(copy)[name]) == repr(vars(node)[name]), (node, name)


def constraint_table():
    """Return, for each label, the shapes of the arguments and the function from them to a constraint."""
    weights = np.array([[0.2, 0.5], [0.3, 0.1], [0.5, 0.4]])
    table = {}
    for shape in ((), (1,), (3,), (3, 2), (2, 3, 2)):
        table[f"Equality-{shape}"] = [shape] * 2, lambda a, b: a == 2 * b
        table[f"Inequality-{shape}"] = [shape] * 2, lambda a, b: a <= 2 * b
        for kind in (cp.Zero, cp.NonNeg, cp.constraints.NonPos):
            table[f"{kind.__name__}-{shape}"] = [shape], kind
    table["Inequality-broadcast"] = [(3, 1), (1, 2)], lambda a, b: a <= b
    for shape in ((), (1,), (3,), (3, 2)):
        table[f"ExpCone-{shape}"] = [shape] * 3, cp.ExpCone
        table[f"PowCone3D-{shape}"] = [shape] * 3, lambda *args: cp.PowCone3D(*args, 0.3)
    table["PowCone3D-vector-of-exponents"] = [(3,)] * 3, lambda *args: cp.PowCone3D(*args, weights[:, 0])
    table["PowCone3D-matrix-of-exponents"] = [(3, 2)] * 3, lambda *args: cp.PowCone3D(*args, weights)
    for shapes in ([(), ()], [(), (3,)], [(1,), (3, 1)], [(2,), (3, 2)], [(3,), (3, 3)]):
        table[f"SOC-axis=0-{shapes}"] = shapes, cp.SOC
    for shapes in ([(), (1, 3)], [(3,), (3, 2)], [(3,), (3, 3)], [(3,), (3, 1)]):
        table[f"SOC-axis=1-{shapes}"] = shapes, lambda t, X: cp.SOC(t, X, axis=1)
    for alpha, axis in ((weights[:, 0], 0), (weights, 0), (weights.T, 1), (weights[:, :1], 0), (weights.T[:1], 1)):
        shapes = [alpha.shape, alpha.sum(axis=axis).shape]
        table[f"PowConeND-axis={axis}-{alpha.shape}"] = shapes, partial(cp.PowConeND, alpha=alpha, axis=axis)
    for shape in ((1, 1), (3, 3), (2, 3, 3)):
        table[f"PSD-{shape}"] = [shape], cp.PSD
    return table


CONSTRAINTS = constraint_table()


@pytest.mark.parametrize("label", CONSTRAINTS)
def test_constraint(label):
    """Project a point onto the constraint, which makes the duals unique."""
    shapes, build = CONSTRAINTS[label]
    rng, args = generator(label), [cp.Variable(shape) for shape in shapes]
    objective = cp.Minimize(sum(cp.sum_squares(arg - rng.standard_normal(arg.shape)) for arg in args))
    reference = cp.Problem(objective, [build(*args)])
    assert_same_answer(scp.Problem(objective, [build(*args)]), reference)
    assert_same_answer(scp.Problem(objective, [build(*map(scp.linearize, args))]), reference)


def test_duals_of_a_table_of_matrices():
    """CVXPY permutes these, so the reference is the stationarity condition."""
    X, target = cp.Variable((2, 3, 2, 2)), generator("table").standard_normal((2, 3, 2, 2))
    definite = X >> 0
    assert scp.Problem(cp.Minimize(cp.sum_squares(X - target)), [definite]).solve().converged
    np.testing.assert_allclose(definite.dual_value, 2 * (X.value - target), atol=1e-6)


def test_every_constraint_is_swept_or_refused():
    x, S = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    unsupported = [
        cp.FiniteSet(x, [1, 2]),
        cp.SOC(np.ones(4), cp.Variable((2, 2, 2))),
        cp.RelEntrConeQuad(*x, 3, 3),
        cp.OpRelEntrConeQuad(S, S, S, 3, 3),
        cp.constraints.PowCone3DApprox(*x, 0.3),
        cp.constraints.psd.SvecPSD(x, 2),
    ]
    for constraint in unsupported:
        with pytest.raises(scp.ModelError, match="not supported"):
            scp.Problem(cp.Minimize(cp.sum(x)), [constraint]).solve()
    named = {label.split("-")[0] for label in CONSTRAINTS} | {type(item).__name__ for item in unsupported}
    assert named == {kind.__name__ for kind in subclasses(cp.Constraint) if not inspect.isabstract(kind)}
