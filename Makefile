PYTHON ?= python3
# pyFOCI needs Python 3.12 or newer.
BENCH_PYTHON ?= python3.12
BIN := .venv/bin
# The report's scripts share their names, so they are linted as the page runs them: joined.
SCRIPTS := pipeline/wellspec/_results/templates/scripts
REPORT_SCRIPT := $(shell mktemp -u).js

.PHONY: demo test test-quick coverage stage-results bytecode lint bench bench-large calibration reference docs

# uv installs ten times as fast. It does not read pip's settings, so where it finds no packages pip takes over.
$(BIN)/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[dev]" || $(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv-bench/.installed: pyproject.toml
	$(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable . "pyFOCI>=0.10" hyppo arboreto pysceptre pyarrow
	touch $@

demo: $(BIN)/.installed
	$(BIN)/wellspec demo --out runs/demo

# A third process uses the time in which the tests of clusters only wait. BLAS threads would only spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

test: $(BIN)/.installed
	$(PYTEST)

test-quick: $(BIN)/.installed
	$(PYTEST) --numprocesses 2 --quiet -m "not slow and not cluster"

coverage: $(BIN)/.installed
	$(PYTEST) --cov --cov-report term --cov-report html:.coverage-data/html

stage-results: $(BIN)/.installed
	$(BIN)/python tests/stage_results.py

# Imports what the tests import, so that their three processes do not each compile it.
bytecode: $(BIN)/.installed
	$(BIN)/pytest --collect-only --quiet >/dev/null || true

lint: $(BIN)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	cat $(SCRIPTS)/base.js $(filter-out %/base.js,$(wildcard $(SCRIPTS)/*.js)) > $(REPORT_SCRIPT)
	$(BIN)/oxlint --deny-warnings --config .oxlintrc.json $(REPORT_SCRIPT)
	rm $(REPORT_SCRIPT)

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.kernels
	.venv-bench/bin/python -m benchmarks.screens grnboost

bench-large: $(BIN)/.installed
	$(BIN)/python -m benchmarks.large

calibration: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.programs
	.venv-bench/bin/python -m benchmarks.outside
	PYTHONPATH=tests .venv-bench/bin/python -m benchmarks.effects
	.venv-bench/bin/python -m benchmarks.guides
	.venv-bench/bin/python -m benchmarks.network
	.venv-bench/bin/python -m benchmarks.knockdowns
	WELLSPEC_CALIBRATION_METHODS=calibrated .venv-bench/bin/python -m benchmarks.calibration
	.venv-bench/bin/python -m benchmarks.grnboost

reference: $(BIN)/.installed
	$(BIN)/python docs/make_reference.py > docs/reference.md

docs: $(BIN)/.installed
	$(BIN)/mkdocs build --strict
