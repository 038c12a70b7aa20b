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
# The shipped weights are fixed, so the operators keep one seed. The solvers are judged on a seed that no tuning has seen.
OPERATOR := $(BIN)/python -m experiments
SOLVER := NFIST_SEED=2031 $(OPERATOR)

results: $(VENV)/.bench
	for module in tables coverage ranges gradients planning ablation paper_network figures; do \
		$(OPERATOR).$$module || exit 1; done
	for module in gaps trials single_tasks nearby weighted weighted_terms games control_costs; do \
		$(SOLVER).$$module || exit 1; done
	$(SOLVER).trials --order 2 --count 40
	for module in momentum routes; do $(SOLVER).$$module $(if $(DATA),--maps $(DATA)) || exit 1; done
	for module in lineages transitions dynamics $(if $(DATA),embryoid); do $(SOLVER).$$module $(DATA) || exit 1; done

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
