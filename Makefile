PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --no-compile
EXPERIMENTS = geometry bias corrections rates pooled logistic shapes comparison
FAST = $(addprefix tests/, algorithms descent maths problems sets tables problem/test_problem.py \
	search/test_pareto_front.py search/test_published.py fair/test_estimator.py \
	cli/test_cli_tables.py test_front.py test_metrics.py test_pickles.py test_structure.py)

# Or every process that a test starts would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo reproduce bench gpu test test-fast test-lowest lint

demo: $(VENV)/.demo
	$(BIN)/smgjax fair diabetes --out results/diabetes

reproduce: $(VENV)/.demo
	for name in $(EXPERIMENTS); do \
		$(BIN)/python -m experiments.paper.$$name --out results/paper/$$name || exit; \
	done

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test-fast: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow' $(FAST)

test-lowest: $(VENV)/.created
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct -e '.[test]'
	$(VENV)/lowest/bin/pytest -n 2 --dist loadfile -m 'not slow' -W ignore::DeprecationWarning

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmarks $(if $(TABLES),--tables $(TABLES))

# With the Python that has your accelerator's JAX, so that nothing is installed.
gpu:
	$(PYTHON) -m experiments.gpu --out results/gpu $(if $(QUICK),--quick)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/mypy

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.created
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml $(VENV)/.created
	$(INSTALL) -e '.[$*]'
	touch $@
