PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
HASS ?= $(VENV)/homeassistant
GRAFANA ?= $(VENV)/grafana
# CONSTRAINTS=constraints.txt installs the versions that CI tests.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(CONSTRAINTS:%=-c %)

.PHONY: demo test lint cluster homeassistant dashboard constraints

demo: $(VENV)/.run  ## a broker, the centre and 100 simulated nodes; ARGS="--slots 30" stops it
	@$(BIN)/onebit demo $(ARGS)

test: $(VENV)/.test  ## a test that needs a missing program says so and is skipped, except in CI
	$(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

cluster: $(VENV)/.test  ## failover on three RabbitMQ members; needs Debian's rabbitmq-server
	$(BIN)/python -m pytest -s tests/cluster/rabbitmq_trial.py

homeassistant: $(VENV)/.test $(HASS)/.done  ## discovery against a real Home Assistant; needs Python 3.11
	HASS_PYTHON=$(HASS)/bin/python $(BIN)/python -m pytest tests/homeassistant/trial.py

dashboard: $(VENV)/.test $(GRAFANA)/.done  ## the dashboard against Grafana's schema; needs npm
	GRAFANA_MODULES=$(GRAFANA)/node_modules $(BIN)/python -m pytest tests/deploy/grafana_trial.py

lint: $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "onebit needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.run: pyproject.toml | $(BIN)/python
	@echo 'Installing onebit into $(VENV). The first time, this takes about a minute.'
	@$(INSTALL) --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[test]'
	@# Only for its umqtt, which the firmware's tests run under MicroPython.
	$(INSTALL) --no-deps --upgrade --target $(VENV)/micropython terkin-micropython-libraries
	@touch $@

$(VENV)/.lint: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[lint]'
	@touch $@

# It pins another paho, so it has a venv of its own. Without its own constraints, pip never finishes.
$(HASS)/.done:
	python3.11 -m venv $(HASS)
	$(HASS)/bin/pip install --quiet --no-deps homeassistant==2024.3.3
	$(HASS)/bin/pip install --quiet \
	  -c $(HASS)/lib/python3.11/site-packages/homeassistant/package_constraints.txt \
	  homeassistant==2024.3.3 aiohttp_cors aiohttp-fast-url-dispatcher aiohttp-zlib-ng janus \
	  paho-mqtt pillow sqlalchemy
	@touch $@

# The schema has the version of the Grafana in deploy/compose/compose.yaml.
$(GRAFANA)/.done: Makefile
	npm install --prefix $(GRAFANA) --loglevel error --ignore-scripts --no-audit --no-fund \
	  --save-exact @grafana/schema@12.1.0 typescript@5.8.3
	@touch $@

constraints: $(VENV)/.test $(VENV)/.lint
	{ echo '# The versions that CI tests, on Python 3.11. `make constraints` writes this.'; \
	  $(BIN)/python -m pip list --format freeze --exclude-editable --exclude pip --exclude setuptools; \
	} > constraints.txt
