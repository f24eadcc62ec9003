"""Models for `scp.Separable`."""

import cvxpy as cp
import numpy as np

from .model import model

LOOSE = 1e9
JUNK = np.cos(np.pi / 2)
SMALL_WEIGHT = 1e-6

# Convex models


@model("path-newton", "excessive-gap", "path-gradient", "admm", "monolithic")
def dispatch(u):
    """A template of generators, of which the dearest stays off."""
    power = u.variable(2, nonneg=True, start=1)
    price = cp.Parameter()
    capacity = cp.Parameter()
    cost = price * cp.sum(power) + 0.5 * cp.sum_squares(power)
    generator = u.block(cp.Minimize(cost), [power <= capacity], data={price: [1, 2, 9], capacity: [3, 5, 4]})
    return u.separable([generator], [u.sum(generator, power) == [4, 6]])


@model("auto", "excessive-gap", "admm", "sdm-gs-alm", "monolithic")
def two_factories(u):
    """A linear program with a junk coefficient, and a coupling row that is slack."""
    x = u.variable(2, bounds=(0, 4), start=1)
    y = u.variable(2, bounds=(0, 5), start=1)
    first = u.block(cp.Maximize(3 * x[0] + 2 * x[1]), [x[0] + x[1] <= 5])
    second = u.block(cp.Maximize(4 * y[0] + y[1]), [2 * y[0] + y[1] <= 6])
    use = np.array([[1, 2], [1, JUNK]]) @ x + np.array([[2, 1], [0, 1]]) @ y
    return u.separable([first, second], [use <= [11, 20]])


@model("path-newton", "excessive-gap", "admm", answer=4 * 25 + 12.75)
def shared_mean(u):
    """A shared variable with loose bounds, and a constant offset."""
    centre = u.variable(2, bounds=(-LOOSE, LOOSE), start=1)
    point = cp.Parameter(2)
    points = {point: [[0, 1], [2, 3], [4, 1], [2, 0]]}
    block = u.block(cp.Minimize(cp.sum_squares(centre - point) + 25), data=points, shared=[centre])
    return u.separable([block])


@model("path-newton", "excessive-gap", "admm", answer=0)
def balanced_targets(u):
    """The targets meet the homogeneous coupling row, so the value and the multiplier are zero."""
    x = u.variable(2, start=0.5)
    y = u.variable(start=1)
    first = u.block(cp.Minimize(cp.sum_squares(x - [1, 2])))
    second = u.block(cp.Minimize((y - 3) ** 2))
    return u.separable([first, second], [cp.sum(x) - y == 0])


@model("path-newton", "path-gradient", "monolithic", answer=np.log(1) + 2 * np.log(2) + 3 * np.log(3))
def fair_shares(u):
    """Each share is in proportion to its weight."""
    share = u.variable(bounds=(0, 10), start=1)
    weight = cp.Parameter(nonneg=True)
    user = u.block(cp.Maximize(weight * cp.log(share)), data={weight: [1, 2, 3]})
    return u.separable([user], [u.sum(user, share) <= 6])


@model("path-newton", "admm")
def disc_and_matrix(u):
    """A second-order cone, a matrix inequality and a small regularisation weight."""
    x = u.variable(2, start=0.1)
    X = u.variable((2, 2), symmetric=True, start=np.eye(2))
    disc = u.block(cp.Minimize(-2 * x[0] - 4 * x[1] + SMALL_WEIGHT * cp.sum_squares(x)), [cp.norm(x) <= 1])
    matrix = u.block(cp.Minimize(cp.trace(X)), [X >> 0, X[0, 0] <= 3])
    return u.separable([disc, matrix], [X[0, 1] == x[1]])


@model("auto", "excessive-gap")
def absolute_deviations(u):
    """One block that falls into pieces with closed forms."""
    x = u.variable(4, bounds=(-3, 3), start=0)
    block = u.block(cp.Minimize(np.array([1, 2, 3, 4]) @ cp.abs(x - [1, -1, 2, 0])))
    return u.separable([block], [cp.sum(x) == 5])


# Nonconvex models


@model("scp", "monolithic", answer=3 * (4 + np.log(3)))
def concave_costs(u):
    """The square outweighs the logarithm's curvature, so the even split is the only local minimum."""
    x = u.variable(bounds=(0, 5), start=1)
    level = cp.Parameter()
    plant = u.block(cp.Minimize(x**2 + level * cp.log(1 + x)), data={level: [1, 1, 1]})
    return u.separable([plant], [u.sum(plant, x) == 6])


@model("auto", "admm", answer=-8)
def two_rectangles(u):
    """Two rectangles with the same sides are largest as squares."""
    x = u.variable(2, bounds=(0.5, 5), start=[1, 2])
    y = u.variable(2, bounds=(0.5, 5), start=[2, 1])
    first = u.block(cp.Minimize(-x[0] * x[1]), [cp.sum(x) <= 4])
    second = u.block(cp.Minimize(-y[0] * y[1]))
    return u.separable([first, second], [x == y])


@model("admm", "monolithic", answer=(0.6 - 0.8, 0.6 + 0.8))
def two_circles(u):
    """Nonconvex constraints on a shared variable leave two points."""
    x = u.variable(2, start=[0, 1])
    left = u.block(cp.Minimize(-x[1]), [cp.sum_squares(x) == 1])
    right = u.block(cp.Minimize(x[0]), [cp.sum_squares(x - [1.2, 0]) == 1])
    return u.separable([left, right])


# Integer models


@model("sdm-gs-alm", "monolithic")
def commitment(u):
    """Two machines at full power meet the demand, so there is no duality gap."""
    on = u.variable(bounds=(0, 1), integer=True, start=1)
    power = u.variable(start=2)
    cost = cp.Parameter()
    machine = u.block(cp.Minimize(5 * on + cost * power), [power >= on, power <= 4 * on], data={cost: [1, 2, 3]})
    return u.separable([machine], [u.sum(machine, power) == 8])


# Models without a solution


@model("path-newton", "excessive-gap", "admm", "monolithic", status="infeasible")
def excess_demand(u):
    power = u.variable(nonneg=True, start=1)
    capacity = cp.Parameter()
    generator = u.block(cp.Minimize(power**2), [power <= capacity], data={capacity: [2, 3]})
    return u.separable([generator], [u.sum(generator, power) == 7])


@model("path-newton", "monolithic", status="unbounded")
def free_disposal(u):
    x = u.variable(2, nonneg=True, start=1)
    y = u.variable(bounds=(0, 3), start=1)
    first = u.block(cp.Minimize(x[0] - x[1]), [x[0] <= x[1]])
    second = u.block(cp.Minimize(y))
    return u.separable([first, second], [x[0] + y == 2])
