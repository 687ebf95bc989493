PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export TF_CPP_MIN_LOG_LEVEL ?= 2

.PHONY: demo test test-slow lint docs test-oldest test-install

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.tools
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.tools
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

test-oldest:
	$(MAKE) test VENV=.venv-oldest PIP_OPTIONS="-c .ci/oldest.txt"

test-install: $(VENV)/.core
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
