# Each target sets up what it needs in $(VENV). They need Python 3.11 or later, with its headers, and a C compiler.

PYTHON ?= python3
VENV ?= .venv
MARKS ?= not slow
# Two for each core, since tests with real nodes mostly wait.
WORKERS ?= $(shell expr 2 \* $$(nproc))
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
BUILD_INPUTS := pyproject.toml setup.py $(shell find bncd -name '*.[ch]')

.PHONY: help install demo test test-slow lint format dist deb benchmark fuzz clean
.DELETE_ON_ERROR:

help:  ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-10s %s\n", $$1, $$2 }' Makefile

install: $(VENV)/installed  ## Build bncd and install it in the virtual environment

demo: $(VENV)/installed  ## Compare the schemes on an emulated lossy chain; ARGS="--hops 6"
	@$(BIN)/bncd demo $(ARGS)

test: $(VENV)/installed-dev  ## Run the quick tests; ARGS="tests/field"
	$(BIN)/pytest -n $(WORKERS) --dist loadfile -m "$(MARKS)" $(ARGS)

test-slow:  ## Run the other tests
	@$(MAKE) --no-print-directory test MARKS=slow

lint: $(VENV)/installed-dev  ## Check style, types and the import layers
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/installed-dev  ## Format the Python code
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

dist: $(VENV)/installed-dev  ## Build the sdist, and the wheel from it, in dist/
	$(BIN)/python -m build

deb:  ## Build the Debian packages in dist/; ARGS="arm64"
	tools/deploy/build-deb.sh $(ARGS)

benchmark: $(VENV)/installed-dev  ## Measure bncd beside its peers; ARGS="kernels"
	$(BIN)/python -m tools.benchmark $(ARGS)

fuzz: $(VENV)/installed-fuzz  ## Fuzz the C code and the protocol; ARGS="--seconds 600"
	$(BIN)/python -m tools.fuzz $(ARGS)

clean:  ## Remove the virtual environment and all that was built
	rm -rf $(VENV) build dist *.egg-info
	find bncd -name '*.so' -delete

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("bncd needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

$(VENV)/installed-%: $(BUILD_INPUTS) | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	@touch $(VENV)/installed $@
