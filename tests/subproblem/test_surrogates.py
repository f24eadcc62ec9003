"""Every overestimate is tight at its point and valid elsewhere.

Each case bounds an expression by t. Minimising t in the subproblem, with the other variables held at a
trial point, gives the overestimate's value there.
"""

import cvxpy as cp
import numpy as np
import pytest

import scpdecomp as scp
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Subproblem
from scpdecomp.subproblem.surrogates.selection import select

rng = np.random.default_rng(1)
t, s, x, y = cp.Variable(), cp.Variable(), cp.Variable(3), cp.Variable(3)
P, F, X = cp.Variable((3, 3), symmetric=True), cp.Variable((1, 2)), cp.Variable((3, 3))
A, B, C, L = (rng.standard_normal(shape) for shape in ((3, 3), (3, 1), (2, 3), (3, 3)))
Bp, gain = cp.Parameter((3, 1), value=B), cp.Parameter(value=-1.5)
closed, Q = A + B @ F @ C, P + 8 * np.eye(3)

CASES = {
    "lyapunov": closed.T @ P + P @ closed,
    "expanded": P @ A + A.T @ P + P @ Bp @ F @ C + (P @ Bp @ F @ C).T,
    "decay": closed.T @ P + P @ closed + 2 * s * P,
    "sandwiched": L @ scp.bilinear(X, P) @ A / 3 * gain,
    "bordered": cp.bmat([[-P, scp.bilinear(closed.T, P)], [scp.bilinear(P, closed), -P]]),
    "gram": X.T @ X - closed @ closed.T,
    "vectors": cp.outer(X @ x, np.ones(3)) + cp.outer(A[0], y @ X) + (x @ y) * A,
    "rearranged": cp.diag(cp.multiply(x, y)) + cp.multiply(A, X @ P) + cp.kron(np.ones((3, 1)), (P @ X)[:1]),
    "inverse, convex side": L @ scp.inverse(Q) @ L.T,
    "inverse, concave side": -30 * scp.inverse(Q),
    "inverse, both sides": 30 * L @ scp.inverse(Q) + X @ P,
    "scalar products": s * x[0] - x @ A @ y + np.array([1, -2, 3]) @ cp.multiply(x, y),
    "lipschitz": scp.overestimate(cp.sum(cp.nlp.sin(2 * x)), 4) - scp.overestimate(cp.nlp.cos(s), 1),
    "concave": cp.norm(x) - cp.norm(x - y) - cp.sum_squares(X) - cp.max(y),
    "odd power": s**3 - s**2,
}


class Hold:
    def declare(self, model, layout):
        from scpdecomp.solvers.conic import Cone

        self.rows = layout.add_cones([Cone("zero", model.n - 1)])
        layout.add_entries(self.rows, np.arange(1, model.n))

    def fill(self, model, point, setting, q, b, cost):
        b[self.rows] = (setting - point.x)[1:]
        return np.ones(len(self.rows))


def build(name, split):
    expr = CASES[name]
    constraint = (expr + expr.T) / 2 << t * np.eye(expr.shape[0]) if expr.ndim else expr <= t
    compiled = scp.Problem(cp.Minimize(t), [constraint])._compiled
    model = compiled.bind(compiled.leaves.parameter_values())
    surrogates = select(model, split, scalar_products=True).surrogates
    subproblem = Subproblem(model, [Hold(), *surrogates])

    def estimate(centre, trial, weights):
        settings = [trial, *weights]
        step = subproblem.solve(model.point(centre), settings, Solver(None, {}), 1e-9, scale=np.ones(model.n))
        return step.x[0], step

    def truth(trial):
        with compiled.leaves.x.assigned(trial):
            return np.linalg.eigvalsh((expr.value + expr.value.T) / 2)[-1] if expr.ndim else expr.value

    return model, surrogates, estimate, truth


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_tight_at_the_point_and_valid_elsewhere(name, split):
    model, surrogates, estimate, truth = build(name, split)
    assert all(site.boundable for site in model.sites)
    draw, weights = np.random.default_rng(2), [surrogate.published_weights() for surrogate in surrogates]
    for _ in range(4):
        centre, direction = draw.standard_normal((2, model.n))
        assert estimate(centre, centre, weights)[0] == pytest.approx(truth(centre), abs=1e-5)
        # Tight to first order: the excess is of the order of the squared step.
        assert estimate(centre, centre + 1e-3 * direction, weights)[0] <= truth(centre + 1e-3 * direction) + 5e-4
        value, step = estimate(centre, centre + direction, weights)
        assert value >= truth(centre + direction) - 1e-5
        weights = [surrogate.adapt(own, direction, step.z) for surrogate, own in zip(surrogates, weights)]


def test_an_inverse_is_exact_on_the_convex_side():
    model, surrogates, estimate, truth = build("inverse, convex side", True)
    centre, trial = np.random.default_rng(3).standard_normal((2, model.n))
    assert estimate(centre, trial, [None] * len(surrogates))[0] == pytest.approx(truth(trial), abs=1e-6)


@pytest.mark.parametrize("name", ["lyapunov", "expanded"])
def test_the_border_has_the_size_of_the_control(name):
    for split, rows in ((True, 1), (False, 2)):
        model, surrogates, _, _ = build(name, split)
        assert [cone.size for cone in Subproblem(model, surrogates).cones.cones] == [3 + rows]


@pytest.mark.parametrize("split", [False, True])
def test_fixed_weights_give_the_published_formulas(split):
    Y, Z = cp.Variable((2, 3)), cp.Variable((2, 3))
    CASES["plain"] = Y.T @ Z + Z.T @ Y
    try:
        model, surrogates, estimate, _ = build("plain", split)
    finally:
        del CASES["plain"]
    centre, trial = np.random.default_rng(4).standard_normal((2, model.n))
    (Y0, Z0), (dY, dZ) = ([model.leaves.x.read(v, M) for M in (Y, Z)] for v in (centre, trial - centre))
    half = Y0.T @ Z0 + dY.T @ Z0 + Y0.T @ dZ
    curvature = (dY + dZ).T @ (dY + dZ) / 2 if split else dY.T @ dY + dZ.T @ dZ
    value, _ = estimate(centre, trial, [surrogates[0].published_weights()])
    assert value == pytest.approx(np.linalg.eigvalsh(half + half.T + curvature)[-1], abs=1e-6)
