PYTHON ?= python3
VENV = .venv
BIN = $(VENV)/bin

.PHONY: bytecode demo test lint bench estimates papers reference gallery

demo: $(VENV)/.base
	$(BIN)/fem compare configs/slot.yaml --report
	@echo "Next: docs/tutorial.md, or start a config of your own with $(BIN)/fem init"

# TESTS names files or gives flags to pytest: make test TESTS="-k heat"
test: $(VENV)/.dev bytecode
	$(BIN)/pytest -n auto --dist worksteal $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY names the groups to measure again: make bench ONLY="radius twins"
bench: $(VENV)/.bench bytecode
	$(BIN)/python -m benchmarks $(ONLY)

# Judges the error estimate, and renews the table in docs/estimates.md.
estimates: $(VENV)/.base
	$(BIN)/python -m benchmarks.estimates

# The generated parts of the repository. Tests fail if their text is stale.
papers: $(VENV)/.base
	$(BIN)/fem reproduce --out results/papers

reference: $(VENV)/.base
	$(BIN)/python docs/write_reference.py
	$(BIN)/python docs/write_api.py

gallery: $(VENV)/.base
	$(BIN)/python docs/write_gallery.py

# Tests and benchmarks start many processes. With PYTHONDONTWRITEBYTECODE, each would compile anew.
bytecode: | $(BIN)/python
	$(BIN)/python -m compileall -q fem_cli

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("fem needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ $(VENV)/.base
