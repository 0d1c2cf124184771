PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-newest lint notebooks docs bench

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(ARGS)

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(ARGS)

# The same tests on another interpreter, with the newest JAX that it can get.
NEWEST ?= python3.13
test-newest:
	$(MAKE) .venv-newest/.test PYTHON=$(NEWEST) VENV=.venv-newest
	.venv-newest/bin/python -m pip install -q --upgrade jax jaxlib
	$(MAKE) test VENV=.venv-newest

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ARGS=--inplace keeps the outputs. Most of the time is compilation, so it is not optimised.
notebooks: $(VENV)/.notebooks
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" JAX_DISABLE_MOST_OPTIMIZATIONS=1 \
		XLA_FLAGS=--xla_cpu_parallel_codegen_split_count=1 \
		xargs -P 2 -n 1 jupyter execute --timeout 240 $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# These two variables force an old OpenBLAS kernel, which would slow the peers.
bench: $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
