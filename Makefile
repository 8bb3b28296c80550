PYTHON ?= python3
VENV ?= .venv
# The release that the tests and benchmarks are run on. `make TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: run test lint docs benchmark

run: $(VENV)/.ready
	$(BIN)/torchelastic $(ARGS)

test: $(VENV)/.ready
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 --dist=worksteal $(ARGS)

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.ready
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

benchmark: $(VENV)/.ready
	$(BIN)/pip install --quiet -e ".[benchmark]"
	$(BIN)/torchelastic experiment=benchmark $(ARGS)

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)" || $(BIN)/pip install --quiet torch
	$(BIN)/pip install --quiet -e ".[dev]"
	$(BIN)/pip install --quiet triton || echo "No Triton for this platform: its tests will skip."
	touch $@
