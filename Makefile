PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SHARED ?= ../shared
CORE := pyproject.toml setup.py $(shell find cext -type f)

.PHONY: install demo test lint fuzz benchmarks arm image-check

install: $(VENV)/installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(CORE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-%: $(CORE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@ $(VENV)/installed

.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed
	@$(BIN)/edge-agent demo

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

fuzz: $(VENV)/installed-dev
	PYTHON=$(abspath $(BIN))/python tests/fuzz_with_sanitizers.sh

benchmarks: $(VENV)/installed-benchmarks
	for name in changes significance events homes reading agent fleet; do \
		$(BIN)/python -m benchmarks.$$name --shared $(SHARED) || exit; \
	done

arm: $(VENV)/installed-dev
	PYTHON=$(abspath $(BIN))/python docker/check_arm.sh

image-check:
	docker/check_image.sh
