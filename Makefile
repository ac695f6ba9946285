PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.package
TOOLS := .venv/.installed
# Installing builds the core, so a change to any of these installs again.
INPUTS := pyproject.toml constraints.txt $(wildcard $(addprefix src/core/,*.h *.hpp *.cpp *.py CMakeLists.txt))

.PHONY: demo test lint install

demo: $(READY)
	@set -e; n=1; while [ -e runs/demo-$$n ]; do n=$$((n + 1)); done; run=runs/demo-$$n; \
	$(BIN)/l2box train demo --out $$run; \
	$(BIN)/l2box ber $$run/best.ckpt unfolded:layers=12 mmse --snr 14:2:22 --max-vectors 5000 --plot $$run/ber.png; \
	echo "The plot is $$run/ber.png. Open TensorBoard with: $(BIN)/tensorboard --logdir $$run"

test: $(TOOLS)
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(TOOLS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "l2box needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

# The package alone, which is all that the demo needs.
$(READY): $(INPUTS) | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

# With Sionna, and the tools for testing and linting.
$(TOOLS): $(INPUTS) | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $(READY) $@
