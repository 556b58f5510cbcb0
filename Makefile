PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUN := $(BIN)/reservekit
OLDEST := build/oldest
WEED := $(or $(shell command -v weed),build/seaweedfs/bin/weed)
DEMO := build/demo
LOG := sample_data/exchange.parquet

.PHONY: demo test-tools check test lint test-slow test-limits test-oldest test-install test-stores test-spark test-prebid test-browser test-docs bench docs site images sample-data clean

# Each extra of pyproject.toml is installed when a target first needs it.
$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

demo: $(VENV)/.base
	@rm -rf $(DEMO) && mkdir -p $(DEMO)/logs && cp sample_data/prebid.jsonl.gz $(DEMO)/logs
	@echo "The demo's logs are synthetic and dated in the past, so expect the warning stale-log."
	@printf '\n== First price: go from a raw Prebid log to a floors file ==\n'
	$(RUN) init $(DEMO)/logs --dir $(DEMO)/job --by adUnitCode > $(DEMO)/init.txt
	$(MAKE) --silent --directory $(DEMO)/job nightly
	head -n 4 $(DEMO)/job/floors.csv
	@printf '\n== Serve $(DEMO)/job/floors.json to synthetic bidders for a day, and measure the lift ==\n'
	$(RUN) generate --scenario prebid --auctions 200000 --date 2026-01-06 --quiet \
		--reserves $(DEMO)/job/floors.json -o $(DEMO)/live.jsonl.gz
	$(RUN) monitor $(DEMO)/live.jsonl.gz --by adUnitCode -o $(DEMO)/lift.csv --html $(DEMO)/lift.html
	@printf '\n== Second price: choose a kind of reserve ==\n'
	$(RUN) compare $(LOG) --by slot \
		-o $(DEMO)/compare.csv --html $(DEMO)/compare.html
	@printf '\n== Fit it, and replay it on other auctions ==\n'
	$(RUN) optimize-eager-lp $(LOG) --pooling none --by slot \
		-o $(DEMO)/floors.csv --report $(DEMO)/report.json
	$(RUN) evaluate sample_data/exchange.csv --reserves $(DEMO)/floors.csv -o $(DEMO)/replay.csv
	@printf '\nOpen $(DEMO)/lift.html and $(DEMO)/compare.html in a browser.\n'
	@echo "docs/tutorial.md takes both paths step by step."

test: $(VENV)/.with-test
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8

# Everything that the suites need.
test-tools: $(addprefix $(VENV)/.with-,test lint docs browser test-stores spark) $(WEED) tests/prebid/node_modules

# Every suite, the longest first. After `make test-tools`, they can run side by side under --jobs.
check: test-spark test-oldest test test-slow test-install test-docs test-stores test-prebid lint test-browser test-limits

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slow: $(VENV)/.with-test
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 -m slow

test-limits: $(VENV)/.with-test
	$(BIN)/pytest --quiet --numprocesses 2 -m limits tests/logs/test_limits.py

# The tests again, with each dependency at the lowest version that pyproject.toml allows.
test-oldest:
	rm -rf $(OLDEST) && $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python tests/support/lower_bounds.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --disable-pip-version-check --constraint $(OLDEST)/pins.txt \
		--editable '.[test]'
	$(OLDEST)/bin/pytest --quiet --numprocesses auto --maxprocesses 8
	$(OLDEST)/bin/pytest --quiet --numprocesses auto --maxprocesses 8 -m slow --ignore tests/nightly --ignore tests/live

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

test-docs: $(VENV)/.with-test site
	$(BIN)/pytest --quiet --numprocesses 2 -m docs tests/docs

bench: $(VENV)/.with-bench $(VENV)/.with-test-stores $(WEED) tests/prebid/node_modules
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.buckets

docs: $(VENV)/.with-test
	$(BIN)/python -m docs.generate

site: $(VENV)/.with-docs
	$(BIN)/zensical build --clean --strict

images: $(VENV)/.base
	$(BIN)/python docs/images/draw.py

sample-data: $(VENV)/.base
	$(BIN)/python sample_data/regenerate.py sample_data

clean:
	rm -rf build $(VENV)
