PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

OLDEST := .venv/oldest-flower

.PHONY: run test test-oldest lint install install-oldest

run: $(INSTALLED)
	$(BIN)/fl-sim run

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The plug-in as the light distribution installs it, on the oldest Flower that it allows.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest tests/strategies -m "not runtime" -p no:cacheprovider

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: $(INSTALLED)

install-oldest: $(OLDEST)/.installed

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("fl-sim needs Python 3.11 or newer. Name one with: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@

$(OLDEST)/.installed: plugin/pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install ./plugin "flwr==1.30.*" hypothesis psutil pytest scipy
	touch $@
