PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test sweep lint notebooks run-notebooks bench accuracy calls switches waits training peers docs check-docs

demo: $(VENV)/.test
	$(BIN)/jaxhess demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

sweep: $(VENV)/.test
	PYTHONPATH=tests $(BIN)/python -m sweep $(SWEEP)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	$(BIN)/mkdocs serve

check-docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab notebooks

run-notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter execute --timeout 900

bench: $(VENV)/.bench
	$(BIN)/python bench/run.py $(BENCH)

accuracy: $(VENV)/.test
	$(BIN)/python bench/accuracy.py

switches: $(VENV)/.test
	$(BIN)/python bench/switches.py

waits: $(VENV)/.bench
	$(BIN)/python bench/waits.py $(BENCH)

training: $(VENV)/.bench
	$(BIN)/python bench/training.py $(BENCH)

calls: $(VENV)/.bench
	$(BIN)/python bench/calls.py

# Only their wheels: from source they need much besides Python.
peers: $(VENV)/.bench
	$(BIN)/python -m pip install --quiet --only-binary casadi,heyoka --editable ".[peers]"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras in pyproject.toml.
$(VENV)/.test $(VENV)/.dev $(VENV)/.bench $(VENV)/.docs $(VENV)/.notebooks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
