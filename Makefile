PYTHON ?= python3
BIN := .venv/bin
OLDEST := build/lower-bounds
EXTRAS := test,torchaudio,decord,ray,hdf5,parquet,yunet
# Without bytecode the install is far quicker, and what is imported is compiled then. Where Python
# is told not to keep that, every start would compile torch again, so it is done once, here.
COMPILE := $(if $(PYTHONDONTWRITEBYTECODE),--compile,--no-compile)
INSTALL := -m pip install --quiet $(COMPILE) --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest lint reference bench gpu lower-bounds

# VIDEO reaches the shell as a variable, so that no character in its name is interpreted.
override VIDEO := $(value VIDEO)
export VIDEO

demo: .venv/.installed
	@if [ -n "$$VIDEO" ]; then $(BIN)/rppg-torch run -- "$$VIDEO"; else $(BIN)/rppg-torch demo; fi

test: .venv/.installed-all
	$(MAKE) --no-print-directory --jobs 2 pytest lint reference

# Each worker has one core, so its libraries start no threads. Page faults would take a tenth of
# the time, so glibc keeps freed memory, in huge pages.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=33554432:glibc.malloc.trim_threshold=536870912
pytest: .venv/.installed-all
	OMP_NUM_THREADS=1 GLIBC_TUNABLES=$(MALLOC) \
	$(BIN)/pytest -q -n 2 --dist worksteal --benchmark-disable tests rppg_torch benchmarks/test_*.py

lint: .venv/.installed-all
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

reference: .venv/.installed-all
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs/api build/reference

bench: .venv/.installed-all
	$(BIN)/pytest -q --benchmark-columns=median,min,max,rounds benchmarks/test_*.py

gpu: .venv/.installed-all
	@$(BIN)/python -m benchmarks.gpu

lower-bounds:
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) tests/lower_bounds.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python $(INSTALL) ".[$(EXTRAS)]" --constraint $(OLDEST)/pins.txt
	$(OLDEST)/bin/pytest -q -n 2 --dist worksteal tests rppg_torch

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) .
	@touch $@

.venv/.installed-all: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) ".[dev,$(EXTRAS)]"
	@touch $@ .venv/.installed
