PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.package
TOOLS := .venv/.installed
# Installing builds the core, so a change to any of these installs again.
INPUTS := pyproject.toml constraints.txt $(wildcard $(addprefix src/core/,*.h *.hpp *.cpp *.py CMakeLists.txt))
CORE_SOURCES := $(wildcard $(addprefix src/core/,*.h *.hpp *.cpp */*.c */*.h */*.hpp */*.cpp))

.PHONY: constants demo test test-core lint lint-core install

demo: $(READY)
	@set -e; n=1; while [ -e runs/demo-$$n ]; do n=$$((n + 1)); done; run=runs/demo-$$n; \
	$(BIN)/l2box train demo --out $$run; \
	$(BIN)/l2box ber $$run/best.ckpt unfolded:layers=12 mmse --snr 14:2:22 --max-vectors 5000 --plot $$run/ber.png \
		--labels $$run/best.ckpt=trained unfolded:layers=12=untrained; \
	echo "The plot is $$run/ber.png. Open TensorBoard with: $(BIN)/tensorboard --logdir $$run"

test: $(TOOLS)
	$(BIN)/pytest -q -n auto --maxprocesses 4

# Under AddressSanitizer and UBSan, unoptimised since that compiles soonest. SETS are tested beside the baseline.
test-core: SETS ?= $(if $(filter x86_64,$(shell uname -m)),avx2)
test-core:
	cmake -S src/core -B build/sanitized -DL2BOX_SANITIZE=ON -DCMAKE_BUILD_TYPE=Debug -DL2BOX_SETS="$(SETS)"
	cmake --build build/sanitized
	ctest --test-dir build/sanitized --output-on-failure

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With version 14 of both tools. The path analyser cannot follow the engine's constructors, and misreports them.
lint-core:
	clang-format --dry-run --Werror $(CORE_SOURCES)
	clang-tidy --quiet src/core/engine.cpp --checks='-clang-analyzer-*' -- -std=c++17 -Wall -Wextra \
		-DL2BOX_VARIANT=baseline_float -DL2BOX_REAL=float
	clang-tidy --quiet src/core/api.cpp src/core/model.cpp -- -std=c++17 -Wall -Wextra
	clang-tidy --quiet src/core/programs/*.c -- -std=gnu11 -Wall -Wextra -Isrc/core

constants:
	$(BIN)/python src/core/constants.py >src/core/constants.hpp
	hash=$$($(BIN)/python -c 'from l2box.bridge.backend import source_hash; print(source_hash())') && \
	perl -pi -e "s/^RESTATED_HASH = \"\\w+/RESTATED_HASH = \"$$hash/" src/l2box/bridge/backend.py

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
