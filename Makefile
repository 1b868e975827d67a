PYTHON ?= python3
BIN = .venv/bin
PIP_INSTALL = $(BIN)/python -m pip install --quiet $(PIP_FLAGS)
ARGS ?= controller=rapid setpoint=30

.PHONY: run ui test lint check-published

run: .venv/.installed
	$(BIN)/python run.py $(ARGS)

ui: .venv/.installed
	$(BIN)/python run.py ui

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy

check-published: .venv/.installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m slow
	$(BIN)/python -m t4exp.benchmark.published

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing t4exp and its libraries into .venv, once. This takes a few minutes."
	$(PIP_INSTALL) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	@echo "Installing t4exp, its extras and the tests' tools into .venv, once. This takes a few minutes."
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@ .venv/.installed
