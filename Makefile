PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With no NVIDIA driver, TensorFlow logs a CUDA error that means nothing.
export TF_CPP_MIN_LOG_LEVEL ?= $(if $(shell command -v nvidia-smi),2,3)
# Two test processes share two cores. Threads of their own, and memory that is handed back to the
# system after every array, would cost them a third of their time.
ONE_CORE := LOKY_MAX_CPU_COUNT=1 OPENBLAS_NUM_THREADS=1 TF_NUM_INTRAOP_THREADS=1 TF_NUM_INTEROP_THREADS=1
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=1000000000
PYTEST := $(ONE_CORE) $(KEEP_MEMORY) $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow coverage lint docs test-oldest test-install

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.tools
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.tools
	$(PYTEST) -m slow

coverage: $(VENV)/.tools
	$(BIN)/python -m pip install -q "coverage>=7.10"
	-$(ONE_CORE) $(KEEP_MEMORY) $(BIN)/python -m coverage run -m pytest -q -n 2 --dist worksteal $(TESTS)
	$(BIN)/python -m coverage combine -q
	$(BIN)/python -m coverage report

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

test-oldest:
	$(MAKE) test VENV=.venv-oldest PIP_OPTIONS="-c .ci/oldest.txt"

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e .
	touch $@

$(VENV)/.tools: $(VENV)/.core
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".[test,lint]"
	touch $@

$(VENV)/.docs: $(VENV)/.core
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".[docs]"
	touch $@
