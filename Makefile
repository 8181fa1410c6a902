PYTHON ?= python3
MATRIX ?= $(wildcard ../shared/matrices/bcsstk13.mtx)
BIN := .venv/bin

.PHONY: demo test test-quick lint docs

demo: .venv/installed
	$(BIN)/dask cpcode demo $(MATRIX)

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# Only the tests that need no cluster
test-quick: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -m pytest -p no_cluster --numprocesses 2

docs: .venv/installed-dev
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
