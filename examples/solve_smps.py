"""Solve a two-stage program in SMPS format: python solve_smps.py [path] [--method M] [--samples N].

With no path, a bakery decides how much bread and cake to bake before it knows the demand.
"""

import argparse
import tempfile
from pathlib import Path

import scpdecomp as scp

BAKERY = {
    "cor": """\
NAME bakery
ROWS
 N  cost
 L  oven
 L  loaves
 L  cakes
 L  hunger
 L  parties
COLUMNS
    bread      cost     1.0   oven     1.0
    bread      loaves  -1.0
    cake       cost     4.0   oven     2.0
    cake       cakes   -1.0
    sellbread  cost    -3.0   loaves   1.0
    sellbread  hunger   1.0
    sellcake   cost    -9.0   cakes    1.0
    sellcake   parties  1.0
RHS
    rhs        oven   120.0
ENDATA
""",
    "tim": """\
TIME bakery
PERIODS
    bread      oven     night
    sellbread  loaves   day
ENDATA
""",
    "sto": """\
STOCH bakery
INDEP DISCRETE
    rhs  hunger   50.0  day  0.3
    rhs  hunger   80.0  day  0.5
    rhs  hunger  110.0  day  0.2
    rhs  parties  10.0  day  0.4
    rhs  parties  30.0  day  0.6
ENDATA
""",
}


def read_bakery():
    with tempfile.TemporaryDirectory() as folder:
        for extension, text in BAKERY.items():
            Path(folder, f"bakery.{extension}").write_text(text)
        return scp.read_smps(Path(folder, "bakery"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="the files' common stem, or any of the three")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--samples", type=int, help="how many scenarios to draw if they cannot be enumerated")
    arguments = parser.parse_args()
    try:
        problem = scp.read_smps(arguments.path) if arguments.path else read_bakery()
        result = problem.solve(arguments.method, samples=arguments.samples)
    except scp.ModelError as error:
        raise SystemExit(str(error) if scp.rank() == 0 else 1) from None
    if scp.rank() == 0:
        print(result)
        (x,) = problem.first.variables()
        for name, value in zip(problem.first_columns, () if x.value is None else x.value):
            if abs(value) > 1e-6:
                print(f"{name:12} {value:.6g}")
