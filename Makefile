PYTHON ?= python3
BIN = .venv/bin
PIP_INSTALL = $(BIN)/python -m pip install --quiet $(PIP_FLAGS)
IN_PARALLEL = -n auto --maxprocesses 4 --dist worksteal
ARGS ?= controller=rapid setpoint=30

.PHONY: run ui test test-long lint check-published check-oldest check-slurm

run: .venv/.installed
	$(BIN)/python run.py $(ARGS)

ui: .venv/.installed
	$(BIN)/python run.py ui

test: .venv/.installed-dev
	$(BIN)/python -m pytest $(IN_PARALLEL)

test-long: .venv/.installed-dev
	$(BIN)/python -m pytest $(IN_PARALLEL) -m 'long and not slow'

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy

check-published: .venv/.installed-dev
	$(BIN)/python -m pytest $(IN_PARALLEL) -m slow
	$(BIN)/python -m t4exp.benchmark.published

# As root, with Debian's slurmctld, slurmd, slurm-client, munge and iproute2. It gets a network of
# its own, so that nothing listens outside, and whatever it starts ends with its namespace.
check-slurm: .venv/.installed-dev
	unshare --net --uts --pid --mount-proc --fork --kill-child \
		sh -c '$(BIN)/python -m pytest tests/app/check_slurm.py; exit $$?'

# Each lower bound in pyproject.toml becomes the one version that is allowed.
check-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/oldest.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/cache .venv-oldest/bin/python -m pytest $(IN_PARALLEL) -m 'not slow'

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
