PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests and the manual get the versions in this file, so a release elsewhere cannot break them.
PINS ?= tests/constraints.txt

# uv installs in seconds what takes pip minutes. Where it cannot reach the index, pip does.
define install
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	{ $(BIN)/pip install -q uv && $(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python -e '$(1)' $(2); } \
		|| $(BIN)/pip install -q -e '$(1)' $(2)
	touch $@
endef

.PHONY: demo docs test test-long test-accelerator test-newest test-lowest pins gpu-check bench notebooks pages

demo: $(VENV)/.installed
	$(BIN)/jams run drift --beta 8 --n-rep 100 --k 1 --runs 1e4 --seed 0

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m 'not long'

# The tests that take longest: variants, reference values, learning, and several processes.
test-long: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m long

# The tests of bias again, on the CPU, with the XLA engine's settings for a GPU or TPU.
test-accelerator: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --accelerator-settings \
		$(foreach name,finite_chains variants reference_values literal,tests/engine/test_$(name).py)

# `make test` with the newest version of every package, in a fresh environment.
test-newest:
	rm -rf .venv-newest
	$(MAKE) test VENV=.venv-newest PINS=

# The tests with the lowest version of each package that pyproject.toml allows. Use Python 3.11.
test-lowest:
	rm -rf .venv-lowest && mkdir .venv-lowest
	grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-lowest/lowest.txt
	$(MAKE) .venv-lowest/.installed-test VENV=.venv-lowest PINS=.venv-lowest/lowest.txt
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder \
		-W ignore::DeprecationWarning -k 'not long or adapters'

# Pin the newest versions for each Python, apart from those that tests/held-back.txt lists.
pins: $(VENV)/.installed
	$(BIN)/uv pip compile -q pyproject.toml --extra test --extra docs -c tests/held-back.txt \
		--universal --python-version 3.11 --upgrade --no-annotate --custom-compile-command 'make pins' -o $(PINS)

# The manual, in site/. A broken link or a public name without a docstring fails it.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs -d build/site . site

# Right answers and both engines' times on this machine's NVIDIA GPU, or without one on its CPU.
gpu-check: $(VENV)/.installed-gpu-check
	$(BIN)/python -m experiments.gpu_check

$(VENV)/.installed-gpu-check: pyproject.toml
	$(call install,.[openmm],$(if $(shell command -v nvidia-smi),'jax[cuda13]'))

# Every table of speed, written into docs/performance.md. Run it on an idle machine.
bench: $(VENV)/.installed-bench
	$(BIN)/python -m experiments.benchmarks

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python -m experiments.notebooks

# The output and the pictures of the manual's examples, written into its pages.
pages: $(VENV)/.installed-test
	$(BIN)/python -m experiments.pages

$(VENV)/.installed: pyproject.toml
	$(call install,.)

$(VENV)/.installed-test $(VENV)/.installed-docs: $(VENV)/.installed-%: pyproject.toml $(PINS)
	$(call install,.[$*],$(addprefix -c ,$(PINS)))

$(VENV)/.installed-%: pyproject.toml
	$(call install,.[$*])
