PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/python -m pip install
NOTEBOOKS ?= $(wildcard notebooks/*.ipynb)
FLOORS := build/floors
INSTALL_FLOORS := $(BIN)/uv pip install --quiet --python $(FLOORS)/bin/python --compile-bytecode

.PHONY: demo test test-slow floors lint types docs examples site notebooks public-names

demo: .venv/installed
	$(BIN)/jsdssim demo

test: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# The package is installed as a user would get it, and runs its demo before the extras come.
floors: $(BIN)/uv
	rm -rf $(FLOORS)
	$(BIN)/uv venv --quiet --python $(BIN)/python $(FLOORS)
	$(INSTALL_FLOORS) --resolution lowest-direct --requirement pyproject.toml
	$(BIN)/uv pip freeze --quiet --python $(FLOORS)/bin/python > $(FLOORS)/installed.txt
	$(INSTALL_FLOORS) --no-deps --reinstall .
	$(FLOORS)/bin/python tests/floors.py
	JSDSSIM_CACHE=$(FLOORS)/cache $(FLOORS)/bin/jsdssim demo --out $(FLOORS)/demo
	$(INSTALL_FLOORS) --constraint $(FLOORS)/installed.txt --requirement pyproject.toml --extra gis \
		--resolution lowest-direct
	$(INSTALL_FLOORS) --constraint $(FLOORS)/installed.txt --requirement pyproject.toml --extra test
	$(FLOORS)/bin/pytest -n 2 --dist loadfile -m "not docs" tests/io tests/test_stored_formats.py \
		tests/cli/test_command_line.py tests/cli/test_fit.py tests/config/test_config.py

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: .venv/installed-lint
	$(BIN)/mypy

docs: examples site

examples: .venv/installed-test
	$(BIN)/pytest -n 2 -m docs tests/test_examples.py

site: .venv/installed-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet \
		--conf-dir docs --doctree-dir build/doctrees $(SPHINXOPTS) . site
	@echo "Open site/index.html"

notebooks: .venv/installed-docs
	$(BIN)/python docs/run_notebooks.py $(NOTEBOOKS)

public-names: .venv/installed
	$(BIN)/python tests/public_names.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable ".[$*]"
	touch $@
