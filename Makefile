# Every target creates .venv if it is missing. ARGS goes to the command: make evaluate ARGS=--paper
PYTHON ?= python3
BIN := .venv/bin

.PHONY: evaluate train test lint docs test-slow test-libraries

evaluate: .venv/installed
	@$(BIN)/python evaluate.py $(ARGS)

train: .venv/installed
	@$(BIN)/python train.py $(ARGS)

test: lint
	@$(BIN)/python -m compileall -q aegis_gym agents
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

test-slow: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	$(BIN)/python -m zensical build --clean --strict

# In an environment of their own, since they need other versions than constraints.txt.
test-libraries: .venv-libraries/installed
	.venv-libraries/bin/python -m pytest -o addopts= --noconftest tests/libraries $(ARGS)

.venv-libraries/installed: pyproject.toml tests/libraries/constraints.txt
	test -x .venv-libraries/bin/pip || $(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python -m pip install --quiet -c tests/libraries/constraints.txt -e ".[libraries]"
	@touch $@

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("aegis-gym needs Python 3.11 or later: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv; this takes a few minutes, once."
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	@touch $@
