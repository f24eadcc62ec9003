"""The manual's code runs, the public API is documented, and imports point down the layers."""

import ast
import dataclasses
import inspect
import re
import textwrap

import cvxpy as cp
import pytest
from farmer import farmer
from support import ROOT, tutorial

import scpdecomp as scp
from scpdecomp.methods import registry

LAYERS = [
    "feedback",
    "formats",
    "problems",
    "methods",
    "structure",
    "subproblem",
    "solvers",
    "runtime",
    "marks",
    "arrays",
    "errors",
]
# Only the library makes these, so their constructors are not public.
RETURNED = (scp.Batch, scp.Tracker, scp.Status, scp.ModelError)
METHODS = {name: registry.methods_of(name) for name in ("Problem", "Separable", "TwoStage")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#:]+)[)#]", text))


def public_names(module=scp):
    for name in module.__all__:
        item = getattr(module, name)
        yield from public_names(item) if inspect.ismodule(item) else [(f"{module.__name__}.{name}", item)]


def public_callables():
    """Functions, classes and their methods."""
    for _, item in public_names():
        if item not in RETURNED:
            yield item
        if inspect.isclass(item):
            members = (getattr(item, name) for name in vars(item) if name[0] != "_")
            yield from filter(inspect.isroutine, members)


def arguments_of(item):
    return {name for name in inspect.signature(item).parameters if name != "self" and name[0] != "_"}


def documented_in(docstring):
    """Return the names that head an entry of a numpy-style section."""
    heads = re.findall(r"^([\w*]+(?:, [\w*]+)*)(?: : .*)?\n    +\S", inspect.cleandoc(docstring or ""), re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(heads)))


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(name for name, _ in public_names())


@pytest.mark.parametrize("item", list(public_callables()), ids=lambda item: item.__qualname__)
def test_every_public_argument_is_documented(item):
    owners = item.__mro__ if inspect.isclass(item) else [item]
    assert item.__doc__
    assert not arguments_of(item).difference(*(documented_in(owner.__doc__) for owner in owners))


def test_every_public_argument_is_used():
    for item in public_callables():
        if inspect.isclass(item) and dataclasses.is_dataclass(item):
            continue
        function = item.__init__ if inspect.isclass(item) else item
        if not inspect.isfunction(function) and not inspect.ismethod(function):
            continue
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
        names = (node for statement in definition.body for node in ast.walk(statement) if isinstance(node, ast.Name))
        assert not arguments_of(function) - {node.id for node in names if isinstance(node.ctx, ast.Load)}, item


def options_in_tables(page):
    """Return the pairs of a method and an option. A row's methods are its own, the last row's or the heading's."""
    pairs, methods, has_methods = set(), [], False
    for line in page.read_text().splitlines():
        cells = [re.findall(r"`([\w-]+)`", cell) for cell in line.split("|")]
        if line.startswith("#"):
            methods = cells[0]
        elif line.startswith(("| method |", "| option |")):
            has_methods = line.startswith("| method |")
        elif line.startswith("|") and len(cells) > 2:
            methods = (cells[1] or methods) if has_methods else methods
            pairs |= {(method, option) for method in methods for option in cells[1 + has_methods]}
    return pairs


def test_every_method_and_its_options_are_in_the_manual():
    listed = set().union(*map(options_in_tables, (ROOT / "docs").glob("*.md")))
    tables = (ROOT / "docs" / "choosing.md").read_text().split("\n## ")[1:]
    for methods, table in zip(METHODS.values(), tables, strict=True):
        assert set(re.findall(r'^\| `"(.*?)"`', table, re.MULTILINE)) == set(methods)
        assert not {(name, own.name) for name in methods for own in dataclasses.fields(methods[name])} - listed


def solve_like_calls():
    """Return each call by name, with the methods that it takes."""
    (problem, _, xi), (two_stage, acres), y = tutorial(), farmer(), cp.Variable(bounds=[0, 1])
    separable, plant = scp.Separable([scp.Block(cp.Minimize(y))], [y >= 0.5]), scp.feedback.Plant(1, 1, 1, B1=1, C1=1)
    plain, designs = cp.Problem(problem.objective, problem.constraints), ["quasi-newton", "inner", "convex-concave"]
    calls = {
        "solve": (problem.solve, METHODS["Problem"]),
        "solve_scenarios": (lambda **o: problem.solve_scenarios({xi: [1.2]}, **o), METHODS["Problem"]),
        "cvxpy": (lambda **o: plain.solve(method="scp", **o), []),
        "tracker": (problem.tracker, []),
        "separable": (separable.solve, METHODS["Separable"]),
        "two_stage": (two_stage.solve, METHODS["TwoStage"]),
        "evaluate": (lambda **o: two_stage.evaluate({acres: [120, 80, 300]}, **o), []),
        "sparse_gain": (lambda **o: scp.feedback.sparse_gain(plant, 1.0, **o), designs),
    }
    for name in ("stabilize", "minimize_abscissa", "minimize_hinf", "minimize_h2"):
        calls[name] = (lambda name=name, **o: getattr(scp.feedback, name)(plant, **o), designs)
    return calls


@pytest.mark.parametrize("name", solve_like_calls())
def test_an_unknown_keyword_is_an_error(name):
    call, methods = solve_like_calls()[name]
    for method in [{}, *({"method": method} for method in methods)]:
        with pytest.raises((scp.ModelError, TypeError), match="tolerence"):
            call(tolerence=1e-3, **method)


def test_imports_point_down():
    for path in (ROOT / "scpdecomp").glob("*/**/*.py"):
        layer = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("scpdecomp."):
                assert LAYERS.index(node.module.split(".")[1]) >= layer, f"{path} imports {node.module}"
