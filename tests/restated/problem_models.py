"""Models for `scp.Problem`. Those named `hs` have their numbers and answers from Hock and Schittkowski's collection."""

import cvxpy as cp
import numpy as np
import scipy.linalg

import scpdecomp as scp

from .model import model

LOOSE = 1e9
JUNK = np.cos(np.pi / 2)
SMALL_WEIGHT = 1e-6

TIMES = np.linspace(0, 2, 7)
DESIGN = np.vander(TIMES, 3)
EXACT_DATA = DESIGN @ [1.5, -2, 3]
NOISE = np.array([0.3, -0.5, 0.1, 0.9, -0.7, 0.2, -0.4])
# The least sum of squares is then about 1e-8 of the data's.
NEARLY_EXACT_DATA = EXACT_DATA + 7e-4 * NOISE

DEFINITE = np.array([[2.0, 0.5, -0.3], [0.5, 1.5, 0.4], [-0.3, 0.4, 1.0]])
PLANT = np.array([[0.0, 1.0], [-2.0, -1.0]])
ACTUATOR = np.array([[0.0], [1.0]])

# Convex models


@model("auto", "trust-region")
def diet(u):
    """A linear program with loose bounds, and foods that are not bought."""
    food = u.variable(4, bounds=(0, LOOSE), start=2)
    nutrients = np.array([[2, 1, 0.5, 3], [1, 3, 1, 0], [0.5, 1, 4, 1]])
    return u.problem(cp.Minimize(np.array([3, 2, 4, 9]) @ food), [nutrients @ food >= [8, 9, 3]])


@model("auto", answer=5)
def maximum_flow(u):
    """Homogeneous rows."""
    flow = u.variable(5, nonneg=True, start=1)
    incidence = np.array([[1, 0, -1, -1, 0], [0, 1, 1, 0, -1]])
    return u.problem(cp.Maximize(flow[0] + flow[1]), [incidence @ flow == 0, flow <= [4, 2, 1, 2, 5]])


@model("auto", "inner", answer=-7)
def rotated_box(u):
    """A rotation by a right angle leaves junk coefficients."""
    x = u.variable(2, start=[0.5, 0.5])
    rotated = np.array([[JUNK, -1], [1, JUNK]]) @ x
    return u.problem(cp.Minimize(x[0] + 2 * x[1]), [rotated <= [3, 2], rotated >= -1])


@model("auto", "convex-concave", answer=-99.96)
def hs21(u):
    """A constant offset, and a variable that is zero at the optimum."""
    x = u.variable(2, bounds=([2, -50], [50, 50]), start=[3, -1])
    return u.problem(cp.Minimize(0.01 * x[0] ** 2 + x[1] ** 2 - 100), [10 * x[0] - x[1] >= 10])


@model("auto", "trust-region", answer=1 / 9)
def hs35(u):
    x = u.variable(3, nonneg=True, start=0.5)
    P = np.array([[2, 1, 1], [1, 2, 0], [1, 0, 1]])
    cost = 9 - np.array([8, 6, 4]) @ x + cp.quad_form(x, P)
    return u.problem(cp.Minimize(cost), [x[0] + x[1] + 2 * x[2] <= 3])


@model("auto", answer=0)
def exact_fit(u):
    x = u.variable(3, start=1)
    return u.problem(cp.Minimize(cp.sum_squares(DESIGN @ x - EXACT_DATA)))


@model("auto", "trust-region", answer=np.linalg.lstsq(DESIGN, NEARLY_EXACT_DATA)[1][0])
def nearly_exact_fit(u):
    x = u.variable(3, start=1)
    return u.problem(cp.Minimize(cp.sum_squares(DESIGN @ x - NEARLY_EXACT_DATA)))


@model("auto")
def regularised_huber_fit(u):
    x = u.variable(3, start=1)
    misfit = cp.sum(cp.huber(DESIGN @ x - EXACT_DATA - 3 * NOISE))
    return u.problem(cp.Minimize(misfit + SMALL_WEIGHT * cp.norm1(x)))


@model("auto")
def minimax_fit(u):
    x = u.variable(3, start=1)
    return u.problem(cp.Minimize(cp.max(cp.abs(DESIGN @ x - EXACT_DATA - NOISE))), [cp.abs(x) <= [2, 2, LOOSE]])


@model("auto")
def braking(u):
    """A double integrator with a small time step."""
    steps = 8
    dt = 1e-3
    position = u.variable(steps + 1, start=1)
    speed = u.variable(steps + 1, start=2)
    force = u.variable(steps, start=0)
    dynamics = [position[1:] == position[:-1] + dt * speed[:-1], speed[1:] == speed[:-1] + dt * force]
    cost = dt * cp.sum_squares(force) + 100 * speed[-1] ** 2 + position[-1] ** 2
    return u.problem(cp.Minimize(cost), [*dynamics, position[0] == 1, speed[0] == 2])


@model("auto", answer=2.5)
def enclosing_circle(u):
    """The hypotenuse of the triangle is a diameter."""
    centre = u.variable(2, start=[1, 1])
    radius = u.variable(start=5)
    corners = [cp.norm(centre - [4, 0]) <= radius, cp.SOC(radius, centre - [0, 3]), cp.norm(centre - [1, 1]) <= radius]
    return u.problem(cp.Minimize(radius), corners)


@model("auto", "trust-region", answer=np.linalg.eigvalsh(DEFINITE)[0])
def least_eigenvalue(u):
    X = u.variable((3, 3), symmetric=True, start=np.eye(3))
    return u.problem(cp.Minimize(cp.trace(DEFINITE @ X)), [X >> 0, cp.trace(X) == 1])


@model("auto", answer=np.trace(scipy.linalg.solve_continuous_lyapunov(PLANT.T, -np.eye(2))))
def lyapunov(u):
    P = u.variable((2, 2), symmetric=True, start=np.eye(2))
    return u.problem(cp.Minimize(cp.trace(P)), [PLANT.T @ P + P @ PLANT + np.eye(2) << 0])


@model("auto")
def maximum_entropy(u):
    p = u.variable(4, start=0.25)
    return u.problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, np.arange(4) @ p == 1])


@model("auto", answer=2 - 2 * np.log(2) - 2)
def explicit_cones(u):
    """The least of `exp(x) - 2 x`, less the largest geometric mean of `a` and `b` within a budget."""
    x = u.variable(start=0)
    growth = u.variable(start=2)
    shares = u.variable(2, start=1)
    mean = u.variable(start=0.5)
    cones = [cp.ExpCone(x, cp.Constant(1), growth), cp.PowCone3D(shares[0], shares[1], mean, 0.3)]
    return u.problem(cp.Minimize(growth - 2 * x - mean), [*cones, 0.3 * shares[0] + 0.7 * shares[1] <= 2])


@model("auto", answer=np.log(4))
def box_in_logarithms(u):
    """The geometric program for the largest open box with an area of 12."""
    logs = u.variable(3, start=0.1)
    faces = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]]) @ logs + np.log([1, 2, 2])
    return u.problem(cp.Maximize(cp.sum(logs)), [cp.log_sum_exp(faces) <= np.log(12)])


# Nonconvex models


@model("auto", local_methods=("full-step",), answer=4)
def open_box(u):
    """The same geometric program in the lengths themselves."""
    x = u.variable(3, bounds=(0.1, 10), start=[1.9, 2.1, 1.1])
    area = x[0] * x[1] + 2 * x[0] * x[2] + 2 * x[1] * x[2]
    return u.problem(cp.Maximize(x[0] * x[1] * x[2]), [area <= 12])


@model("auto", answer=0)
def rosenbrock(u):
    x = u.variable(2, start=[-1.2, 1])
    return u.problem(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2))


@model("trust-region", answer=0)
def hs6(u):
    x = u.variable(2, start=[-1.2, 1])
    return u.problem(cp.Minimize((1 - x[0]) ** 2), [10 * (x[1] - x[0] ** 2) == 0])


@model("trust-region", answer=(-np.sqrt(3), np.sqrt(3)))
def hs7(u):
    """The lowest point of the curve is a second local minimum."""
    x = u.variable(2, start=2)
    return u.problem(cp.Minimize(cp.log(1 + x[0] ** 2) - x[1]), [(1 + x[0] ** 2) ** 2 + x[1] ** 2 == 4])


@model("trust-region", "inner", "convex-concave", answer=-1)
def hs10(u):
    x = u.variable(start=-10)
    y = u.variable(start=10)
    return u.problem(cp.Minimize(x - y), [3 * x**2 - 2 * x * y + y**2 <= 1])


@model("auto", answer=-1)
def hs39(u):
    """Homogeneous rows, and two variables that are zero at the optimum."""
    x = u.variable(4, start=2)
    return u.problem(cp.Minimize(-x[0]), [x[1] == x[0] ** 3 + x[2] ** 2, x[0] ** 2 == x[1] + x[3] ** 2])


@model(local_methods=("full-step", "trust-region"), answer=17.0140173)
def hs71(u):
    """It has other local minima, far from the start."""
    x = u.variable(4, bounds=(1, 5), start=[1.05, 4.7, 3.8, 1.4])
    cost = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    return u.problem(cp.Minimize(cost), [x[0] * x[1] * x[2] * x[3] >= 25, cp.sum_squares(x) == 40])


@model("auto", "trust-region", "inner", local_methods=("full-step",), answer=0.25)
def outside_disc(u):
    x = u.variable(2, bounds=(-LOOSE, LOOSE), start=[0.7, 0.8])
    return u.problem(cp.Minimize(cp.sum_squares(x - [0.3, 0.4])), [cp.norm(x) >= 1])


@model("auto", "inner", "convex-concave", answer=1008)
def fence(u):
    """A product, and a constant offset."""
    width = u.variable(bounds=(0.1, 50), start=5)
    depth = u.variable(bounds=(0.1, 50), start=3)
    return u.problem(cp.Minimize(1000 + width + 2 * depth), [width * depth >= 8])


@model("auto", answer=0.3)
def linear_fraction(u):
    """The optimum is the vertex (0, 3)."""
    x = u.variable(2, nonneg=True, start=1)
    return u.problem(cp.Minimize((2 * x[0] + x[1] + 3) / (x[0] + 5 * x[1] + 5)), [x[0] + x[1] <= 3])


@model("auto", "convex-concave", answer=np.log(5) / 2)
def least_logarithm(u):
    y = u.variable(start=4)
    return u.problem(cp.Minimize(cp.log(y)), [y**2 >= 5])


@model("auto", answer=-np.sqrt(3) / 2 - np.pi / 3)
def hs5(u):
    """The bounds are narrowed to leave one local minimum."""
    x = u.variable(2, bounds=([-1.5, -2.5], [1, 0]), start=0)
    return u.problem(cp.Minimize(cp.nlp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1))


@model("auto", "inner", answer=np.trace(scipy.linalg.solve_continuous_are(PLANT, ACTUATOR, np.eye(2), np.eye(1))))
def regulator(u):
    """The linear-quadratic regulator as a bilinear matrix inequality."""
    P = u.variable((2, 2), symmetric=True, start=[[4, 1], [1, 2]])
    K = u.variable((1, 2), start=[[-0.1, -0.5]])
    product = P @ (PLANT + ACTUATOR @ K)
    decrease = cp.bmat([[product + product.T + np.eye(2), K.T], [K, -np.eye(1)]])
    return u.problem(cp.Minimize(cp.trace(P)), [decrease << 0, P >> 0])


@model("auto", answer=np.trace(np.linalg.inv(DEFINITE[:2, :2])))
def largest_inverse(u):
    Q = u.variable((2, 2), symmetric=True, start=3 * np.eye(2))
    X = u.variable((2, 2), symmetric=True, start=0.1 * np.eye(2))
    return u.problem(cp.Maximize(cp.trace(X)), [X << scp.inverse(Q), Q >> DEFINITE[:2, :2]])


@model("auto", answer=-np.sqrt(3) / 2 + np.pi / 6)
def above_sine(u):
    x = u.variable(bounds=(-3, 0.5), start=0.2)
    height = u.variable(start=2)
    return u.problem(cp.Minimize(height - x / 2), [u.overestimate(cp.nlp.sin(x), x, lipschitz=1) <= height])


def circle_and_parabola(x):
    return np.array([x[0] ** 2 + x[1] ** 2, x[0] ** 2 - x[1]])


def circle_and_parabola_jacobian(x):
    return np.array([[2 * x[0], 2 * x[1]], [2 * x[0], -1]])


@model("auto", local_methods=("full-step",), answer=4)
def external_with_jacobian(u):
    """Both curves pass through the optimum (1, 1)."""
    x = u.variable(2, start=[1.1, 0.9])
    curves = u.external(circle_and_parabola, x, shape=2, jacobian=circle_and_parabola_jacobian)
    return u.problem(cp.Minimize(cp.sum_squares(x - [3, 1])), [curves <= [2, 0]])


@model("auto", answer=2 * np.log(2))
def external_by_differences(u):
    x = u.variable(2, start=[0.2, 1])
    return u.problem(cp.Maximize(cp.sum(x)), [u.external(lambda point: np.sum(np.exp(point)), x) <= 4])


def growth_and_effort(state, control):
    return np.array([control[0] * state[0], control[0] ** 2])


@model("auto", answer=np.log(2) ** 2)
def doubling(u):
    """A constant rate doubles a stock in unit time with the least effort."""
    steps = 3
    states = u.variable((steps + 1, 2), start=[1, 0.2], powers=(2,))
    rate = u.variable((steps, 1), start=0.5, powers=(1,))
    dynamics = states[1:] == u.shooting(growth_and_effort, states, rate, 1 / steps)
    return u.problem(cp.Minimize(states[-1, 1]), [dynamics, states[0] == [1, 0], states[-1, 0] == 2])


@model("auto", answer=1 + 2 + 3)
def square_roots(u):
    x = u.variable(nonneg=True, start=1.5)
    level = cp.Parameter()
    return u.problem(cp.Minimize(x), [x**2 == level], scenarios={level: [1, 4, 9]})


@model("auto")
def changing_prices(u):
    x = u.variable(2, nonneg=True, start=1)
    price = cp.Parameter(2)
    demand = cp.Parameter()
    scenarios = {price: [[1, 2], [3, 0], [0, 9]], demand: [4, 2, 1]}
    return u.problem(cp.Minimize(price @ x + cp.sum_squares(x)), [cp.sum(x) >= demand], scenarios)


# Models without a solution


@model("auto", status="infeasible")
def contradictory_rows(u):
    x = u.variable(2, nonneg=True, start=1)
    return u.problem(cp.Minimize(cp.sum(x)), [np.array([[1, 2], [-1, -1]]) @ x <= [2, -3]])


@model("auto", status="infeasible")
def disc_beyond_line(u):
    x = u.variable(2, start=1)
    return u.problem(cp.Minimize(x[0] * x[1]), [cp.norm(x) <= 1, x[0] + x[1] >= 2])


@model("trust-region", "convex-concave", status="locally_infeasible")
def box_inside_disc(u):
    x = u.variable(2, bounds=(-1, 1), start=0.5)
    return u.problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) >= 3])


@model("auto", status="unbounded")
def open_wedge(u):
    x = u.variable(2, nonneg=True, start=1)
    return u.problem(cp.Maximize(x[0] + x[1]), [x[0] - 2 * x[1] <= 1, x[1] - x[0] <= 2])


@model("auto", status="unbounded")
def along_hyperbola(u):
    x = u.variable(2, nonneg=True, start=2)
    return u.problem(cp.Minimize(x[1] - x[0]), [x[0] * x[1] >= 1])
