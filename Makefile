PYTHON ?= python3
BIN = .venv/bin
PINNED = install --quiet -c envs/constraints.txt
SOURCES = pyproject.toml envs/constraints.txt
# The gpu extra, for the tests that load CUDA's libraries and check our calls against CuPy.
CUPY = $(CURDIR)/.venv-cupy

.PHONY: demo test test-slow test-slurm test-reduce test-container lint bench validate generated

demo: .venv/.ready
	$(BIN)/sfft-survey demo demo --quiet rules

test: .venv/.ready
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow" --ignore tests/reduce/test_reduction.py

test-slow: .venv/.dev $(CUPY)/.ready
	SFFT_CUPY_VENV=$(CUPY) $(BIN)/pytest -n 2 --dist loadgroup -m slow --ignore tests/reduce/test_reduction.py

test-slurm: .venv/.ready
	PATH="$(CURDIR)/$(BIN):$$PATH" tests/slurm/run.sh

test-reduce: .venv-reduce/.ready
	.venv-reduce/bin/pytest tests/reduce/test_reduction.py

test-container:
	tests/container/run.sh

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile rules

bench: .venv/.ready .venv-peers/.ready
	$(BIN)/python benchmarks/bench.py --peers .venv-peers/bin/python $(ARGS)

validate: .venv/.dev
	$(BIN)/python benchmarks/validate.py $(ARGS)

generated: .venv/.ready
	$(BIN)/python envs/write.py
	$(BIN)/python docs/write_settings.py
	$(BIN)/python docs/write_api.py

.venv/.ready: $(SOURCES)
	$(PYTHON) -m venv .venv
	$(BIN)/pip $(PINNED) -e ".[test]"
	$(BIN)/python -m compileall -q sfftcore
	touch $@

# ois imports NumPy in its build script without declaring it, so it cannot be an ordinary extra.
.venv/.dev: .venv/.ready
	$(BIN)/pip $(PINNED) -e ".[dev]" setuptools wheel
	$(BIN)/pip $(PINNED) --no-build-isolation ois
	touch $@

.venv-reduce/.ready: $(SOURCES)
	$(PYTHON) -m venv .venv-reduce
	.venv-reduce/bin/pip $(PINNED) -e ".[test,reduce]"
	touch $@

# properimage depends on a package whose build needs pkg_resources, which new setuptools lacks.
.venv-peers/.ready: envs/constraints.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip $(PINNED) "setuptools<81" wheel sfft pyfftw
	.venv-peers/bin/pip $(PINNED) --no-build-isolation ois properimage
	touch $@

$(CUPY)/.ready: $(SOURCES)
	$(PYTHON) -m venv $(CUPY)
	$(CUPY)/bin/pip $(PINNED) --no-compile -e ".[gpu]"
	touch $@
