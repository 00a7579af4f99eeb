PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint doc speed accuracy papers frozen
# The 3D viewer needs a display: a virtual one, if there is no other.
SCREEN = $(if $(DISPLAY),,$(if $(shell command -v xvfb-run),xvfb-run -a))

demo: $(VENV)/.has-template
	$(BIN)/mne-sparse-inverse demo

test: $(VENV)/.has-test
	$(SCREEN) $(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

doc: $(VENV)/.has-doc
	$(SCREEN) $(BIN)/sphinx-build -W --keep-going -q doc doc/_build/html

# ARGS may name some cases; ARGS=--help lists them.
# frozen needs ARGS="record DIR" before a refactoring, and ARGS="compare DIR" after it.
speed accuracy papers frozen: $(VENV)/.has-template
	$(BIN)/python -m benchmarks.$@ $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Install the package with one of its extras, once.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
