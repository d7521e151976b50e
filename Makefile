PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOCK := uv pip compile --quiet --no-header --no-annotate --universal --python-version 3.11 pyproject.toml
PYTEST := -m pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test test-services test-lowest lint reproduce reproduce-quick benchmark calibration lock descriptor manual

install: $(VENV)/installed

demo: $(VENV)/installed
	$(BIN)/python -m jpji_bids.simulation.demo demo

test: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST) -m 'not services'

# The tests that start a browser or a Dask cluster. .ci/run installs the browsers.
test-services: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST) -m services

# Needs uv. The tests, with the lowest version of each library that pyproject.toml allows.
test-lowest:
	uv venv --quiet --clear --python 3.11 build/lowest
	uv pip compile --quiet --resolution lowest-direct --extra dask pyproject.toml -o build/lowest/pins.txt
	uv pip install --quiet --python build/lowest -c build/lowest/pins.txt --editable '.[dev]'
	build/lowest/bin/python $(PYTEST) $(TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile

reproduce: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks.reproduce

reproduce-quick: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks.reproduce --quick

# With ABIDE=CLONE, also its row.
benchmark: $(VENV)/installed
	$(BIN)/python -m benchmarks.speed $(if $(ABIDE),--abide $(ABIDE))

calibration: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks.calibration

descriptor: $(VENV)/installed
	$(BIN)/python -m containers.descriptor > containers/boutiques.json

# The pictures need Chromium and chromedriver.
manual: $(VENV)/installed-dev
	$(BIN)/python -m docs.options > docs/options.md
	$(BIN)/python -m docs.pictures

# Needs uv.
lock:
	$(LOCK) --extra dask -o requirements.lock
	$(LOCK) --extra dev -c requirements.lock -o requirements-dev.lock

$(VENV)/installed: requirements.lock pyproject.toml version
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-deps -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed requirements-dev.lock
	$(BIN)/pip install --quiet --no-deps -r requirements-dev.lock
	touch $@

$(VENV)/installed-benchmarks: $(VENV)/installed
	$(BIN)/pip install --quiet -c requirements-dev.lock --editable '.[benchmarks]'
	touch $@
