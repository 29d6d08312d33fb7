PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs notebook benchmark

demo: .venv/installed
	$(BIN)/msm-revfix demo --force

test: .venv/installed-dev
	$(BIN)/pytest -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

notebook: .venv/installed-dev
	$(BIN)/python examples/get_trypsin.py docs/trypsin $(ARGS)
	$(BIN)/jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False \
		docs/trypsin.ipynb

benchmark: .venv/installed-dev
	$(BIN)/python examples/benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
