PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
BUILT_DOCS := docs/html docs/reference/generated

.PHONY: demo docs test test-slow test-manual lint test-wheel test-oldest clean

$(BIN)/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(BIN)/.installed
	PATH="$(abspath $(BIN)):$$PATH" bash workflows/examples/demo.sh

# It starts afresh, since Sphinx does not repeat the warnings of pages that it has kept.
docs: $(BIN)/.installed
	rm -rf $(BUILT_DOCS)
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs docs/html
	@echo "Open docs/html/index.html in a browser."

test: $(BIN)/.installed
	$(PYTEST) -m "not (slow or real_data or manual)"

test-slow: $(BIN)/.installed
	$(PYTEST) -m "slow or real_data"

test-manual: $(BIN)/.installed
	$(PYTEST) -m manual

lint: $(BIN)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-wheel: $(BIN)/.installed
	bash .ci/test-wheel

test-oldest: $(BIN)/.installed
	bash .ci/test-oldest

clean:
	rm -rf .venv out dist $(BUILT_DOCS)
