"""Solve an SMPS problem with mpi-sppy and HiGHS to a 1 % gap, and print the result as a last line of JSON.

    mpiexec -n 2 python benchmarks/_mpi_sppy.py PATH_STEM [time_limit]

The settings are the fastest found for sslp_5_25_50. Both ranks run the FWPH hub and share its subproblems, which beats
giving one rank to a spoke. The time covers building the Pyomo models and solving, but not imports or reading the files.
The time limit is checked between iterations. A bound that was not found is null.
"""

import argparse
import contextlib
import json
import math
import tempfile
import time
from collections import Counter

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from mpi4py import MPI

import scpdecomp as scp

# Importing mpi-sppy opens log files in the working directory.
with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, contextlib.chdir(scratch):
    from mpisppy.cylinders.hub import FWPHHub
    from mpisppy.extensions.xhatbase import XhatBase
    from mpisppy.opt.fwph import FWPH
    from mpisppy.spin_the_wheel import WheelSpinner
    from mpisppy.utils import cfg_vanilla, config, sputils

GAP = 0.01
RHO = 50
BUNDLES = 6
FIRST_TRIES = 1  # Subproblem solutions that FWPH evaluates before its first iteration.
HIGHS_OFF = [
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_allow_restart",
    "mip_detect_symmetry",
]


class LoneHub(FWPHHub):
    """Stops on the gap, which the stock hub tests only if a spoke supplies the inner bound."""

    def is_converged(self, screen_trace=True):
        super().is_converged(screen_trace)
        return self.determine_termination(False)


class Incumbent(XhatBase):
    """After an iteration that leaves the gap open, evaluates the most common first stage unless it has done so."""

    def post_iter0(self):
        super().post_iter0()
        self.tried = set()

    def enditer(self):
        opt = self.opt
        own = [(tuple(round(x.value, 6) for x in model.x.values()), k) for k, model in opt.local_scenarios.items()]
        points = [pair for part in opt.mpicomm.allgather(own) for pair in part]
        point = Counter(x for x, _ in points).most_common(1)[0][0]
        if point not in self.tried and not opt.spcomm.is_converged(False):
            self.tried.add(point)
            opt._disable_W()
            self._try_one({"ROOT": dict(points)[point]})
            opt._reenable_W()


def read(path):
    """Return the size of the first stage, and each scenario's probability and matrices, first-stage columns first."""
    problem = scp.read_smps(path)
    whole, (x,) = problem.first + problem.second, problem.first.variables()
    if not isinstance(problem.scenarios, dict) or not isinstance(whole.objective, cp.Minimize):
        raise SystemExit("Only a minimisation with a table of scenarios is supported.")
    scenarios = []
    for index, probability in enumerate(problem.probabilities):
        for parameter, values in problem.scenarios.items():
            parameter.value = values[index]
        data, _, inverse = whole.get_problem_data(cp.HIGHS)
        assert data["param_prob"].var_id_to_col[x.id] == 0
        scenarios.append({**data, "offset": float(inverse[-1]["offset"]), "probability": float(probability)})
    return x.size, scenarios


def add_columns(variables, data, columns):
    integer, added = set(data["int_vars_idx"]), []
    for j in columns:
        added.append(variable := variables.add())
        variable.domain = pyo.Integers if j in integer else pyo.Reals
        variable.bounds = float(data["lower_bounds"][j]), float(data["upper_bounds"][j])
    return added


def bundle(size, scenarios):
    """Return the Pyomo model of some scenarios that share one first stage."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.rows = pyo.VarList(), pyo.VarList(), pyo.ConstraintList()
    first = add_columns(model.x, scenarios[0], range(size))
    probability, cost = sum(data["probability"] for data in scenarios), 0
    for data in scenarios:
        z, matrix = first + add_columns(model.y, data, range(size, len(data["c"]))), data["A"].tocsr()
        for i, side in enumerate(data["b"].tolist()):
            row = slice(*matrix.indptr[i : i + 2])
            left = sum(a * z[j] for a, j in zip(matrix.data[row].tolist(), matrix.indices[row]))
            model.rows.add(left == side if i < data["dims"].zero else left <= side)
        weight = data["probability"] / probability
        cost += weight * data["offset"] + sum(weight * c * v for c, v in zip(data["c"].tolist(), z) if c)
    model.cost = pyo.Objective(expr=cost)
    sputils.attach_root_node(model, 0, [model.x])
    model._mpisppy_probability = probability
    return model


def solve(size, scenarios, time_limit):
    parts = np.array_split(scenarios, min(BUNDLES, len(scenarios)))
    bundles = {f"bundle{k}": part for k, part in enumerate(parts)}
    cfg = config.Config()
    cfg.popular_args()
    cfg.two_sided_args()
    cfg.ph_args()
    cfg.fwph_args()
    # Both interfaces keep the model in HiGHS between solves. Only the second takes a quadratic objective.
    cfg.solver_name, cfg.fwph_qp_solver_name = "appsi_highs", "highs"
    cfg.solver_options, cfg.max_solver_threads = " ".join(f"{name}=false" for name in HIGHS_OFF), 1
    cfg.default_rho, cfg.rel_gap, cfg.time_limit = RHO, GAP, time_limit
    cfg.max_iterations, cfg.max_stalled_iters, cfg.intra_hub_conv_thresh = 10**6, 10**6, -1
    hub = cfg_vanilla.fwph_hub(cfg, lambda k: bundle(size, bundles[k]), None, list(bundles), ph_extensions=Incumbent)
    hub.update(hub_class=LoneHub, opt_class=FWPH)
    hub["opt_kwargs"]["options"]["FW_initialization_attempts"] = FIRST_TRIES
    wheel = WheelSpinner(hub, [])
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    wheel.spin()
    seconds = time.perf_counter() - start
    bounds = {"inner": wheel.BestInnerBound, "outer": wheel.BestOuterBound, "gap": wheel.spcomm.compute_gaps()[1]}
    return {
        "seconds": seconds,
        **{name: value if math.isfinite(value) else None for name, value in bounds.items()},
        "configuration": f"FWPH hub on {MPI.COMM_WORLD.size} ranks, {len(bundles)} bundles, rho {RHO}, tuned HiGHS",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the common stem of the SMPS files")
    parser.add_argument("time_limit", nargs="?", type=int, default=600, help="in seconds")
    arguments = parser.parse_args()
    result = solve(*read(arguments.path), arguments.time_limit)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
