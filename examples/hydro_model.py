"""A hydro valley: three lakes, and a river of six reaches that each end at a dam.

The layout follows section 3.1 of Tran Dinh's thesis. Every number here is our own choice, since the benchmark's
parameters were not available, so costs and times cannot be compared with the thesis digit for digit.

       lake 2 --duct--> lake 1                  lake 3
                 C1 /    | T1               C2 /    | T2
    river --> reach 1 -> reach 2 -> reach 3 -> reach 4 -> reach 5 -> reach 6 ->
                                       ^ tributary

The controls are the flows through two turbines (T), two turbines that can also pump (C), and the six dams.
A reach obeys the Saint-Venant equations in a rectangular channel, on a staggered grid: a depth in each cell
and a flow between each two cells.
"""

import casadi as ca
import numpy as np
import scipy.linalg

GRAVITY = 9.81
INTERVAL = 900.0  # s, for which the controls are held

LENGTHS = np.array([10.0, 12.0, 11.0, 9.0, 13.0, 10.5]) * 1e3  # m
WIDTHS = np.array([40.0, 45.0, 50.0, 50.0, 55.0, 60.0])  # m
DAM_DEPTHS = np.array([5.0, 5.5, 5.0, 5.0, 6.0, 5.5])  # m, in the steady state
BED_SLOPE = 2.5e-4
STRICKLER = 30.0  # m^(1/3)/s
FULL_CELL = 500.0  # m: 131 cells, and so 259 states

LAKE_AREAS = np.array([4e5, 2e5, 3e5])  # m^2
LAKE_DEPTH = 10.0  # m, of lakes 1 and 3 in the steady state
LAKE_INFLOWS = np.array([10.0, 10.0, 15.0])  # m^3/s, as are all flows
DUCT_AREA = 3.0  # m^2
INFLOWS = np.array([200.0, 30.0])  # the river and the tributary, as forecast

CONTROLS = ("T1", "C1", "T2", "C2", *(f"dam {k}" for k in range(1, 7)))
STEADY_CONTROLS = np.array([15.0, 5.0, 10.0, 5.0, 205.0, 220.0, 250.0, 255.0, 265.0, 265.0])
CONTROL_RANGES = np.array([15.0, 15.0, 10.0, 15.0, *[60.0] * 6])  # to either side
LEVEL_RANGE = 1.0  # m to either side, for the lakes and at the dams
FLOW_UNIT = 60.0


def reach(depth, inner, entering, leaving, lateral, width, cell):
    """Return the rates of the depths and the inner flows. The lateral inflow is spread along the reach."""
    flow = ca.vertcat(entering, inner, leaving)
    filling = (lateral / depth.numel() - ca.diff(flow)) / (width * cell)
    momentum = ((flow[:-1] + flow[1:]) / 2) ** 2 / (width * depth)
    between = (depth[:-1] + depth[1:]) / 2
    area = width * between
    radius = area / (width + 2 * between)
    friction = inner * ca.fabs(inner) / ((STRICKLER * area) ** 2 * radius ** (4 / 3))
    return filling, -ca.diff(momentum) / cell - GRAVITY * area * (ca.diff(depth) / cell + friction - BED_SLOPE)


def lakes(depth, t1, c1, t2, c2):
    head = depth[1] - depth[0]
    duct = DUCT_AREA * np.sqrt(2 * GRAVITY) * head / (head**2 + 1e-4) ** 0.25  # Torricelli's law, smooth at zero
    return (LAKE_INFLOWS + ca.vertcat(duct - t1 - c1, -duct, -t2 - c2)) / LAKE_AREAS


class Valley:
    """The valley on a grid whose cells are about `cell` metres long.

    States and controls are deviations from the steady state, scaled so that their bounds are -1 and 1. The state
    holds the lakes' depths, then all of the river's depths, then its flows.
    """

    def __init__(self, cell=FULL_CELL):
        self.cells = np.maximum(np.rint(LENGTHS / cell), 2).astype(int)
        self.areas = np.concatenate([LAKE_AREAS, np.repeat(WIDTHS * LENGTHS / self.cells, self.cells)])
        flows = self.cells.sum() - len(self.cells)
        self.nx, self.nu = len(self.areas) + flows, len(CONTROLS)
        self.dams = 2 + np.cumsum(self.cells)
        self.bounded = np.concatenate([[0, 1, 2], self.dams])
        self.units = np.concatenate([np.full(len(self.areas), LEVEL_RANGE), np.full(flows, FLOW_UNIT)])
        # Each reach counts by its mean square, so that the cost hardly depends on the grid.
        per_cell, per_flow = (np.repeat(1 / count, count) for count in (self.cells, self.cells - 1))
        self.state_weights = np.concatenate([np.ones(3), per_cell, 0.1 * per_flow])
        self.control_weights = np.ones(self.nu)
        # Runge-Kutta steps in an interval: in one step, the fastest wave crosses at most one cell.
        speed = np.sqrt(GRAVITY * (DAM_DEPTHS + LEVEL_RANGE)) + 1.5
        self.steps = max(int(np.ceil(INTERVAL * (speed * self.cells / LENGTHS).max())), 4)

        physical = self._physical()
        self.steady = self._steady_state(physical)
        x, u, extra = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), ca.SX.sym("extra", 2)
        rate = physical(self.steady + self.units * x, STEADY_CONTROLS + CONTROL_RANGES * u, INFLOWS + extra)
        disturbed = ca.Function("disturbed", [x, u, extra], [rate / self.units])
        self.dynamics = ca.Function("dynamics", [x, u], [disturbed(x, u, 0)])
        problem = {"x": x, "p": ca.vertcat(u, extra), "ode": rate / self.units}
        self._plant = ca.integrator("plant", "cvodes", problem, 0, INTERVAL, {"abstol": 1e-10, "reltol": 1e-10})

    def _physical(self):
        """Return the rates in SI units, as a function of the state, the controls and the two inflows."""
        x, u, inflows = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), ca.SX.sym("inflows", 2)
        lake, *parts = ca.vertsplit(x, np.cumsum([0, 3, *self.cells, *(self.cells - 1)]).tolist())
        t1, c1, t2, c2, *dams = ca.vertsplit(u)
        entering = [inflows[0], *dams[:-1]]
        lateral = [c1, t1, inflows[1], c2, t2, 0]
        depth_rates, flow_rates = zip(
            *map(reach, parts[:6], parts[6:], entering, dams, lateral, WIDTHS, LENGTHS / self.cells)
        )
        rate = ca.vertcat(lakes(lake, t1, c1, t2, c2), *depth_rates, *flow_rates)
        return ca.Function("physical", [x, u, inflows], [rate])

    def _steady_state(self, physical):
        """Newton's method. Any amount of stored water is steady, so the depths at the outlets are prescribed."""
        x = ca.SX.sym("x", self.nx)
        outlets = x[[0, 2, *self.dams.tolist()]] - np.array([LAKE_DEPTH, LAKE_DEPTH, *DAM_DEPTHS])
        residual = ca.vertcat(INTERVAL * physical(x, STEADY_CONTROLS, INFLOWS) / self.units, outlets)
        linearised = ca.Function("linearised", [x], [ca.jacobian(residual, x), residual])
        river = np.repeat(DAM_DEPTHS, self.cells), np.repeat(STEADY_CONTROLS[4:], self.cells - 1)
        state = np.concatenate([LAKE_DEPTH + np.array([0, 0.5, 0]), *river])
        for _ in range(20):
            jacobian, value = (matrix.full() for matrix in linearised(state))
            if abs(value).max() < 1e-11:
                return state
            state = state - np.linalg.lstsq(jacobian, value.ravel())[0]
        raise RuntimeError("The valley has no steady state with these parameters.")

    def advance(self, state, control, extra=(0.0, 0.0)):
        """Return the true state one interval later, when the inflows exceed their forecast by `extra`."""
        return self._plant(x0=state, p=np.concatenate([control, extra]))["xf"].full().ravel()

    def stored(self, state):
        """Return the cubic metres of water above the steady state."""
        return LEVEL_RANGE * self.areas @ state[: len(self.areas)]

    def stage_cost(self, states, controls):
        return np.sum(self.state_weights * states**2) + np.sum(self.control_weights * controls**2)

    def regulator(self):
        """Return the cost matrix S and the gain K, for u = -K x, of the regulator of the linearised valley."""
        jacobians = self.dynamics.factory("jacobians", ["i0", "i1"], ["jac:o0:i0", "jac:o0:i1"])
        continuous = np.hstack([matrix.full() for matrix in jacobians(0, 0)])
        held = scipy.linalg.expm(INTERVAL * np.vstack([continuous, np.zeros((self.nu, self.nx + self.nu))]))
        A, B = held[: self.nx, : self.nx], held[: self.nx, self.nx :]
        Q, R = np.diag(self.state_weights), np.diag(self.control_weights)
        S = scipy.linalg.solve_discrete_are(A, B, Q, R)
        return S, np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)

    def admissible_level(self, S, K):
        """Return the largest r for which the regulator keeps all bounds throughout x' S x <= r."""
        rows = np.vstack([K, np.eye(self.nx)[self.bounded]])
        return 1 / np.sum(rows * np.linalg.solve(S, rows.T).T, axis=1).max()
