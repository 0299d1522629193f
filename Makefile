PYTHON ?= python3
BIN := .venv/bin

# uv installs in seconds what takes pip minutes. Where it cannot reach the index, pip does.
define install
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	{ $(BIN)/pip install -q uv && $(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python -e '$(1)'; } \
		|| $(BIN)/pip install -q -e '$(1)'
	touch $@
endef

.PHONY: demo test test-accelerator bench notebooks

demo: .venv/.installed
	$(BIN)/jams run drift --beta 8 --n-rep 100 --k 1 --runs 1e4 --seed 0

test: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The tests of bias again, on the CPU, with the engine's settings for a GPU or TPU.
test-accelerator: .venv/.installed-test
	$(BIN)/pytest -q -n 2 --accelerator-settings \
		$(foreach name,finite_chains variants reference_values literal,tests/test_$(name).py)

bench: .venv/.installed
	$(BIN)/python -m experiments.benchmarks.speed
	$(BIN)/python -m experiments.benchmarks.own_models

notebooks: .venv/.installed-notebooks
	$(BIN)/python -m experiments.notebooks

.venv/.installed: pyproject.toml
	$(call install,.)

.venv/.installed-%: pyproject.toml
	$(call install,.[$*])
