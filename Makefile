PYTHON ?= python3
# pyFOCI needs Python 3.12 or newer, and the first release needs filelock.
BENCH_PYTHON ?= python3.12
BIN := .venv/bin

.PHONY: demo test bytecode lint bench bench-large calibration reference docs

$(BIN)/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv-bench/.installed: pyproject.toml
	$(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable . "pyFOCI>=0.10" hyppo illico arboreto pyarrow filelock
	touch $@

demo: $(BIN)/.installed
	$(BIN)/wellspec demo --out runs/demo

# A third process uses the time in which the tests of clusters only wait. BLAS threads would only spin.
test: $(BIN)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

# Imports what the tests import, so that their three processes do not each compile it.
bytecode: $(BIN)/.installed
	$(BIN)/pytest --collect-only --quiet >/dev/null || true

lint: $(BIN)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.kernels
	.venv-bench/bin/python -m benchmarks.screens released grnboost

bench-large: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.large

calibration: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.programs
	.venv-bench/bin/python -m benchmarks.knockdowns
	WELLSPEC_CALIBRATION_METHODS=calibrated .venv-bench/bin/python -m benchmarks.calibration
	.venv-bench/bin/python -m benchmarks.grnboost

reference: $(BIN)/.installed
	$(BIN)/python docs/make_reference.py > docs/reference.md

docs: $(BIN)/.installed
	$(BIN)/mkdocs build --strict
