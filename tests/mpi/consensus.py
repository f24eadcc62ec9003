"""Run on two ranks: each saves what it saw into the folder given."""

import pickle
import sys
import time
from pathlib import Path

import scpdecomp as scp
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import no_answer
from scpdecomp.structure.coupled.subproblems import Subproblem

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from points_on_sphere import points_on_sphere
from server_location import server_location

solve, slow = Subproblem.solve, set()


def uneven(subproblem, *args, **kwargs):
    """The scenarios that start on rank 0 count as the dear ones."""
    if subproblem.number % 2 == 0:
        subproblem.seconds += 10
        slow.add(subproblem.number)
    return solve(subproblem, *args, **kwargs)


def failing(subproblem, *args, **kwargs):
    return (
        no_answer(Outcome.FAILED, "HiGHS: Solve error")
        if subproblem.number == 1
        else solve(subproblem, *args, **kwargs)
    )


def late(subproblem, *args, **kwargs):
    time.sleep(0.2 * scp.rank())
    return solve(subproblem, *args, **kwargs)


result = points_on_sphere(12).solve("admm")
seen = {"sphere": (str(result.status), result.value)}
Subproblem.solve = uneven
seen |= {"uneven": server_location().solve().value, "slow": len(slow)}
Subproblem.solve = failing
result = server_location().solve()
seen["failing"] = str(result.status), result.message
Subproblem.solve = late
seen["late"] = str(server_location().solve(time_limit=0.5).status)
(Path(sys.argv[1]) / f"{scp.rank()}.pickle").write_bytes(pickle.dumps(seen))
