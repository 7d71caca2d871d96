PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q
APT := $(if $(filter 0,$(shell id -u)),,sudo) env DEBIAN_FRONTEND=noninteractive apt-get -qq

# Installs a Debian package unless the first command shows that it is there.
need = { $(1); } >/dev/null 2>&1 || { $(APT) update && $(APT) install -y $(2); }

# Packages are installed uncompiled, so each process would otherwise compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-engines test-pages test-install lint bench servers clean

demo: .venv/.has-package
	@echo "A smoker, back from Asia, is short of breath and has an abnormal X-ray. What is wrong?"
	$(BIN)/bjt marginals datasets/chest_clinic tuberculosis cancer bronchitis \
		-e smoker=yes -e asia=yes -e dyspnoea=yes -e xray=abnormal

test: .venv/.has-test
	$(PYTEST) -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/.has-test
	$(PYTEST) -n auto --maxprocesses 4 -m slow

test-engines: .venv/.has-test servers
	$(MAKE) --jobs 2 --output-sync test-postgres test-spark

test-postgres test-spark: test-%:
	BJT_ENGINES=$* $(PYTEST) tests/engines -k $*

test-pages: .venv/.has-test .venv/.has-pages
	$(call need,command -v chromium,chromium)
	BJT_BROWSER=chromium $(PYTEST) tests/display tests/explore/test_page.py

test-install: .venv/.has-package
	PYTHON=$(abspath $(BIN))/python bash .ci/install

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.has-bench $(if $(filter engines,$(ONLY)),.venv/.has-test servers)
	$(BIN)/python -m benchmarks $(ONLY)

servers: .venv/.has-postgres .venv/.has-spark
	$(call need,ls /usr/lib/postgresql/*/bin/initdb || command -v initdb,postgresql)
	$(call need,command -v java,default-jre-headless)

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache dist

.venv/.has-package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/.has-%: .venv/.has-package
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
