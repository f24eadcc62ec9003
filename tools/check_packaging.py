"""Install the package as a user would, outside the checkout, and run the README's example.

python tools/check_packaging.py

The wheel is built from the working tree, and the git URL installs the last commit. Each is tried with no extras, under
Open MPI if `mpiexec.openmpi` is installed, and with the `mpich` extra. One environment serves both, as they have the
same dependencies. It needs git and a package index.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
IMPORT_BUDGET = 0.1
OPEN_MPI = shutil.which("mpiexec.openmpi")

# Runs the example, and notes how many of the scenarios' iterations this process took.
WATCHED_EXAMPLE = """
import functools, json, os, pathlib, runpy, sys
import scpdecomp as scp

seen, batches, solve = [], [], scp.Problem.solve_scenarios

@functools.wraps(solve)
def watched(*args, **options):
    batches.append(solve(*args, callback=lambda row: seen.append(row.iteration), **options))
    return batches[-1]

scp.Problem.solve_scenarios = watched
runpy.run_path("example.py", run_name="__main__")
mpi = sys.modules.get("mpi4py.MPI")
report = {"iterations": len(seen), "values": batches[0].values.tolist(), "mpi": mpi and mpi.get_vendor()[0]}
pathlib.Path(f"report.{os.getpid()}.json").write_text(json.dumps(report))
"""
IMPORT_TIMES = """
import sys, time
began = time.perf_counter()
import cvxpy
between = time.perf_counter()
import scpdecomp
print(between - began, time.perf_counter() - between)
assert not {"mpi4py.MPI", "matplotlib"} & set(sys.modules)
"""
PRELUDE = "import cvxpy as cp, scpdecomp as scp; problem = scp.Problem(cp.Minimize(cp.Variable() ** 2)); "
NEEDS_EXTRA = {
    "plot": "problem.solve().plot()",
    "control": "scp.feedback.stabilize(scp.feedback.Plant(1, 1, 1)).controller",
    "mpich": "import os; os.environ.update(PMI_RANK='0', MPI4PY_LIBMPI='absent'); problem.solve(starts=2)",
}


def require(holds, complaint):
    if not holds:
        raise SystemExit(f"FAILED: {complaint}")


class Environment:
    """A new virtual environment in `folder`, where every command also runs."""

    def __init__(self, folder):
        self.folder, self.python = folder, folder / "venv" / "bin" / "python"
        venv.create(folder / "venv", with_pip=True)
        self.variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        # Containers often have one core, and no user but root.
        self.variables |= {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        (folder / "example.py").write_text(example)
        (folder / "watched.py").write_text(WATCHED_EXAMPLE)

    def run(self, *command, error=None):
        """Return the output of a command, which must succeed unless it is to fail with the text `error`."""
        done = subprocess.run(command, cwd=self.folder, env=self.variables, capture_output=True, text=True, timeout=900)
        as_expected = done.returncode == 0 if error is None else done.returncode != 0 and error in done.stderr
        require(as_expected, f"{command} should {f'say {error!r}' if error else 'succeed'}.\n{done.stderr}")
        return done.stdout

    def pip(self, *arguments):
        self.run(self.python, "-m", "pip", "--quiet", *arguments)

    def example(self, *launcher):
        """Return each process's report."""
        self.run(*launcher, self.python, "watched.py")
        reports = []
        for path in list(self.folder.glob("report.*.json")):
            reports.append(json.loads(path.read_text()))
            path.unlink()
        return reports


def build_wheel(environment):
    """Build from a copy, so that nothing left in the checkout's build folder gets in."""
    source = environment.folder / "source"
    shutil.copytree(ROOT / "scpdecomp", source / "scpdecomp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    environment.pip("wheel", "--no-deps", "--wheel-dir", "dist", source)
    (wheel,) = (environment.folder / "dist").glob("*.whl")
    return wheel


def check_two_ranks(environment, launcher, vendor, alone):
    reports = environment.example(launcher, "-n", "2")
    shares = sorted(report["iterations"] for report in reports)
    require([report["mpi"] for report in reports] == [vendor] * 2, f"two ranks should load {vendor}: {reports}")
    require(shares[0] > 0 and sum(shares) == alone["iterations"], f"the ranks took {shares} iterations, and {alone}")
    require(all(report["values"] == alone["values"] for report in reports), f"{reports} differ from {alone}")
    print(f"  {vendor}: two ranks took {shares[0]} and {shares[1]} iterations, and have the same values")


def check_source(environment, url):
    python = environment.python
    environment.pip("install", "--no-compile", f"scpdecomp @ {url}")
    package = Path(environment.run(python, "-c", "import scpdecomp; print(scpdecomp.__path__[0])").strip())
    require(package.is_relative_to(environment.folder / "venv"), f"scpdecomp was imported from {package}")
    require((package / "py.typed").is_file(), "py.typed is missing")

    (alone,) = environment.example()
    require(alone["mpi"] is None, "MPI was loaded without a launcher")
    print(f"  no extras: {alone['iterations']} iterations over the scenarios, with no MPI library loaded")
    for extra, code in NEEDS_EXTRA.items():
        environment.run(python, "-c", PRELUDE + code, error=f"pip install 'scpdecomp[{extra}]'")
    print(f"  missing extras give their install command: {', '.join(NEEDS_EXTRA)}")

    if OPEN_MPI:
        check_two_ranks(environment, OPEN_MPI, "Open MPI", alone)
    else:
        print("  Open MPI: skipped, as mpiexec.openmpi is not installed")

    environment.pip("install", "--no-compile", f"scpdecomp[mpich] @ {url}")
    check_two_ranks(environment, python.with_name("mpiexec"), "MPICH", alone)


def check_mismatch(environment):
    """The mpich extra is installed by now."""
    environment.run(OPEN_MPI, "-n", "2", environment.python, "example.py", error="Use the mpiexec that belongs")
    print("Open MPI's launcher with the mpich extra: reported as a mismatch")


def print_import_time(environment):
    """Earlier runs have written the bytecode. A busy machine is slow, so this fails nothing."""
    runs = [environment.run(environment.python, "-c", IMPORT_TIMES).split() for _ in range(5)]
    cvxpy, added = (min(map(float, column)) for column in zip(*runs))
    verdict = "within" if added <= IMPORT_BUDGET else "ABOVE"
    print(f"import, best of 5: cvxpy {cvxpy:.3f} s, and scpdecomp adds {added:.3f} s, {verdict} {IMPORT_BUDGET} s")


def main():
    with tempfile.TemporaryDirectory() as folder:
        environment = Environment(Path(folder).resolve())
        # Older versions of pip refuse a git URL that has no host.
        git_url = "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)
        for name, url in {"wheel": build_wheel(environment).as_uri(), "git URL": git_url}.items():
            print(f"From the {name}")
            environment.pip("uninstall", "--yes", "scpdecomp", "mpich")
            check_source(environment, url)
        print_import_time(environment)
        if OPEN_MPI:
            check_mismatch(environment)


if __name__ == "__main__":
    main()
