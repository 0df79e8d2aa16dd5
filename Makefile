# Every target sets up .venv first. Choose the interpreter with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
PAPER_TESTS = tests/method/test_paper.py

.PHONY: demo test lint notebooks benchmark clean

demo: $(VENV)/installed-learning
	$(BIN)/python -m jaxnc demo

# Most tests compile for seconds and run for milliseconds, so they ask XLA to compile quickly.
# The paper's counts depend on rounding, so they are checked with the compiler that users get.
test: $(VENV)/installed-dev
	$(PYTEST) --quick-compile --ignore $(PAPER_TESTS)
	$(PYTEST) $(PAPER_TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs each notebook, and stores it with its new pictures.
notebooks: $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace --timeout=300 notebooks/*.ipynb

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m jaxnc benchmark

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
