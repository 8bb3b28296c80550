PYTHON ?= python3
VENV ?= .venv
# The release that the tests and benchmarks are run on. `make TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
# The Tritons of torch 2.7 to 2.14.
TRITONS ?= 3.3.1 3.4.0 3.5.1 3.6.0 3.7.0 3.7.1 3.8.0
BIN := $(VENV)/bin

.PHONY: run test test-slow test-python test-lowest test-tritons lint docs benchmark

run: $(VENV)/.installed
	$(BIN)/torchelastic $(ARGS)

test: $(VENV)/.ready
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 --dist=worksteal $(ARGS)

test-slow: $(VENV)/.ready
	$(MAKE) test ARGS="-m slow -rP $(ARGS)"

# As in `make test-python PYTHON=python3.14`. Each Python gets an environment of its own.
test-python:
	$(MAKE) test VENV=$(VENV)/pythons/$$($(PYTHON) -c "import platform; print(platform.python_version())")

# Every dependency at the lowest version that pyproject.toml allows. Those need Python 3.11 or 3.12.
test-lowest:
	mkdir -p $(VENV)/lowest
	$(PYTHON) tests/lowest_versions.py > $(VENV)/lowest/constraints.txt
	PIP_CONSTRAINT=$(abspath $(VENV))/lowest/constraints.txt $(MAKE) test VENV=$(VENV)/lowest TORCH=torch

test-tritons: $(TRITONS:%=test-triton-%)

test-triton-%: $(VENV)/.ready
	test -d $(VENV)/tritons/$* || $(BIN)/pip install --quiet --no-deps --target $(VENV)/tritons/$* triton==$*
	PYTHONPATH=$(abspath $(VENV))/tritons/$* $(MAKE) test ARGS="tests/gpu $(ARGS)"

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.ready
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

benchmark: $(VENV)/.ready
	$(BIN)/pip install --quiet -e ".[benchmark]"
	$(BIN)/torchelastic experiment=benchmark $(ARGS)

# Only what the main job needs.
$(VENV)/.installed: pyproject.toml Makefile
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)" || $(BIN)/pip install --quiet torch
	$(BIN)/pip install --quiet -e .
	touch $@

# And what the tests, the linters and the manual need.
$(VENV)/.ready: $(VENV)/.installed
	$(BIN)/pip install --quiet -e ".[dev]"
	$(BIN)/pip install --quiet "$$($(BIN)/python tests/gpu/paired_triton.py)" \
		|| echo "No Triton for this platform or torch: its tests will skip."
	touch $@
