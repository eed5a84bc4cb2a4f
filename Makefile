PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
QUICK_TESTS := tests/observations tests/support tests/workflow tests/report/test_report.py \
	tests/inference/test_saved.py tests/cli/test_fit.py tests/cli/test_inspect.py \
	tests/process/test_definition.py tests/simulation/test_run.py tests/test_public_surface.py
SAMPLER_TESTS := tests/simulation tests/numerics/test_variates.py tests/cascade/test_cohorts.py

.PHONY: demo test quick-tests long-tests slow-tests lint docs benchmarks newest-peers calibration

demo: $(VENV)/installed
	$(BIN)/jaxpop demo --overwrite

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

quick-tests: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(QUICK_TESTS)

long-tests: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m "long and not slow"

slow-tests: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m slow
	TEST_WITH_XLA_DEFAULTS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 $(SAMPLER_TESTS) -m "not slow"

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmarks: $(VENV)/installed-benchmarks
	$(BIN)/python -m experiments.run benchmarks
	$(MAKE) newest-peers VENV=$(VENV)-peers

newest-peers: $(VENV)/installed-peers
	$(BIN)/python -m experiments.run benchmarks gradients particle_filter

calibration: $(VENV)/installed-test $(VENV)/installed-benchmarks
	$(BIN)/python -m experiments.run calibration

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PIP_OPTIONS)
	touch $@
