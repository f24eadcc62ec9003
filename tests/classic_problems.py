"""Classic small nonlinear programs, numbered as in Hock and Schittkowski's collection.

    python tests/classic_problems.py [names]

Each is a function of the variables `x` and a namespace `m` of elementary functions, and returns the objective, the
expressions that must be zero, and those that must not be negative. One definition serves CVXPY, CasADi and NumPy.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import asin, inf, log, pi, prod, sqrt
from types import SimpleNamespace

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.optimize

import scpdecomp as scp

CVXPY = SimpleNamespace(sin=cp.nlp.sin, cos=cp.nlp.cos, exp=cp.exp, log=cp.log, sqrt=cp.sqrt)
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}}
R2 = sqrt(2)


@dataclass
class Classic:
    """The library is given the variables `scale * x`. Everything here, Ipopt's model included, is in terms of `x`."""

    define: Callable
    start: np.ndarray
    optimum: float
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    cusp: tuple | None  # The solution, where it has no multipliers.

    def model(self):
        z = cp.Variable(len(self.start), name="z", value=self.scale * self.start)
        x = [z[i] if s == 1 else z[i] / s for i, s in enumerate(self.scale)]
        objective, zero, nonnegative = self.define(x, CVXPY)
        constraints = [h == 0 for h in zero] + [g >= 0 for g in nonnegative]
        constraints += [z[i] >= bound for i, bound in enumerate(self.scale * self.lower) if bound > -inf]
        constraints += [z[i] <= bound for i, bound in enumerate(self.scale * self.upper) if bound < inf]
        return scp.Problem(cp.Minimize(objective), constraints), z

    def solve(self, **options):
        """Return the library's result and its `x`."""
        problem, z = self.model()
        result = problem.solve(**options)
        return result, result[z] / self.scale

    def evaluate(self, x):
        """Return the objective and the largest violation, from NumPy."""
        objective, zero, nonnegative = self.define(x, np)
        return objective, np.max([0, *np.abs(zero), *np.negative(nonnegative), *(self.lower - x), *(x - self.upper)])

    def symbolic(self):
        x = ca.SX.sym("x", len(self.start))
        objective, zero, nonnegative = self.define(ca.vertsplit(x), ca)
        return x, ca.SX(objective), ca.SX(ca.vertcat(*zero)), ca.SX(ca.vertcat(*nonnegative))

    @cached_property
    def ipopt(self):
        """Ipopt's value and point, from the same start."""
        x, f, h, g = self.symbolic()
        solver = ca.nlpsol("reference", "ipopt", {"x": x, "f": f, "g": ca.vertcat(h, g)}, IPOPT)
        answer = solver(x0=self.start, lbx=self.lower, ubx=self.upper, lbg=0, ubg=[0] * h.numel() + [inf] * g.numel())
        return float(answer["f"]), answer["x"].full().ravel()

    def reaches_ipopt(self, x):
        value, violation = self.evaluate(x)
        return violation <= 1e-5 and value <= self.ipopt[0] + 1e-5 * max(1, abs(self.ipopt[0]))

    def kkt_residual(self, point, near=1e-4):
        """The Lagrangian's gradient for the best multipliers on the nearly active set, relative to the objective's.

        Each entry is the change for a relative change of that variable, or for a unit one if the variable is small.
        """
        x, f, h, g = self.symbolic()
        bounds = [x[i] - bound for i, bound in enumerate(self.lower) if bound > -inf]
        bounds += [bound - x[i] for i, bound in enumerate(self.upper) if bound < inf]
        rows = ca.vertcat(h, -h, g, *bounds)
        derivatives = ca.Function("derivatives", [x], [ca.gradient(f, x), rows, ca.jacobian(rows, x)])
        gradient, slack, jacobian = (part.full() for part in derivatives(point))
        size = np.maximum(1, abs(point))
        gradient, jacobian = gradient.ravel() * size, jacobian * size
        normals = jacobian[slack.ravel() <= near * np.linalg.norm(jacobian, axis=1)]
        residual = scipy.optimize.nnls(normals.T, gradient)[1] if len(normals) else np.linalg.norm(gradient)
        return residual / max(1, np.linalg.norm(gradient))


PROBLEMS: dict[str, Classic] = {}


def classic(start, optimum, lower=-inf, upper=inf, cusp=None):
    def register(define):
        ones = np.ones(len(start))
        PROBLEMS[define.__name__] = Classic(define, ones * start, optimum, ones * lower, ones * upper, ones, cusp)
        return define

    return register


def squares(x):
    return sum(entry**2 for entry in x)


def banana(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


@classic([-2, 1], 0, lower=[-inf, -1.5])
def hs1(x, m):
    return banana(*x), [], []


@classic([0, 0], -sqrt(3) / 2 - pi / 3, [-1.5, -3], [4, 3])
def hs5(x, m):
    a, b = x
    return m.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], []


@classic([-1.2, 1], 0)
def hs6(x, m):
    a, b = x
    return (1 - a) ** 2, [10 * (b - a**2)], []


@classic([2, 2], -sqrt(3))
def hs7(x, m):
    a, b = x
    return m.log(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []


@classic([2, 1], -1)
def hs8(x, m):
    return -1, [squares(x) - 25, prod(x) - 9], []


@classic([0, 0], -0.5)
def hs9(x, m):
    a, b = x
    return m.sin(pi * a / 12) * m.cos(pi * b / 16), [4 * a - 3 * b], []


@classic([-10, 10], -1)
def hs10(x, m):
    a, b = x
    return a - b, [], [1 - 3 * a**2 + 2 * a * b - b**2]


@classic([-2, -2], 1, lower=0, cusp=(1, 0))
def hs13(x, m):
    a, b = x
    return (a - 2) ** 2 + b**2, [], [(1 - a) ** 3 - b]


@classic([-2, 1], 306.5, upper=[0.5, inf])
def hs15(x, m):
    a, b = x
    return banana(a, b), [], [a * b - 1, a + b**2]


@classic([2, 2], 5, [2, 0], 50)
def hs18(x, m):
    a, b = x
    return 0.01 * a**2 + b**2, [], [a * b - 25, squares(x) - 25]


@classic([20.1, 5.84], -6961.81381, [13, 0], 100)
def hs19(x, m):
    a, b = x
    return (a - 10) ** 3 + (b - 20) ** 3, [], [squares([a - 5, b - 5]) - 100, 82.81 - squares([a - 6, b - 5])]


@classic([3, 1], 2, -50, 50)
def hs23(x, m):
    a, b = x
    return squares(x), [], [a + b - 1, squares(x) - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]


@classic([-2.6, 2, 2], 0)
def hs26(x, m):
    a, b, c = x
    return (a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []


@classic([2, 2, 2], 0.04)
def hs27(x, m):
    a, b, c = x
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [a + c**2 + 1], []


@classic([1, 1, 1], -16 * R2)
def hs29(x, m):
    a, b, c = x
    return -a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]


@classic([0, 1.05, 2.9], -log(log(10)), 0, [100, 100, 10])
def hs34(x, m):
    a, b, c = x
    return -a, [], [b - m.exp(a), c - m.exp(b)]


@classic([-3, -1, -3, -1], 0, -10, 10)
def hs38(x, m):
    a, b, c, d = x
    coupling = 10.1 * squares([b - 1, d - 1]) + 19.8 * (b - 1) * (d - 1)
    return banana(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling, [], []


@classic([2, 2, 2, 2], -1)
def hs39(x, m):
    a, b, c, d = x
    return -a, [b - a**3 - c**2, a**2 - b - d**2], []


@classic([0.8] * 4, -0.25)
def hs40(x, m):
    a, b, c, d = x
    return -a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []


@classic([R2 / 2, 1.75, 0.5, 2, 2], 0)
def hs46(x, m):
    a, b, c, d, e = x
    objective = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return objective, [a**2 * d + m.sin(d - e) - 1, b + c**4 * d**2 - 2], []


@classic([2, R2, -1, 2 - R2, 0.5], 0)
def hs47(x, m):
    a, b, c, d, e = x
    objective = (a - b) ** 2 + (b - c) ** 3 + (c - d) ** 4 + (d - e) ** 4
    return objective, [a + b**2 + c**3 - 3, b - c**2 + d - 1, a * e - 1], []


@classic([1, 1, 1, *[asin(sqrt(1 / 4.2))] * 3, asin(sqrt(5 / 7.2))], -3.456)
def hs56(x, m):
    a, b, c = x[:3]
    sides = [x[i] - 4.2 * m.sin(x[i + 3]) ** 2 for i in range(3)]
    return -a * b * c, [*sides, a + 2 * b + 2 * c - 7.2 * m.sin(x[6]) ** 2], []


@classic([2, 2, 2], 0.03256820025, -10, 10)
def hs60(x, m):
    a, b, c = x
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [a * (1 + b**2) + c**4 - 4 - 3 * R2], []


@classic([0, 0, 0], -143.6461422)
def hs61(x, m):
    a, b, c = x
    objective = 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c
    return objective, [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11], []


@classic([0.7, 0.2, 0.1], -26272.51448, 0, 1)
def hs62(x, m):
    a, b, c = x
    first = m.log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
    second, third = m.log((b + c + 0.03) / (0.07 * b + c + 0.03)), m.log((c + 0.03) / (0.13 * c + 0.03))
    return -32.174 * (255 * first + 280 * second + 290 * third), [a + b + c - 1], []


@classic([2, 2, 2], 961.7151721, lower=0)
def hs63(x, m):
    a, b, c = x
    return 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [8 * a + 14 * b + 7 * c - 56, squares(x) - 25], []


@classic([1, 1, 1], 6299.842428, lower=1e-5)
def hs64(x, m):
    a, b, c = x
    return 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, [], [1 - 4 / a - 32 / b - 120 / c]


@classic([1, 5, 5, 1], 17.0140173, 1, 5)
def hs71(x, m):
    a, b, c, d = x
    return a * d * (a + b + c) + c, [squares(x) - 40], [a * b * c * d - 25]


@classic([1, 1, 1, 1], 29.894378, lower=0)
def hs73(x, m):
    a, b, c, d = x
    spread = m.sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    needs = [2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5, 12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - 1.645 * spread]
    return 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [sum(x) - 1], needs


@classic([0, 0, 0, 0], 5126.4981, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
def hs74(x, m):
    a, b, c, d = x
    balances = [
        1000 * (m.sin(-c - 0.25) + m.sin(-d - 0.25)) + 894.8 - a,
        1000 * (m.sin(c - 0.25) + m.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (m.sin(d - 0.25) + m.sin(d - c - 0.25)) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, balances, [d - c + 0.55, c - d + 0.55]


@classic([2] * 5, 0.24150513)
def hs77(x, m):
    a, b, c, d, e = x
    objective = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return objective, [a**2 * d + m.sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2], []


@classic([-2, 1.5, 2, -1, -1], -2.91970041)
def hs78(x, m):
    a, b, c, d, e = x
    return a * b * c * d * e, [squares(x) - 10, b * c - 5 * d * e, a**3 + b**3 + 1], []


@classic([2] * 5, 0.0787768209)
def hs79(x, m):
    a, b, c, d, e = x
    objective = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    return objective, [a + b**2 + c**3 - 2 - 3 * R2, b - c**2 + d + 2 - 2 * R2, a * e - 2], []


BOX = np.array([2.3, 2.3, 3.2, 3.2, 3.2])


@classic([-2, 2, 2, -1, -1], 0.0539498478, -BOX, BOX)
def hs80(x, m):
    product, zero, _ = hs78(x, m)
    return m.exp(product), zero, []


@classic([-2, 2, 2, -1, -1], 0.0539498478, -BOX, BOX)
def hs81(x, m):
    objective, zero, _ = hs80(x, m)
    return objective - 0.5 * zero[2] ** 2, zero, []


@classic([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, lower=0)
def hs93(x, m):
    a, b, c, d, e, f = x
    u, v = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    objective = 0.0204 * u + 0.0187 * v + 0.0607 * u * e**2 + 0.0437 * v * f**2
    return objective, [], [0.001 * prod(x) - 2.07, 1 - 0.00062 * u * e**2 - 0.00058 * v * f**2]


@classic([1, 2, 0, 4, 0, 1, 1], 680.6300573)
def hs100(x, m):
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    limits = [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]
    return objective - 4 * f * g - 10 * f - 8 * g, [], limits


@classic([6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396, 0.1, 10)
def hs104(x, m):
    a, b, c, d, e, f, g, h = x
    objective = 0.4 * a**0.67 * g**-0.67 + 0.4 * b**0.67 * h**-0.67 + 10 - a - b
    limits = [
        1 - 0.0588 * e * g - 0.1 * a,
        1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
        1 - 4 * c / e - 2 * c**-0.71 / e - 0.0588 * c**-1.3 * g,
        1 - 4 * d / f - 2 * d**-0.71 / f - 0.0588 * d**-1.3 * h,
    ]
    return objective, [], [*limits, objective - 1, 4.2 - objective]


# The collection prints 7049.330923, which is slightly above the minimum.
@classic([5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.248021, [100, 1e3, 1e3] + [10] * 5, [1e4] * 3 + [1e3] * 5)
def hs106(x, m):
    a, b, c, d, e, f, g, h = x
    linear = [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)]
    exchangers = [
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]
    return a + b + c, [], linear + exchangers


@classic([1] * 9, -sqrt(3) / 2, lower=[-inf] * 8 + [0])
def hs108(x, m):
    a, b, c, d, e, f, g, h, i = x
    chords = [[c, d], [i], [e, f], [a, b - i], [a - e, b - f], [a - g, b - h], [c - e, d - f], [c - g, d - h]]
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    return -0.5 * sum(areas), [], [1 - squares(chord) for chord in [*chords, [g, h - i]]] + areas


@classic([-2.3] * 10, -47.76109026, -100, 100)
def hs111(x, m):
    energies = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    a, b, c, d, e, f, g, h, i, j = moles = [m.exp(entry) for entry in x]
    total = m.log(sum(moles))
    objective = sum(amount * (energy + entry - total) for amount, energy, entry in zip(moles, energies, x))
    return objective, [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1], []


@classic([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091)
def hs113(x, m):
    a, b, c, d, e, f, g, h, i, j = x
    rest = zip([1, 4, 1, 2, 5, 7, 2, 1], x[2:], [10, 5, 3, 1, 0, 11, 10, 7])
    objective = a**2 + b**2 + a * b - 14 * a - 16 * b + 45 + sum(w * (entry - aim) ** 2 for w, entry, aim in rest)
    limits = [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d,
        40 - 5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d,
        30 - 0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]
    return objective, [], limits


@classic([np.cos(0.8), np.sin(0.8)], -1)
def maratos(x, m):
    """From any point of the circle, the Newton step raises both the objective and the violation."""
    return 2 * (squares(x) - 1) - x[0], [squares(x) - 1], []


@classic([1, 5, 5, 1], 17.0140173, 1, 5)
def duplicated(x, m):
    objective, zero, nonnegative = hs71(x, m)
    return objective, zero * 2, nonnegative * 2


@classic([2] * 5, 0.24150513)
def rank_deficient(x, m):
    """The third equality follows from the others, but away from them its linearization need not."""
    objective, (first, second), _ = hs77(x, m)
    return objective, [first, second, first + 0.01 * x[0] * second], []


@classic([0.8, 0.3], 1, lower=0)
def complementarity(x, m):
    """No feasible point is strictly inside the inequalities, so the multipliers are unbounded."""
    a, b = x
    return (a - 1) ** 2 + (b - 1) ** 2, [], [-a * b]


def rescaled(name, label, scale, start=None):
    """Add a copy in other units, from the standard start or with every rescaled variable at `start`."""
    original = PROBLEMS[name]
    scale = np.resize(scale, len(original.start))
    start = original.start if start is None else start / scale
    PROBLEMS[f"{name}_{label}"] = replace(original, scale=scale, start=start)


rescaled("hs71", "large", 1e6)
rescaled("hs71", "small", 1e-6)
rescaled("hs71", "mixed", [1e6, 1e-6])
rescaled("hs7", "mixed", [1e-6, 1e6])
rescaled("hs100", "mixed", [1e6, 1e-6, 1])
rescaled("hs1", "mixed_from_0", [1e6, 1e-6], 0)
rescaled("hs6", "large_from_0", 1e6, 0)
rescaled("hs6", "small_from_0", 1e-6, 0)
rescaled("hs74", "mixed_from_0", [1e6, 1e-6], 0)
rescaled("hs10", "large_from_1", 1e6, 1)
rescaled("hs10", "small_from_1", 1e-6, 1)
rescaled("hs18", "mixed_from_1", [1e6, 1e-6], 1)


def main():
    names = sys.argv[1:] or list(PROBLEMS)
    if unknown := [name for name in names if name not in PROBLEMS]:
        sys.exit(f"No problem {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    print(f"{'problem':18} {'status':18} {'iters':>5} {'value':>15} {'Ipopt':>15} {'seconds':>7} {'KKT':>7}")
    reached = 0
    for name in names:
        problem, began = PROBLEMS[name], time.perf_counter()
        try:
            result, x = problem.solve()
        except Exception as error:  # One failure should not hide the other rows.
            print(f"{name:18} {error!r}")
            continue
        seconds, good = time.perf_counter() - began, problem.reaches_ipopt(x)
        reached += good
        print(
            f"{name:18} {result.status:18} {result.iterations:5d} {result.value:15.8g} {problem.ipopt[0]:15.8g} "
            f"{seconds:7.2f} {problem.kkt_residual(x):7.0e}{'' if good else '  missed'}",
            flush=True,
        )
    print(f"{reached} of {len(names)} reach Ipopt's value or a better one.")


if __name__ == "__main__":
    main()
