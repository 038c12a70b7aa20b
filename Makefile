PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-cellrank lint docs results bench

demo: $(VENV)/.core
	$(BIN)/python -m experiments.demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

# CellRank's pins get an environment of their own.
test-cellrank:
	$(MAKE) VENV=$(VENV)-cellrank $(VENV)-cellrank/.dev
	$(VENV)-cellrank/bin/python -m pip install --quiet cellrank
	$(VENV)-cellrank/bin/python -m pytest tests/project/test_docs.py -k cells.md

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# DATA is a folder with the public maps and cells that docs/results.md names.
results: $(VENV)/.bench
	for module in tables coverage ranges gradients planning gaps single_tasks nearby weighted weighed_terms games control_costs ablation figures; do \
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
	for module in inference versions data peers couplings training scaling copies; do $(BIN)/python -m benchmarks.$$module || exit 1; done
	$(BIN)/python -m benchmarks.fits $(DATA)

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
