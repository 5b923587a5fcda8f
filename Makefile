PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A file's tests share compiled code, so they stay in one process. The processes fill the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

# Every group of tables in bench/__main__.py, apart from the benchmarks.
VALIDATION := models validation kor-2010 cao-2024 liu-2019 diagnostics no-model imputation \
  cure-test follow-up two-phase penalties aft frailty intervals fine-gray cumulative-incidence \
  competing-mixture transformation varying

.PHONY: demo test test-slow test-exhaustive lint docs docs-serve figures wheel bench validate

demo: $(VENV)/installed
	mkdir -p build
	$(BIN)/jaxcure fit nwtco \
	  "Surv(time, event) ~ unfavourable_central + C(stage) + I(age_months / 12)" \
	  --bootstrap 2000 --seed 1 --progress \
	  --cure-at unfavourable_central=0,1 --cure-at stage=1,2,3,4 --cure-at age_months=36 \
	  --plot build/wilms.png --plot-by unfavourable_central

test: $(VENV)/installed-dev
	$(PYTEST) -m "(quick or not slow) and not exhaustive"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m "slow and not quick and not exhaustive"

test-exhaustive: $(VENV)/installed-dev
	$(PYTEST) -m exhaustive

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

# A browser allows the search only on pages that come from a server.
docs-serve: $(VENV)/installed-docs
	$(BIN)/mkdocs serve --open

figures: $(VENV)/installed
	$(BIN)/python -m bench.tutorials
	$(BIN)/python -m bench.chart

wheel:
	PYTHON=$(PYTHON) .ci/wheel

bench: $(VENV)/installed-dev
	$(BIN)/python -m bench benchmarks
	$(BIN)/python -m bench.chart

validate: $(VENV)/installed-dev
	for group in $(VALIDATION); do $(BIN)/python -m bench $$group || exit; done

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed-docs
