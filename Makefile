PYTHON ?= python3
BIN := .venv/bin
PHANTOM := data/simulated_phantom
SMALL_64D := $(BIN)/python -c "from dipy.data import get_fnames; print(get_fnames(name='small_64D')[0])"

.PHONY: demo test lint test-wheel test-oldest clean

$(BIN)/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(BIN)/.installed
	$(BIN)/dipy_fit_antipodal $(PHANTOM)/dwi.nii.gz --smooth joint --spatial --sigma auto \
		--out_dir out/phantom --out_report report.html --force
	$(BIN)/dipy_fit_antipodal "$$($(SMALL_64D))" --smooth joint \
		--out_dir out/small_64D --force
	@echo "Open out/phantom/report.html in a browser."

test: $(BIN)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: $(BIN)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-wheel: $(BIN)/.installed
	bash .ci/test-wheel

test-oldest: $(BIN)/.installed
	bash .ci/test-oldest

clean:
	rm -rf .venv out dist
