# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/has-cli
	$(BIN)/ctw-jax demo

test: $(VENV)/has-test
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	for name in scan_speed footprint forecast_peers optimizer_cost optimizer_quality large_transformer; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
