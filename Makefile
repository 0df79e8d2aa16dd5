# Every target sets up .venv first. Choose the interpreter with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
NOTEBOOKS = $(wildcard notebooks/*.ipynb)

# Many tests start a Python of their own, and each would otherwise compile JAX's source again.
export PYTHONPYCACHEPREFIX = $(abspath $(VENV))/bytecode
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint notebooks benchmark clean $(NOTEBOOKS)

demo: $(VENV)/installed-learning
	$(BIN)/python -m jaxnc demo

# Most tests compile for seconds and run for milliseconds, so they ask XLA to compile quickly.
test: $(VENV)/installed-dev
	$(PYTEST) --quick-compile -m "not optimised"
	$(PYTEST) -m optimised

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs each notebook, and stores it with its new pictures.
notebooks: $(NOTEBOOKS)

$(NOTEBOOKS): $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace --timeout=300 $@

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m jaxnc benchmark

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
