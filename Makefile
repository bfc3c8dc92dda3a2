PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-engine lint paper benchmarks openapi

# Settings come from the environment, as in: CMO_PORT=8080 make run
run: .venv/installed
	@CMO_DATA_DIR="$${CMO_DATA_DIR:-.data}" exec $(BIN)/cmo serve

test: .venv/installed-dev .venv/installed-generators
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-engine: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 tests/engine

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/installed
	$(BIN)/python -m experiments $(ARGS)

benchmarks: .venv/installed
	$(PIP) --editable '.[benchmarks]'
	for name in solvers linear dense integers global_search dynamics explanations mechanisms derivatives flows load faults; do $(BIN)/python -m benchmarks.$$name || exit; done

openapi: .venv/installed
	$(BIN)/python -m service.api.app > openapi/openapi.json

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cmo needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev]'
	@touch $@ .venv/installed

# For the tests: makers of clients from the OpenAPI file, and axe-core. The first caps httpx below our version, and works with ours.
.venv/installed-generators: constraints.txt | .venv/installed-dev
	$(PIP) --no-deps openapi-python-client
	if command -v npm >/dev/null; then npm install --silent --no-save --no-audit --no-fund --prefix .venv \
		openapi-typescript@7.13.0 typescript@5.9.3 axe-core@4.14.1; fi
	@touch $@
