PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --no-compile
EXPERIMENTS = geometry bias rates pooled logistic shapes comparison

.PHONY: demo reproduce test lint

demo: $(VENV)/.demo
	$(BIN)/smgjax fair diabetes --out results/diabetes

reproduce: $(VENV)/.demo
	for name in $(EXPERIMENTS); do \
		$(BIN)/python -m experiments.paper.$$name --out results/paper/$$name || exit; \
	done

test: $(VENV)/.test
	$(BIN)/pytest -n 2

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/mypy

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.created
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml $(VENV)/.created
	$(INSTALL) -e '.[$*]'
	touch $@
