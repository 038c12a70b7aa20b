PYTHON ?= python3
# The newest Python that JAX supports.
NEWEST_PYTHON ?= python3.14
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: demo test test-all test-oldest test-newest test-cellrank device lint docs results bench

demo: $(VENV)/.core
	$(BIN)/python -m experiments.demo

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(BIN)/python $(PYTEST)

# Each of the next three makes an environment of its own. TESTS="" adds the slow tests to the first two.
TESTS ?= not slow

test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	sed -nE '/^dependencies/,/^]/s/^ +"([a-z-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml > $(VENV)-oldest/bounds.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -r $(VENV)-oldest/bounds.txt -e ".[test]"
	$(VENV)-oldest/bin/python $(PYTEST) -m "$(TESTS)"

test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet -e ".[test]"
	$(VENV)-newest/bin/python $(PYTEST) -m "$(TESTS)"

test-cellrank:
	$(PYTHON) -m venv --clear $(VENV)-cellrank
	$(VENV)-cellrank/bin/python -m pip install --quiet -e ".[test]" cellrank moscot
	$(VENV)-cellrank/bin/python -c "import cellrank, moscot.problems"
	$(VENV)-cellrank/bin/python -m pytest tests/project/test_docs.py -k cells.md

# For a GPU, give EXTRA=cuda13, or EXTRA=cuda for CUDA 12.
device: $(VENV)/.$(or $(EXTRA),core)
	$(BIN)/python -m benchmarks.device

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# DATA is a folder with the public maps and cells that docs/results.md names.
results: $(VENV)/.bench
	for module in tables coverage ranges gradients planning gaps single_tasks nearby weighted weighted_terms games control_costs ablation paper_network figures; do \
		$(BIN)/python -m experiments.$$module || exit 1; done
	NFIST_SEED=2029 $(BIN)/python -m experiments.trials
	NFIST_SEED=2028 $(BIN)/python -m experiments.trials --order 2 --count 40
	NFIST_SEED=2028 $(BIN)/python -m experiments.momentum $(if $(DATA),--maps $(DATA))
	$(BIN)/python -m experiments.routes $(if $(DATA),--maps $(DATA))
	$(BIN)/python -m experiments.lineages $(DATA)
	$(BIN)/python -m experiments.transitions $(DATA)
	$(BIN)/python -m experiments.dynamics $(DATA)
	$(if $(DATA),$(BIN)/python -m experiments.embryoid $(DATA))

bench: $(VENV)/.bench
	for module in inference versions data peers couplings training scaling copies cells; do $(BIN)/python -m benchmarks.$$module || exit 1; done
	$(BIN)/python -m benchmarks.fits $(DATA)

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(addprefix $(VENV)/.,dev bench docs cuda cuda13): $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
