PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A file's tests share compiled code, so they stay in one process. The processes fill the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint bench validate

demo: $(VENV)/installed
	mkdir -p build
	$(BIN)/jaxcure fit nwtco \
	  "Surv(time, event) ~ unfavourable_central + C(stage) + I(age_months / 12)" \
	  --bootstrap 2000 --seed 1 --progress \
	  --cure-at unfavourable_central=0,1 --cure-at stage=1,2,3,4 --cure-at age_months=36 \
	  --plot build/wilms.png --plot-by unfavourable_central

test: $(VENV)/installed-dev
	$(PYTEST) -m "quick or not slow"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m "slow and not quick"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed-dev
	$(BIN)/python -m bench benchmarks

validate: $(VENV)/installed-dev
	for page in validation kor-2010 cao-2024 liu-2019 diagnostics no-model imputation; do $(BIN)/python -m bench $$page || exit; done

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
