PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := build/demo

.PHONY: demo test lint test-spark test-prebid test-browser bench docs images sample-data clean

# Each extra of pyproject.toml is installed when a target first needs it.
$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

demo: $(VENV)/.base
	mkdir -p $(DEMO)
	$(BIN)/reservekit optimize-single sample_data/exchange.parquet --by slot -o $(DEMO)/single.csv

test: $(VENV)/.with-test
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-spark: $(VENV)/.with-test $(VENV)/.with-spark
	$(BIN)/pytest --quiet -m spark

tests/prebid/node_modules: tests/prebid/package.json
	cd tests/prebid && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@

test-prebid: $(VENV)/.with-test tests/prebid/node_modules
	$(BIN)/pytest --quiet -m prebid tests/prebid

test-browser: $(VENV)/.with-test $(VENV)/.with-browser
	$(BIN)/pytest --quiet -m browser tests/browser

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.speed

docs: $(VENV)/.base
	$(BIN)/python -m reservekit.cli.reference > docs/commands.md

images: $(VENV)/.base
	$(BIN)/python docs/images/draw.py

sample-data: $(VENV)/.base
	$(BIN)/python sample_data/regenerate.py sample_data

clean:
	rm -rf build $(VENV)
