# Each target sets up its own environment, in $(VENV), from plain $(PYTHON).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow lint bench gpu

demo: $(VENV)/.with-core
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict ppl inference models

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks $(ONLY)

# JAX would otherwise reserve most of the GPU's memory for the first test process.
gpu: export XLA_PYTHON_CLIENT_PREALLOCATE = false
gpu: $(VENV)/.with-cuda
	$(BIN)/python -c "import jax; print(jax.devices('gpu'))"
	$(MAKE) --keep-going test test-slow bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	@touch $@
