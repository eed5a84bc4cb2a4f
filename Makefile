PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
SAMPLER_TESTS := tests/simulation tests/numerics/test_variates.py tests/cascade/test_cohorts.py

.PHONY: demo test quick-tests slow-tests lint docs benchmarks calibration

demo: $(VENV)/installed
	$(BIN)/jaxpop demo --overwrite

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

slow-tests: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m slow
	TEST_WITH_XLA_DEFAULTS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 $(SAMPLER_TESTS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/installed-benchmarks
	$(BIN)/python -m experiments.run benchmarks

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
