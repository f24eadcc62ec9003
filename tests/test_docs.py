"""The manual's code runs, the public API is documented, and imports point down the layers."""

import ast
import inspect
import re

import pytest
from support import ROOT

import scpdecomp as scp

LAYERS = ["feedback", "formats", "problems", "methods", "subproblem", "solvers", "runtime", "marks", "arrays", "errors"]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#:]+)[)#]", text))


def public_functions(module):
    for item in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(item):
            yield from public_functions(item)
        elif inspect.isfunction(item):
            yield item
        else:
            yield from (
                getattr(item, name) for name in vars(item) if name[0] != "_" and inspect.isroutine(getattr(item, name))
            )


def test_every_public_argument_is_documented():
    for function in public_functions(scp):
        arguments = set(inspect.signature(function).parameters) - {"self"}
        assert arguments <= set(re.findall(r"\w+", function.__doc__)), function


def test_imports_point_down():
    for path in (ROOT / "scpdecomp").glob("*/**/*.py"):
        layer = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("scpdecomp."):
                assert LAYERS.index(node.module.split(".")[1]) >= layer, f"{path} imports {node.module}"
