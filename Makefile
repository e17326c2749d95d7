PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint lowest docs notebooks bench catalogue pins

demo: .venv/demo-installed
	$(BIN)/hadmm-pp run 1-LV-rural1--2-sw --day 2016-05-20 --max-vm-pu 1.05 --out out/demo

test: .venv/dev-installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Runs the smoke test on the lowest versions that pyproject.toml declares.
FLOORS := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(d.replace(">=", "==") for d in project["dependencies"]))
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		pytest $$($(PYTHON) -c '$(FLOORS)')
	NUMBA_CACHE_DIR=.venv-lowest/numba .venv-lowest/bin/python -m pytest -q tests/test_smoke.py

docs: .venv/dev-installed
	rm -rf out/docs
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs/site -d out/doctrees docs out/docs
	@echo "open out/docs/index.html"

# Runs the notebooks, and stores them with their outputs.
notebooks: .venv/dev-installed
	$(BIN)/python docs/site/store_notebooks.py

# Those that take times run one after another. Those that only count then run side by side.
TIMED := scale "hard large" levers history command workers solvers ipopt phases report_page year_scan adoption meters planning searches
COUNTED := "hard rows feeders" heuristics replan own_subtree
RUN := xargs -I {} bash -o pipefail -c '$(BIN)/python -m benchmarks.{} 2>&1 | tee "out/bench/{}.txt"'
bench: .venv/dev-installed
	mkdir -p out/bench
	$(BIN)/python -m compileall -q hadmm_pp
	printf '%s\n' $(TIMED) | $(RUN)
	printf '%s\n' $(COUNTED) | NUMBA_NUM_THREADS=1 OMP_NUM_THREADS=1 $(RUN:xargs=xargs -P 2)

# GRIDS="case33bw cigre_lv" takes a sample.
catalogue: .venv/dev-installed
	$(BIN)/python -m benchmarks.catalogue $(GRIDS)

# Pins what .venv holds now.
pins:
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[simbench]"
	touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@
