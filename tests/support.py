"""Problems and tools that several test files use."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import scpdecomp as scp

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SCPDECOMP_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="set SCPDECOMP_DATA to the folder of public test data")


def run_script(*arguments, ranks=None, cwd=None, timeout=240):
    command = [sys.executable, *map(str, arguments)]
    if ranks:
        launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        command = [launcher, "-n", str(ranks), *command]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, cwd=cwd)


def targets(goal):
    with open(DATA / "compleib" / "targets.csv") as file:
        return {row["plant"]: row for row in csv.DictReader(file) if row["goal"] == goal}


def tutorial():
    """Example 2.2.1 of Tran Dinh's thesis."""
    x, xi = cp.Variable(2, name="x", value=[0.6, 1.2]), cp.Parameter(name="xi", value=1.2)
    constraints = [scp.linearize(x[0] ** 2) + 2 * x[1] + 2 == 4 * xi, cp.norm(cp.hstack([x[0], 1])) <= x[1], x >= 0]
    return scp.Problem(cp.Minimize(-x[0]), constraints), x, xi


def tutorial_solution(xi):
    return np.stack([2 * np.sqrt(xi - np.sqrt(xi)), 2 * np.sqrt(xi) - 1], axis=-1)


def rosenbrock():
    x = cp.Variable(2, name="x", value=[-1.2, 1.0])
    return scp.Problem(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)), x
