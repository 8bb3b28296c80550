PYTHON ?= python3
VENV ?= .venv
# The release that the tests and benchmarks are run on. `make TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
# The Tritons of torch 2.7 to 2.14.
TRITONS ?= 3.3.1 3.4.0 3.5.1 3.6.0 3.7.0 3.7.1 3.8.0
BIN := $(VENV)/bin

.PHONY: run test test-slow test-tritons lint docs benchmark

run: $(VENV)/.ready
	$(BIN)/torchelastic $(ARGS)

test: $(VENV)/.ready
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 --dist=worksteal $(ARGS)

test-slow: $(VENV)/.ready
	$(MAKE) test ARGS="-m slow -rP $(ARGS)"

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

$(VENV)/.ready: pyproject.toml Makefile
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)" || $(BIN)/pip install --quiet torch
	$(BIN)/pip install --quiet -e ".[dev]"
	$(BIN)/pip install --quiet "$$($(BIN)/python tests/gpu/paired_triton.py)" \
		|| echo "No Triton for this platform or torch: its tests will skip."
	touch $@
