# Each target makes its own virtual environment. `make test PYTHON=python3.13` picks a Python.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
# The workers fill the cores, where the waiting threads of BLAS would only take time from them.
test test-all oldest: export OPENBLAS_NUM_THREADS = 1
PYTEST = -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)
# These files reach every engine, in less than ten minutes on two cores. `TESTS=tests` takes all.
QUICK := api cases cvxpy_layer docs dual exact input layers paper semidefinite sets softmax \
	sparse stacks structure
TESTS ?= $(QUICK:%=tests/test_%.py)

.PHONY: demo test test-all oldest h100 lint docs benchmark

demo: $(VENV)/has-library
	$(BIN)/python -m jaxhalpern

test: $(VENV)/has-test
	$(BIN)/python $(PYTEST) $(TESTS)

test-all: $(VENV)/has-test
	$(BIN)/python $(PYTEST) --all

# Compile each engine for an H100, and check its counts. The compiler, of 600 MB, needs no GPU.
h100: $(VENV)/has-test $(VENV)/cuda
	JAX_PLATFORMS=cpu PYTHONPATH=$(VENV)/cuda \
	XLA_FLAGS=--xla_gpu_cuda_data_dir=$(VENV)/cuda/nvidia/cuda_nvcc \
	$(BIN)/python -m benchmarks.h100 $(ARGS)

$(VENV)/cuda: $(VENV)/has-library
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --upgrade --target $@ \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12

# The tests, with each direct dependency at its lower bound.
oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --disable-pip-version-check uv
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --editable '.[test]'
	.venv-oldest/bin/python $(PYTEST)

lint: $(VENV)/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict  # MkDocs is pinned below 2

benchmark: $(VENV)/has-peers
	for name in layers special curved converted programs softmax sparse startup; do $(BIN)/python -m benchmarks.$$name || exit; done

$(VENV)/has-library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-library
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
