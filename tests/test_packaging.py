"""What can be checked without installing anything. `make packaging` does the rest."""

import ast
import re
import sys
import tomllib

import pytest
from support import ROOT, run_script, tutorial

import scpdecomp as scp

CONFIGURATION = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT, SOURCES = CONFIGURATION["project"], sorted((ROOT / "scpdecomp").rglob("*.py"))


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}


def test_the_version_is_the_projects():
    assert scp.__version__ == PROJECT["version"]


def test_the_type_marker_is_shipped():
    assert (ROOT / "scpdecomp" / "py.typed").is_file()
    assert "py.typed" in CONFIGURATION["tool"]["setuptools"]["package-data"]["scpdecomp"]


def test_every_import_is_a_dependency():
    allowed = names(PROJECT["dependencies"]) | sys.stdlib_module_names | {"scpdecomp"}
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert {module.split(".")[0] for module in modules} <= allowed, f"{path} imports {modules}"


def test_an_optional_import_names_the_extra_that_has_it():
    calls = {call for path in SOURCES for call in re.findall(r'import_extra\("(\w+)[\w.]*", "(\w+)"', path.read_text())}
    assert calls and all(module in names(PROJECT["optional-dependencies"][extra]) for module, extra in calls)


@pytest.mark.slow
def test_importing_loads_nothing_optional():
    code = "import sys, scpdecomp; print({'mpi4py.MPI', 'matplotlib', 'control', 'casadi'} & set(sys.modules))"
    assert run_script("-c", code).stdout.strip() == "set()"


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plot", lambda: tutorial()[0].solve().plot()),
        ("control", "control", lambda: scp.feedback.stabilize(scp.feedback.Plant(1, 1, 1)).controller),
    ],
)
def test_a_missing_extra_gives_its_install_command(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=re.escape(f"pip install 'scpdecomp[{extra}]'")):
        use()


@pytest.mark.slow
def test_a_launcher_without_a_library_gives_the_install_command(monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("MPI4PY_LIBMPI", "absent")
    run = run_script(ROOT / "examples" / "farmer.py")
    assert run.returncode != 0 and "pip install 'scpdecomp[mpich]'" in run.stderr
