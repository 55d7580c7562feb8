PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint
# pip leaves an editable package uncompiled. Where Python may not write bytecode, every process would compile it again.
install: .venv/.installed
	@$(BIN)/python -m compileall -q poet_hpc

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[test,lint]"
	touch $@

demo: install
	$(BIN)/poet-hpc demo

# One worker more than two cores need, since the one that has the tests of Slurm often waits.
test: install
	$(BIN)/pytest --numprocesses=3 --dist=loadgroup --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
