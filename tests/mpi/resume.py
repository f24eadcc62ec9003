"""Takes each collective run a little further from its checkpoint in the folder given; on one rank, to its end."""

import itertools
import sys
from pathlib import Path

from mpi4py import MPI

import scpdecomp as scp

sys.path.insert(0, str(Path(__file__).parents[1]))
from resumable import RUNS, outcome

folder, size, outcomes = Path(sys.argv[1]), MPI.COMM_WORLD.size, {}
for name in list(RUNS)[list(RUNS).index("starts") : -1]:
    counts, calls = [], itertools.count()

    def watch(row, counts=counts, calls=calls, name=name):
        counts.append(row.iteration)
        if size > 1 and next(calls) >= (50 if name in ("starts", "batch") else 0):
            if name in ("starts", "batch"):
                raise KeyboardInterrupt
            return True

    result = RUNS[name][0](checkpoint=folder / name, callback=watch)
    outcomes[name] = counts, outcome(result)
if scp.rank() == 0:
    (folder / "outcomes").write_text(repr(outcomes))
