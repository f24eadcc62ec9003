"""The fastest drive along three roads, from rest to rest: section 3.2 of Tran Dinh's thesis.

    python examples/time_optimal_car.py

The car is at r(s) + b(s) n(s), where r is the centre line, n its normal and s runs from 0 to 1. With f = (ds/dt)^2 the
travel time is convex and the dynamics in s are linear, so only the products in the acceleration are approximated.
The times differ from the thesis's table, whose printed derivatives of the normal disagree with its definition.
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from numpy.polynomial import Polynomial

import scpdecomp as scp

FORWARD, BRAKING, SIDEWAYS = 10, 50, 10  # the largest accelerations


# A road gives the k-th derivative of its centre line, as x + iy.
def cubic(s, k):
    return Polynomial([-25, 50 + 100j, -300j, 200j]).deriv(k)(s)


def sine(s, k):
    wave = 6j * (4 * np.pi) ** k * np.sin(4 * np.pi * (s - 0.5) + k * np.pi / 2)
    return Polynomial([-12 * np.pi, 24 * np.pi]).deriv(k)(s) + wave


def circuit(s, k):
    """The polar curve of radius 20 + 10 cos(4 pi s), as a sum of three circular motions."""
    circles = ((20, 2j * np.pi), (5, 6j * np.pi), (5, -2j * np.pi))
    return sum(radius * rate**k * np.exp(rate * s) for radius, rate in circles)


ROADS = {"cubic": cubic, "sine": sine, "circuit": circuit}


def geometry(road, s):
    """Return |r'| and the rate at which the heading turns, each followed by its derivative."""
    first, second, third = (road(s, k) for k in (1, 2, 3))
    growth = second / first  # The derivative of log r', which is log |r'| + i heading.
    return abs(first), abs(first) * growth.real, growth.imag, (third / first - growth**2).imag


def car_problem(road, half_width=1.0, intervals=50):
    """Return the problem and its expressions: b and f at the grid points, the accelerations between them."""
    h = 1 / intervals
    length, stretch, turn, twist = geometry(road, h * (np.arange(intervals) + 0.5))
    # The ends are constants: a variable held at zero would sit where the square root has no derivative.
    inner = cp.Variable(intervals - 1, name="f", value=np.full(intervals - 1, 0.01))
    f, root = cp.hstack([0, inner, 0]), cp.hstack([0, cp.sqrt(inner), 0])
    e = cp.diff(f) / (2 * h)  # d^2s/dt^2
    if half_width:
        b, c = (cp.Variable(intervals + 1, name=name, value=np.zeros(intervals + 1)) for name in "bc")  # c = b'
        constraints = [cp.diff(b) == h * (c[:-1] + c[1:]) / 2, b[0] == 0, b[-1] == 0, b >= -half_width, b <= half_width]
    else:
        b = c = cp.Constant(np.zeros(intervals + 1))
        constraints = []
    d = cp.diff(c) / h
    b_mid, c_mid, f_mid = b[:-1] + h / 2 * c[:-1] + h**2 / 8 * d, (c[:-1] + c[1:]) / 2, (f[:-1] + f[1:]) / 2

    # Components along the centre line's tangent t and its right-hand normal n, for which t' = -turn n and n' = turn t.
    times = cp.multiply
    pace = length + times(turn, b_mid)
    along = times(pace, e) + times(stretch + times(twist, b_mid) + times(2 * turn, c_mid), f_mid)
    across = times(c_mid, e) + times(d - times(turn, pace), f_mid)
    if half_width:
        along, across = scp.linearize(along), scp.linearize(across)
    constraints += [along >= -BRAKING, along <= FORWARD, across >= -SIDEWAYS, across <= SIDEWAYS]
    duration = 2 * h * cp.sum(cp.inv_pos(root[:-1] + root[1:]))
    car = SimpleNamespace(b=b, c=c, f=f, along=along, across=across)
    return scp.Problem(cp.Minimize(duration), constraints), car


def plot(cars, half_width, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, len(cars), figsize=(13, 9), layout="constrained")
    for (name, car), (course, speeds, accelerations) in zip(cars.items(), axes.T):
        road, s = ROADS[name], np.linspace(0, 1, car.b.size)
        for grid, offset, colour in [(np.linspace(0, 1, 400), side * half_width, "grey") for side in (-1, 1)] + [
            (s, car.b.value, "C3")
        ]:
            position = road(grid, 0) - 1j * offset * road(grid, 1) / abs(road(grid, 1))
            course.plot(position.real, position.imag, color=colour, linewidth=1)
        course.set(title=name, aspect="equal", adjustable="datalim", xlabel="x", ylabel="y")
        length, _, turn, _ = geometry(road, s)
        speeds.plot(s, np.hypot(length + turn * car.b.value, car.c.value) * np.sqrt(car.f.value))
        speeds.set(xlabel="s", ylabel="speed")
        accelerations.stairs(car.along.value, s, baseline=None, label="along the road")
        accelerations.stairs(car.across.value, s, baseline=None, label="across it")
        accelerations.set(xlabel="s", ylabel="acceleration")
    axes[-1, 0].legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--half-width", type=float, default=1.0, help="how far the car may leave the centre line")
    parser.add_argument("--intervals", type=int, default=50)
    parser.add_argument("--plot", default="time_optimal_car.png", help="where to save the figure")
    arguments = parser.parse_args()
    if arguments.half_width < 0 or arguments.intervals < 2:
        parser.error("the half width must not be negative, and there must be at least 2 intervals")

    print(f"{'road':8} {'status':16} iterations violation seconds travel time  on the centre line")
    cars = {}
    for name, road in ROADS.items():
        problem, cars[name] = car_problem(road, arguments.half_width, arguments.intervals)
        result, centred = problem.solve(), car_problem(road, 0, arguments.intervals)[0].solve()
        figures = f"{result.violation:9.1e} {result.timings['total']:7.2f} {result.value:11.4f} {centred.value:19.4f}"
        print(f"{name:8} {result.status:16} {result.iterations:10d} {figures}")
    plot(cars, arguments.half_width, arguments.plot)
    print(f"Saved {arguments.plot}.")


if __name__ == "__main__":
    main()
