"""What the benchmarks share."""

import os
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SCPDECOMP_DATA", ROOT.parent / "shared" / "data"))
MPIEXEC = Path(sys.executable).with_name("mpiexec")
sys.path.insert(0, str(ROOT / "examples"))


def timed(function, *args, **kwargs):
    """Return the function's answer and the seconds that it took."""
    began = time.perf_counter()
    answer = function(*args, **kwargs)
    return answer, time.perf_counter() - began
