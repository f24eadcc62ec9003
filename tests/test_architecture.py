"""The layers, the registry, and the manual's recipe for a new method."""

import ast
import graphlib
import re

import cvxpy as cp
import pytest
from support import ROOT, run_script

import scpdecomp as scp

PACKAGE = ROOT / "scpdecomp"
PAGE = (ROOT / "docs" / "architecture.md").read_text()
# From the top down, as the manual lists them, and then the two modules that all may use.
LAYERS = [*re.findall(r"^\| `(\w+)` \|", PAGE.split("\n## ")[0], re.MULTILINE), "errors", "arrays"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """Return the library's modules that one imports anywhere, apart from those for type checkers."""
    tree = ast.parse(MODULES[module].read_text())
    tree.body = [
        node for node in tree.body if not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test))
    ]
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & set(MODULES)


IMPORTS = {module: imports_of(module) for module in MODULES if module != "scpdecomp"}


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_each_layer_imports_only_from_those_under_it():
    assert not [(module, other) for module in IMPORTS for other in IMPORTS[module] if layer(other) < layer(module)]


def test_no_imports_go_round_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


def test_no_method_calls_the_ranks_or_grants_a_verdict():
    methods = [module for module in IMPORTS if module.startswith("scpdecomp.methods.")]
    assert len(methods) > 20
    for module in methods:
        assert not IMPORTS[module] & {"scpdecomp.runtime.ranks", "scpdecomp.structure.judge"}, module
        nodes = list(ast.walk(ast.parse(MODULES[module].read_text())))
        attributes = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
        assert not [name for name in attributes if re.search(r"\._?ranks$", name)], module
        verdicts = {f"Status.{name}" for name in ("CONVERGED", "INFEASIBLE", "LOCALLY_INFEASIBLE", "UNBOUNDED")}
        assert not verdicts & set(attributes), module
        assert "verdict" not in [node.name for node in nodes if isinstance(node, ast.alias)], module


def test_the_manuals_new_method_is_short():
    method, entry = re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)
    assert len(method.splitlines()) <= 60
    assert len(entry.splitlines()) == 1


def test_the_manuals_new_method_runs_on_two_ranks_and_resumes(tmp_path):
    run = run_script(ROOT / "tests" / "mpi" / "new_method.py", tmp_path, ranks=2, timeout=120)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("all right") == 2


def test_a_refusal_recommends_every_method_that_applies():
    x, count = cp.Variable(bounds=[0, 1]), cp.Variable(integer=True, bounds=[0, 3])
    nonconvex = scp.Separable([scp.Block(cp.Minimize(-(x**2)))])
    with pytest.raises(scp.ModelError, match=r"Block 0 is not convex.*Use method='scp' or 'admm' or 'monolithic'\.$"):
        nonconvex.solve("path-newton")
    demand = cp.Parameter()
    second = cp.Problem(cp.Minimize(x), [x + count >= demand])
    integer = scp.TwoStage(cp.Problem(cp.Minimize(count)), second, {demand: [0.5, 1.5]})
    with pytest.raises(scp.ModelError, match=r"first stage has integer.*'l-shaped' or 'sdm-gs-alm' or 'monolithic'\.$"):
        integer.solve("barrier")
