PYTHON ?= python3
BIN := .venv/bin

.PHONY: test quick lint docs packaging demo bench

test: .venv/dev.installed
	$(BIN)/python -m pytest -q -n 2

quick: .venv/dev.installed
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict

packaging:
	$(PYTHON) tools/check_packaging.py

demo: .venv/demo.installed
	$(BIN)/mpiexec -n 2 $(BIN)/python examples/controller_design.py

bench: .venv/bench.installed
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit 1; done

.venv/demo.installed: EXTRAS = mpich,plot
.venv/dev.installed: EXTRAS = dev
.venv/docs.installed: EXTRAS = docs
.venv/bench.installed: EXTRAS = bench
.venv/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
