# Each target sets up what it needs in .venv. It takes Python 3.11 or later: make PYTHON=python3.12 picks one.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2
KEEP := $(if $(INPUTS),--keep $(INPUTS))

.PHONY: demo test test-long lint bench

demo: .venv/.installed
	$(BIN)/ipa-analyzer demo tcp
	@echo
	$(BIN)/ipa-analyzer demo requests

test: .venv/.installed-dev
	$(PYTEST) --dist loadfile -m "not long"

test-long: .venv/.installed-dev
	$(PYTEST) -m long

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.installed-dev
	$(BIN)/python -m compileall -q analyzer
	$(BIN)/python benchmarks/speed.py $(KEEP)
	$(BIN)/python benchmarks/logs.py $(KEEP)
	$(BIN)/python benchmarks/graphs.py $(KEEP)
	$(BIN)/python benchmarks/engine.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.installed
