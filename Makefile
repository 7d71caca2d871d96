PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench clean

demo: .venv/.has-package
	@echo "A smoker, back from Asia, is short of breath and has an abnormal X-ray. What is wrong?"
	$(BIN)/bjt marginals datasets/chest_clinic tuberculosis cancer bronchitis \
		-e smoker=yes -e asia=yes -e dyspnoea=yes -e xray=abnormal

test: .venv/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache dist

.venv/.has-package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.has-%: .venv/.has-package
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
