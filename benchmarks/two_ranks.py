"""The demo's 32 scenarios on one rank and on two."""

import re
import subprocess
import sys
import tempfile

from _timing import MPIEXEC, ROOT


def seconds(ranks):
    with tempfile.TemporaryDirectory() as folder:
        command = [MPIEXEC, "-n", str(ranks), sys.executable, ROOT / "examples" / "controller_design.py"]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True, timeout=600).stdout
    return float(re.search(r"took ([\d.]+) s", output)[1])


one, two = map(min, zip(*((seconds(1), seconds(2)) for _ in range(2))))
print(f"the demo's scenarios: {one:.1f} s on one rank, {two:.1f} s on two, ratio {one / two:.2f}")
