# Every target but `accelerator` sets up .venv first. Choose Python with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests fill the cores already, and idle BLAS threads would spin.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
NOTEBOOKS = $(wildcard notebooks/*.ipynb)

# Many tests start a Python of their own, and each would otherwise compile JAX's source again.
export PYTHONPYCACHEPREFIX = $(abspath $(VENV))/bytecode
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-versioned lint notebooks benchmark gpu-compile accelerator clean $(NOTEBOOKS)

demo: $(VENV)/installed-learning
	$(BIN)/python -m jaxnc demo

# Most tests compile for seconds and run for milliseconds, so they ask XLA to compile quickly.
test: $(VENV)/installed-test
	$(PYTEST) --quick-compile -m "not slow and not optimised"

test-all: test
	$(PYTEST) --quick-compile -m "slow and not optimised"
	$(PYTEST) -m optimised

# The code of these tests reads jaxprs or relies on the compiler, which change with JAX's version.
VERSIONED_TESTS = tests/tracing tests/adapters tests/linalg/test_backend.py \
	tests/scale/test_program_size.py "tests/test_docs.py::test_the_examples_run[sparse.md]"

test-versioned: $(VENV)/installed-test
	$(PYTEST) --quick-compile $(VERSIONED_TESTS)
	$(PYTEST) tests/linalg/test_one_kernel.py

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

# Compiles for an H100 on a machine with no GPU. It needs Python 3.12 or later, and 5 GB of disk.
# The counts belong to one release of the compiler, so that is pinned.
GPU_VENV ?= .venv-gpu
GPU_JAX ?= jax[cuda13]==0.12.1

gpu-compile:
	test -x $(GPU_VENV)/bin/python || $(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --no-compile "$(GPU_JAX)" --editable .
	PYTHONPYCACHEPREFIX=$(abspath $(GPU_VENV))/bytecode $(GPU_VENV)/bin/python -m tools.gpu_compile $(CASES)

# For a machine with a GPU, whose $(PYTHON) has JAX for that device and the `test` extra already.
# The tests are those that take the solver's programs down different paths on the device.
DEVICE_TESTS ?= tests/linalg tests/precondition tests/api/test_transformations.py \
	tests/api/test_solver.py tests/scale/test_accelerators.py
DEVICE_BENCHMARK ?= --accelerator --draws 1

# JAX would otherwise give most of the device's memory to the first process that asks.
accelerator: export XLA_PYTHON_CLIENT_PREALLOCATE = false
accelerator:
	$(PYTHON) -m pytest -q -n auto --maxprocesses 8 --dist worksteal $(DEVICE_TESTS)
	$(PYTHON) -m jaxnc benchmark --suite large batch burgers --problems burgers_residuals \
		--markdown $(DEVICE_BENCHMARK)

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
