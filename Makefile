SHELL := bash
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install train check test pytest lint docs tutorial

install: $(INSTALLED)

# pip would make bytecode on one core, for the libraries' own tests too. A file that fails is one that is never imported.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ .venv/lib || true
	touch $@

train: $(INSTALLED)
	$(BIN)/udrl train

check: lint
	$(BIN)/pytest --quiet @tests/quick.txt

# The linters use one core, so they run beside the tests.
test: $(INSTALLED)
	$(MAKE) --no-print-directory --jobs 2 pytest lint docs

pytest: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist worksteal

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
