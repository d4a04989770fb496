PYTHON ?= python3
BIN := .venv/bin
# Many tests wait on a real clock, so four workers are faster even on two cores.
PYTEST := -m pytest -n 4 --dist worksteal
# Between them, these use each library. The two exceptions are slow, and use no other.
QUICK_TESTS := tests/forecasts tests/solver/test_engines.py \
	$(addprefix tests/dispatcher/,test_commands.py test_config.py test_mqtt_limits.py test_planner.py \
	daemon/test_notifier.py web/test_metrics.py web/test_server.py gateway/test_settings.py) \
	-k "not test_load_forecast and not test_a_daemon_sends"

.PHONY: demo test test-lowest lint install peers bench-solver bench-realtime

demo: install
	@$(BIN)/dispatcher demo

test: .venv/.dev peers
	$(BIN)/python $(PYTEST)

test-lowest: .venv-lowest/.installed
	PYTHONDONTWRITEBYTECODE= PYTHONPATH="$(CURDIR)" .venv-lowest/bin/python $(PYTEST) $(QUICK_TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The rivals get an environment of their own, so that the service's stays as it ships.
bench-solver: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.solver

bench-realtime: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks.realtime

install: .venv/.installed

# Other people's Modbus and BACnet, to test the gateway against. Without npm those tests skip.
peers: $(if $(shell command -v npm),tests/peers/node_modules/.installed)

tests/peers/node_modules/.installed: tests/peers/package.json
	cd tests/peers && npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts --omit=optional
	@touch $@

.venv/.installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt
	$(BIN)/pip install --quiet --no-deps -e .
	@touch $@

.venv/.dev: .venv/.installed requirements-dev.txt
	$(BIN)/pip install --quiet -r requirements-dev.txt
	@touch $@

.venv-lowest/.installed: requirements-lowest.txt
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet --no-compile --no-deps -r requirements-lowest.txt
	.venv-lowest/bin/pip check
	@touch $@

.venv-bench/.installed: requirements.txt requirements-bench.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet -r requirements-bench.txt
	@touch $@
