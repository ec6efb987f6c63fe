SHELL := bash
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
IMPORTED := .venv/.imported

.PHONY: install train check test pytest lint docs tutorial

install: $(INSTALLED)

# Python keeps the bytecode of what it imports. pip would compile every file, and most are never imported.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
UV := $(BIN)/uv pip install --quiet --python .venv --constraint constraints.txt

# uv takes a third of pip's time, but does not read pip's settings, which may name a mirror or a CPU build of torch.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch uv
	$(UV) --editable ".[dev]" || $(PIP) --editable ".[dev]"
	touch $@

train: $(INSTALLED)
	$(BIN)/udrl train

check: lint
	$(BIN)/pytest --quiet @tests/quick.txt

# The linters use one core, so they run beside the tests.
test: $(INSTALLED)
	$(MAKE) --no-print-directory --jobs 2 pytest lint docs

# One process writes the bytecode of all that the tests import, which both workers would otherwise compile.
$(IMPORTED): $(INSTALLED)
	$(BIN)/pytest --collect-only > /dev/null || true
	touch $@

# Each worker has one core, on which BLAS's idle threads would only spin.
pytest: $(IMPORTED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# Three pages include text from elsewhere: the two at the root, with their links as the site needs them,
# and Typer's help from the first subcommand on. mkdocstrings lays out signatures with the ruff on the path.
# Griffe, which reads the docstrings, warns where --strict does not look.
docs: $(INSTALLED)
	mkdir -p build
	for page in README.md CONTRIBUTING.md; do sed 's|](docs/|](|g' $$page > build/$$page; done
	$(BIN)/typer udrl.cli utils docs --name udrl --output build/help.md
	sed -n '/^## /,$$p' build/help.md > build/commands.md
	set -o pipefail; PATH="$(abspath $(BIN)):$$PATH" zensical build --clean --strict 2>&1 | tee build/docs.log
	! grep '^griffe:' build/docs.log

tutorial: $(INSTALLED)
	mkdir -p build/tutorial
	awk '/^```/ { inside = /python/; next } inside' docs/tutorial.md > build/tutorial/tutorial.py
	cd build/tutorial && $(abspath $(BIN))/python tutorial.py
	cp build/tutorial/*.png docs/figures
