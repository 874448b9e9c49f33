PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
HASS_PYTHON ?= python3.14
HASS := $(VENV)/home-assistant
SHARED ?= ../shared
CORE := pyproject.toml setup.py $(shell find cext -type f)

.PHONY: install demo test lint fuzz soak cluster home-assistant benchmarks arm addon image-check

install: $(VENV)/installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

COMPILING = @echo "Installing the dependencies and compiling the Cython core. This takes about two minutes, the first time." >&2

$(VENV)/installed: $(CORE) | $(BIN)/python
	$(COMPILING)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-%: $(CORE) | $(BIN)/python
	$(COMPILING)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@ $(VENV)/installed

.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed
	@$(BIN)/edge-agent demo

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses=4  # many tests wait on timers, so even two cores gain

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/stubtest edge_agent._core --allowlist tests/stubtest_allowlist.txt
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(shell find cext -name '*.pyx' -o -name '*.pxd')
	$(BIN)/lint-imports --no-cache

fuzz: $(VENV)/installed-dev
	PYTHON=$(abspath $(BIN))/python tests/fuzz_with_sanitizers.sh

soak: $(VENV)/installed-dev
	$(BIN)/python -m tests.soak --shared $(SHARED)

cluster: $(VENV)/installed-dev
	$(BIN)/python -m pytest -s tests/three_servers.py

$(HASS)/installed: tests/support/home_assistant_needs.py
	$(HASS_PYTHON) -m venv $(HASS)
	$(HASS)/bin/pip install --quiet homeassistant==2026.12.2
	$(HASS)/bin/python -I $< > $(HASS)/needs.txt
	$(HASS)/bin/pip install --quiet -r $(HASS)/needs.txt -c $(HASS)/lib/*/site-packages/homeassistant/package_constraints.txt
	@touch $@

home-assistant: $(VENV)/installed-dev $(HASS)/installed
	HASS=$(abspath $(HASS))/bin/hass $(BIN)/python -m pytest -n2 tests/adapters/test_home_assistant_input.py tests/real_home_assistant.py

benchmarks: $(VENV)/installed-benchmarks
	for name in changes significance events fluctuating recordings homes solar alerts reading agent cluster fleet; do \
		$(BIN)/python -m benchmarks.$$name --shared $(SHARED) $(if $(QUICK),--quick) || exit; \
	done

arm: $(VENV)/installed-dev
	PYTHON=$(abspath $(BIN))/python docker/check_arm.sh

addon: $(VENV)/installed-dev
	$(BIN)/python -m build --sdist --outdir dist/edge-agent-addon
	cp docker/addon/* dist/edge-agent-addon

image-check:
	docker/check_image.sh
