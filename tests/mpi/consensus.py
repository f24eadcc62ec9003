"""Run on two ranks: each saves what it saw into the folder given."""

import pickle
import sys
import time
from pathlib import Path

import scpdecomp as scp
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import no_answer
from scpdecomp.structure.coupled.units import Unit

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from points_on_sphere import points_on_sphere
from server_location import server_location

solve, slow = Unit.solve, set()


def uneven(unit, *args, **kwargs):
    """The scenarios that start on rank 0 count as the dear ones."""
    if unit.number % 2 == 0:
        unit.seconds += 10
        slow.add(unit.number)
    return solve(unit, *args, **kwargs)


def failing(unit, *args, **kwargs):
    return no_answer(Outcome.FAILED, "HiGHS: Solve error") if unit.number == 1 else solve(unit, *args, **kwargs)


def late(unit, *args, **kwargs):
    time.sleep(0.2 * scp.rank())
    return solve(unit, *args, **kwargs)


result = points_on_sphere(12).solve("admm")
seen = {"sphere": (str(result.status), result.value)}
Unit.solve = uneven
seen |= {"uneven": server_location().solve().value, "slow": len(slow)}
Unit.solve = failing
result = server_location().solve()
seen["failing"] = str(result.status), result.message
Unit.solve = late
seen["late"] = str(server_location().solve(time_limit=0.5).status)
(Path(sys.argv[1]) / f"{scp.rank()}.pickle").write_bytes(pickle.dumps(seen))
