PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench calibration reference docs

$(BIN)/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable . pyFOCI hyppo arboreto pyarrow
	touch $@

demo: $(BIN)/.installed
	$(BIN)/wellspec demo --out runs/demo

test: $(BIN)/.installed
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(BIN)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.kernels
	.venv-bench/bin/python -m benchmarks.screens paper calibrated

calibration: $(BIN)/.installed .venv-bench/.installed
	$(BIN)/python -m benchmarks.programs
	$(BIN)/python -m benchmarks.knockdowns
	WELLSPEC_CALIBRATION_METHODS=calibrated $(BIN)/python -m benchmarks.calibration
	.venv-bench/bin/python -m benchmarks.grnboost

reference: $(BIN)/.installed
	$(BIN)/python docs/make_reference.py > docs/reference.md

docs: $(BIN)/.installed
	$(BIN)/mkdocs build --strict
