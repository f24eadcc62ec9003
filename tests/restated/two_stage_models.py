"""Models for `scp.TwoStage`."""

import cvxpy as cp
import numpy as np

from .model import model

LOOSE = 1e9
JUNK = np.cos(np.pi / 2)
SMALL_WEIGHT = 1e-6
FEW_SAMPLES = {"mirror-descent": {"samples": 200}}

# Convex models


@model("l-shaped", "monolithic", "barrier", "admm", "sdm-gs-alm")
def newsvendor(u):
    order = u.variable(2, bounds=(0, 20), start=5)
    sold = u.variable(2, nonneg=True, start=1)
    demand = cp.Parameter(2)
    first = cp.Problem(cp.Minimize(np.array([1, 2]) @ order), [cp.sum(order) <= 15])
    second = cp.Problem(cp.Minimize(-np.array([3, 5]) @ sold), [sold <= order, sold <= demand])
    return u.two_stage(first, second, {demand: [[6, 5], [9, 8], [12, 6]]}, [0.3, 0.5, 0.2])


@model("auto", "monolithic", answer=-108390)
def farmer(u):
    """The example of Birge and Louveaux, with their answer."""
    acres = u.variable(3, nonneg=True, start=100)
    bought = u.variable(2, nonneg=True, start=10)
    sold = u.variable(4, nonneg=True, start=10)
    harvest = cp.Parameter(3)
    crops = cp.multiply(harvest, acres)
    first = cp.Problem(cp.Minimize(np.array([150, 230, 260]) @ acres), [cp.sum(acres) <= 500])
    second = cp.Problem(
        cp.Minimize(np.array([238, 210]) @ bought - np.array([170, 150, 36, 10]) @ sold),
        [crops[:2] + bought - sold[:2] >= [200, 240], sold[2] + sold[3] <= crops[2], sold[2] <= 6000],
    )
    return u.two_stage(first, second, {harvest: np.outer([0.8, 1, 1.2], [2.5, 3, 20])}, np.full(3, 1 / 3))


@model("l-shaped", "barrier", "admm")
def capacity_planning(u):
    """Small capacities leave no recourse. The bounds are loose, a coefficient is junk, and one plant is not built."""
    capacity = u.variable(3, bounds=(0, LOOSE), start=4)
    output = u.variable(3, nonneg=True, start=1)
    demand = cp.Parameter()
    first = cp.Problem(cp.Minimize(np.array([4, 1, 6]) @ capacity))
    second = cp.Problem(
        cp.Minimize(np.array([1, 6, 5]) @ output),
        [output <= capacity, cp.sum(output) + JUNK * capacity[0] >= demand],
    )
    return u.two_stage(first, second, {demand: [2, 4, 7]}, [0.3, 0.4, 0.3])


@model("auto", "l-shaped", "barrier", "admm", "mirror-descent", options=FEW_SAMPLES)
def quadratic_recourse(u):
    """A constant offset, and a small regularisation weight."""
    plan = u.variable(2, bounds=(0, 4), start=1)
    correction = u.variable(2, start=0)
    target = cp.Parameter(2)
    first = cp.Problem(cp.Minimize(10 + cp.sum(plan) + SMALL_WEIGHT * cp.sum_squares(plan)))
    second = cp.Problem(cp.Minimize(cp.sum_squares(correction)), [plan + correction == target])
    return u.two_stage(first, second, {target: [[2, 3], [2.5, 2.5], [3, 3.5]]}, [0.25, 0.5, 0.25])


@model("l-shaped", "monolithic")
def depot(u):
    """Second-order cones in the recourse."""
    site = u.variable(2, bounds=(-1, 5), start=2)
    distance = u.variable(start=5)
    customer = cp.Parameter(2)
    first = cp.Problem(cp.Minimize(0.1 * cp.sum(site)))
    second = cp.Problem(cp.Minimize(distance), [cp.norm(site - customer) <= distance])
    return u.two_stage(first, second, {customer: [[0, 0], [4, 0], [1, 3]]}, [0.3, 0.3, 0.4])


@model("mirror-descent", "l-shaped", options=FEW_SAMPLES)
def portfolio(u):
    """A first stage on a simplex, with an asset that is not held."""
    holdings = u.variable(3, nonneg=True, start=1 / 3)
    shortfall = u.variable(nonneg=True, start=1)
    returns = cp.Parameter(3)
    first = cp.Problem(cp.Minimize(np.array([1, 1, 2]) @ holdings), [cp.sum(holdings) == 1])
    second = cp.Problem(cp.Minimize(shortfall**2), [returns @ holdings + shortfall >= 2])
    return u.two_stage(first, second, {returns: [[1.3, 0.9, 1], [0.9, 1.3, 1]]}, [0.5, 0.5])


@model("l-shaped", "monolithic", answer=0)
def no_shortfall(u):
    stock = u.variable(bounds=(0, 10), start=1)
    shortfall = u.variable(nonneg=True, start=1)
    demand = cp.Parameter()
    first = cp.Problem(cp.Minimize(cp.pos(stock - 6)))
    second = cp.Problem(cp.Minimize(3 * shortfall), [stock + shortfall >= demand])
    return u.two_stage(first, second, {demand: [2, 5]}, [0.5, 0.5])


# Nonconvex models


@model("auto", "admm", "monolithic", answer=4)
def speed_and_time(u):
    """The cost is `speed + 4 / speed`, since the mean distance is 4."""
    speed = u.variable(bounds=(0.5, 10), start=3)
    duration = u.variable(bounds=(0.1, 20), start=3)
    distance = cp.Parameter()
    first = cp.Problem(cp.Minimize(speed))
    second = cp.Problem(cp.Minimize(duration), [speed * duration >= distance])
    return u.two_stage(first, second, {distance: [2, 6]}, [0.5, 0.5])


# Integer models


@model("l-shaped", "monolithic")
def warehouses(u):
    """An integer first stage."""
    opened = u.variable(2, bounds=(0, 1), integer=True, start=1)
    shipped = u.variable(2, nonneg=True, start=1)
    unmet = u.variable(nonneg=True, start=1)
    demand = cp.Parameter()
    first = cp.Problem(cp.Minimize(np.array([6, 9]) @ opened))
    second = cp.Problem(
        cp.Minimize(np.array([2, 1]) @ shipped + 8 * unmet),
        [shipped <= 5 * opened, cp.sum(shipped) + unmet == demand],
    )
    return u.two_stage(first, second, {demand: [2, 4, 6]}, [0.3, 0.4, 0.3])


@model("sdm-gs-alm", "monolithic")
def hired_trucks(u):
    """Integer recourse."""
    owned = u.variable(bounds=(0, 1), integer=True, start=0)
    hired = u.variable(bounds=(0, 4), integer=True, start=2)
    late = u.variable(bounds=(0, 10), start=1)
    load = cp.Parameter()
    first = cp.Problem(cp.Minimize(4 * owned))
    second = cp.Problem(cp.Minimize(3 * hired + 2.5 * late), [4 * owned + 2 * hired + late >= load])
    return u.two_stage(first, second, {load: [1, 5, 7.5]}, [0.3, 0.4, 0.3])


# Models without a solution


@model("l-shaped", "monolithic", status="infeasible")
def demand_beyond_capacity(u):
    capacity = u.variable(bounds=(0, 5), start=2)
    output = u.variable(nonneg=True, start=1)
    demand = cp.Parameter()
    first = cp.Problem(cp.Minimize(capacity))
    second = cp.Problem(cp.Minimize(output), [output <= capacity, output >= demand])
    return u.two_stage(first, second, {demand: [3, 7]}, [0.5, 0.5])


@model("l-shaped", "monolithic", status="unbounded")
def arbitrage(u):
    bought = u.variable(nonneg=True, start=2)
    sold = u.variable(nonneg=True, start=1)
    price = cp.Parameter()
    first = cp.Problem(cp.Minimize(bought))
    second = cp.Problem(cp.Minimize(-price * sold), [sold <= bought + 1])
    return u.two_stage(first, second, {price: [0.5, 2.5]}, [0.5, 0.5])
