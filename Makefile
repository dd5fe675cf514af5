PYTHON ?= python3
BIN := .venv/bin
# Without bytecode the install is far quicker, and only what is imported gets compiled.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable

.PHONY: demo test reference bench

# VIDEO reaches the shell as a variable, so that no character in its name is interpreted.
override VIDEO := $(value VIDEO)
export VIDEO

demo: .venv/.installed
	@if [ -n "$$VIDEO" ]; then $(BIN)/rppg-torch run -- "$$VIDEO"; else $(BIN)/rppg-torch demo; fi

test: reference
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal --benchmark-disable tests rppg_torch benchmarks/test_*.py

reference: .venv/.installed-all
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs/api build/reference

bench: .venv/.installed-all
	$(BIN)/pytest -q --benchmark-columns=median,min,max,rounds benchmarks/test_*.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/.installed-all: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[dev,torchaudio,decord,ray,hdf5,yunet]"
	@touch $@ .venv/.installed
