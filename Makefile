PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUN := $(BIN)/reservekit
OLDEST := build/oldest
WEED := $(or $(shell command -v weed),build/seaweedfs/bin/weed)
DEMO := build/demo
LOG := sample_data/exchange.parquet
FEATURES := --by slot --feature country --feature device --feature viewability

.PHONY: demo test lint test-limits test-oldest test-install test-stores test-spark test-prebid test-browser bench docs images sample-data clean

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
	$(RUN) optimize-single $(LOG) --by slot -o $(DEMO)/single.csv --report $(DEMO)/single.json
	$(RUN) optimize-lazy $(LOG) --by slot -o $(DEMO)/lazy.csv
	$(RUN) optimize-eager-lp $(LOG) --by slot -o $(DEMO)/eager.csv
	$(RUN) cluster-reserves $(LOG) $(FEATURES) -o $(DEMO)/clusters.csv --model $(DEMO)/model.json
	$(RUN) optimize-fpa $(LOG) --by slot -o $(DEMO)/start.csv
	$(RUN) simulate-fpa $(LOG) --by slot --rounds 50 -o $(DEMO)/first-price.csv
	$(RUN) compare $(LOG) $(FEATURES) -o $(DEMO)/compare.csv --html $(DEMO)/compare.html
	@echo
	@echo "Open $(DEMO)/compare.html in a browser."

test: $(VENV)/.with-test
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-limits: $(VENV)/.with-test
	$(BIN)/pytest --quiet --numprocesses 2 -m limits tests/logs/test_limits.py

# The tests again, with each dependency at the lowest version that pyproject.toml allows.
test-oldest:
	rm -rf $(OLDEST) && $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python tests/support/lower_bounds.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --disable-pip-version-check --constraint $(OLDEST)/pins.txt \
		--editable '.[test]'
	$(OLDEST)/bin/pytest --quiet --numprocesses auto --maxprocesses 8

test-install: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/pytest --quiet -m install tests/test_install.py

# The S3 server that the tests and the benchmark start on loopback.
$(WEED):
	micromamba create --quiet --yes --prefix $(CURDIR)/build/seaweedfs --channel conda-forge seaweedfs

test-stores: $(VENV)/.with-test $(VENV)/.with-test-stores $(WEED)
	$(BIN)/pytest --quiet --numprocesses 2 -m stores

# The tests' JVMs are short-lived, so their optimising compiler costs more time than it saves.
test-spark: $(VENV)/.with-test $(VENV)/.with-test-stores $(VENV)/.with-spark $(WEED)
	JAVA_TOOL_OPTIONS='-XX:TieredStopAtLevel=1 -XX:+UseSerialGC' $(BIN)/pytest --quiet -m spark

tests/prebid/node_modules: tests/prebid/package.json
	cd tests/prebid && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@

test-prebid: $(VENV)/.with-test tests/prebid/node_modules
	$(BIN)/pytest --quiet -m prebid tests/prebid

test-browser: $(VENV)/.with-test $(VENV)/.with-browser
	$(BIN)/pytest --quiet -m browser tests/browser

bench: $(VENV)/.with-bench $(VENV)/.with-test-stores $(WEED) tests/prebid/node_modules
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.buckets

docs: $(VENV)/.with-test
	$(BIN)/python -m docs.generate

images: $(VENV)/.base
	$(BIN)/python docs/images/draw.py

sample-data: $(VENV)/.base
	$(BIN)/python sample_data/regenerate.py sample_data

clean:
	rm -rf build $(VENV)
