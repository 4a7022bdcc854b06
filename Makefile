PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NEWEST_PYTHON ?= python3.14

OLDEST := tests/io tests/pp tests/tl tests/data/test_storage.py tests/cli/test_sheet.py
NEWEST := tests/io tests/pp tests/data tests/cli tests/pl tests/datasets

.PHONY: demo test test-newest test-oldest lint docs benchmark tutorials

demo: $(VENV)/installed
	$(BIN)/vrmle demo -o demo --overwrite

test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 $(ARGS)

# The tests of tables and files, on the newest Python, pandas and anndata. An empty NEWEST runs all.
test-newest: .venv-newest/installed-test
	OMP_NUM_THREADS=1 .venv-newest/bin/pytest -q -n auto --maxprocesses 4 $(NEWEST) $(ARGS)

.venv-newest/installed-test: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q -e '.[test]'
	touch $@

# The oldest releases that pyproject.toml allows, in an environment of their own.
test-oldest: $(VENV)/installed-dev
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install -q --python .venv-oldest --resolution lowest-direct -e . 'pytest>=8.3' 'pytest-xdist>=3.6'
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n auto --maxprocesses 4 -W default $(or $(ARGS),$(OLDEST))

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python benchmarks/$(or $(NAME),speed).py $(ARGS)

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
