PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmark tutorials

demo: $(VENV)/installed
	$(BIN)/vrmle demo -o demo --overwrite

test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python benchmarks/$(or $(NAME),speed).py

tutorials: $(VENV)/installed-dev
	TQDM_DISABLE=1 $(BIN)/python tutorials/refresh.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("vrmle needs Python 3.11 or later. Run make with PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
