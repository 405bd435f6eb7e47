# Every target creates .venv if it is missing. ARGS goes to the command: make evaluate ARGS=--paper
PYTHON ?= python3
BIN := .venv/bin
# pip would compile all of torch's files. We let Python compile those that it imports, and keep them.
PIP := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: evaluate train testbed results test test-fast test-processors test-libraries kernels lint docs

evaluate: .venv/installed
	@$(BIN)/python evaluate.py $(ARGS)

train: .venv/installed
	@$(BIN)/python train.py $(ARGS)

testbed: .venv/installed
	@$(BIN)/python examples/testbed/run.py $(ARGS)

results: .venv/installed
	@$(BIN)/python -m tools.results $(ARGS)

# The linters use one core, so the other compiles the kernels that both test workers need first.
test: .venv/installed
	@$(MAKE) --no-print-directory -j 2 lint kernels
	$(PYTEST) $(ARGS)

kernels: .venv/installed
	@$(BIN)/python -c 'import aegis_agents; aegis_agents.evaluate(users=4, seeds=1, explain=True)'

test-fast: .venv/installed
	$(PYTEST) -m "not slow" $(ARGS)

# The pinned episodes and the stored files, with the arithmetic of a processor that has no AVX-512,
# and then of one that has no AVX2 either.
PINS := tests/test_promises.py tests/test_old_imports.py
AVX512 := X86_V4 AVX512_ICL AVX512_SPR
test-processors: .venv/installed
	NPY_DISABLE_CPU_FEATURES="$(AVX512)" $(PYTEST) $(PINS) $(ARGS)
	NPY_DISABLE_CPU_FEATURES="X86_V3 $(AVX512)" ATEN_CPU_CAPABILITY=default \
	GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2,-FMA $(PYTEST) $(PINS) $(ARGS)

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
	.venv-libraries/bin/python $(PIP) -c tests/libraries/constraints.txt -e ".[libraries]"
	@touch $@

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("aegis-gym needs Python 3.11 or later: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv; this takes a few minutes, once."
	$(BIN)/python $(PIP) -c constraints.txt -e ".[dev]"
	@$(BIN)/python -c 'import aegis_agents.commands.evaluate, aegis_agents.report.page, stable_baselines3'
	@touch $@
