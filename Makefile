PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint format

demo: $(VENV)/.demo  ## the daemon on a simulated pack; CHIP=bq79606 for another
	@$(BIN)/bmsd demo $(if $(CHIP),--chip $(CHIP))

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto

.PHONY: test-service test-home-assistant schema
test-service: $(VENV)/.test  ## as root: the installer and unit on a booted Debian, and the image
	$(BIN)/pytest -v -m slow tests/service

HA_VENV ?= .venv-home-assistant
HA_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.13.*/bin/python) python3.13)
test-home-assistant: $(VENV)/.test $(HA_VENV)/installed  ## real Home Assistant against the daemon
	HOME_ASSISTANT_PYTHON=$(HA_VENV)/bin/python $(BIN)/pytest -v -m slow tests/telemetry/test_real_home_assistant.py

# Home Assistant comes first and alone, for the constraints inside it: without them pip searches for ages.
$(HA_VENV)/installed:
	$(HA_PYTHON) -m venv $(HA_VENV) || { echo "This needs Python 3.13. Name one with HA_PYTHON=."; exit 1; }
	$(HA_VENV)/bin/pip install --quiet --no-deps 'homeassistant>=2025.4.4'
	$(HA_VENV)/bin/pip install --quiet homeassistant paho-mqtt \
		-c $(HA_VENV)/lib/*/site-packages/homeassistant/package_constraints.txt
	touch $@

schema: $(VENV)/.test  ## write docs/schema/ from the code
	$(BIN)/python tools/make_schema.py

.PHONY: test-slow campaign soak bench accuracy figures docs
campaign: $(VENV)/.test  ## every fault on every driver, with twenty more seeds
	$(BIN)/pytest -q -n auto -m 'slow or not slow' tests/campaign

soak: $(VENV)/.test
	$(BIN)/python -m benchmarks.soak $(CHIP)

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks.daemon
	$(BIN)/python -m benchmarks.offline
	$(BIN)/python -m benchmarks.web_load

test-slow: $(VENV)/.test  ## the other slow tests: the demo on every chip, more seeds, the measured logs
	$(BIN)/pytest -q -n auto -m slow --ignore tests/campaign --ignore tests/service -k 'not real_home_assistant'

accuracy figures: $(VENV)/.test
	$(BIN)/python -m benchmarks.$@

docs: schema
	$(BIN)/python -m tools.reference

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# A stamp for each extra that has been installed.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[$*]'
	touch $@
