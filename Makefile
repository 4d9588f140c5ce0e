PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One worker more than there are cores, as some tests wait for a broker or a daemon.
WORKERS := $(shell expr $$(nproc) + 1)
PYTEST := $(BIN)/pytest -q -n $(WORKERS) --maxprocesses 4 --dist worksteal
BALANCING_VENV ?= .venv-balancing
ARCH = armhf arm64
HA_VENV ?= .venv-home-assistant
HA_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.13.*/bin/python) python3.13)

.PHONY: demo test lint format docs profiles bench accuracy balancing following figures
.PHONY: own-profile campaign mutations soak test-slow test-service test-home-assistant test-arm

# CHIP=bq79606, say, picks another chip for `demo` and `soak`.
demo: $(VENV)/.demo
	@$(BIN)/bmsd demo $(if $(CHIP),--chip $(CHIP))

# Many tests start bmsd, which would be compiled each time where Python is told to write no bytecode.
test: $(VENV)/.test
	@$(BIN)/python -m compileall -q bmsd drivers
	$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

docs: $(VENV)/.test
	$(BIN)/python -m tools.reference
	$(BIN)/python -m tools.make_schema

# The slow checks; CONTRIBUTING.md says what each does.

campaign: $(VENV)/.test
	$(PYTEST) -m 'slow or not slow' tests/campaign

# PARTS="limits alarms" picks parts of tools/mutations.toml.
mutations: $(VENV)/.mutations
	nice $(BIN)/python -m tools.mutations $(PARTS)

soak: $(VENV)/.test
	$(BIN)/python -m benchmarks.soak $(CHIP)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow --ignore tests/campaign --ignore tests/service -k 'not real_home_assistant'

test-service: $(VENV)/.test
	$(BIN)/pytest -v -m slow tests/service

test-home-assistant: $(VENV)/.test $(HA_VENV)/installed
	HOME_ASSISTANT_PYTHON=$(HA_VENV)/bin/python $(BIN)/pytest -v -m slow tests/outputs/homeassistant/test_real_home_assistant.py

# ARCH=armhf picks one architecture; otherwise they run side by side. TESTS=tests/drivers picks tests.
test-arm: $(VENV)/.web
	@$(MAKE) --no-print-directory --keep-going -j2 $(addprefix test-arm-,$(ARCH))

test-arm-%: SHELL := bash
test-arm-%:
	@set -o pipefail; $(BIN)/python -m tools.arm $* 2>&1 | sed -u 's/^/$*: /'

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks.daemon
	$(BIN)/python -m benchmarks.offline
	$(BIN)/python -m benchmarks.web_load
	$(BIN)/python -m benchmarks.page

accuracy: $(VENV)/.test
	$(BIN)/python -m benchmarks.accuracy --leave-out $(if $(DATA),--data $(DATA))

# SEED=3 deals other cells. NAMES="lfp-home 'level-nmc-*'" picks scenarios. JSON=runs.jsonl keeps every score.
balancing:
	@$(MAKE) --silent VENV=$(BALANCING_VENV) $(BALANCING_VENV)/.balancing
	@$(BALANCING_VENV)/bin/python -m benchmarks.balancing $(if $(SEED),--seed $(SEED)) $(if $(JSON),--json $(JSON)) $(NAMES)

# NAMES=nmc-on-nca picks scenarios. The cells' lives are kept, so a second run is far quicker.
own-profile:
	@$(MAKE) --silent VENV=$(BALANCING_VENV) $(BALANCING_VENV)/.balancing
	@$(BALANCING_VENV)/bin/python -m benchmarks.own_profile --cache .own_profile_cache $(NAMES)

# NAMES="frost runner" picks situations.
following: $(VENV)/.test
	$(BIN)/python -m benchmarks.following $(NAMES)

figures: $(VENV)/.test
	$(BIN)/python -m benchmarks.figures

profiles: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" tools/make_profiles.sh

# A stamp for each extra that has been installed.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[$*]'
	touch $@

# Home Assistant comes first and alone, for the constraints inside it: without them pip searches for ages.
$(HA_VENV)/installed:
	$(HA_PYTHON) -m venv $(HA_VENV) || { echo "This needs Python 3.13. Name one with HA_PYTHON=."; exit 1; }
	$(HA_VENV)/bin/pip install --quiet --no-deps 'homeassistant>=2025.4.4'
	$(HA_VENV)/bin/pip install --quiet homeassistant paho-mqtt \
		-c $(HA_VENV)/lib/*/site-packages/homeassistant/package_constraints.txt
	touch $@
