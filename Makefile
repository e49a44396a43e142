PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile

.PHONY: demo test lint check-wheel check-lowest bench

demo: $(VENV)/.package
	$(BIN)/gpurandla demo

# Each worker gets one core's worth of BLAS, or their idle threads would fight.
test: $(VENV)/.group-test $(VENV)/.group-emulator $(VENV)/.group-newest-nvrtc
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 $(ARGS)

lint: $(VENV)/.group-lint $(VENV)/.group-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror kernels/* tests/cuda/emulator/*.hpp
	$(BIN)/hadolint docker/*.Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

check-wheel: $(VENV)/.group-test
	.ci/check-wheel $(VENV)

check-lowest: $(VENV)/.package
	.ci/check-lowest $(VENV)

# These two variables pin OpenBLAS to an older, slower kernel.
bench: $(VENV)/.group-bench $(VENV)/.group-bare
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m bench $(ARGS)

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --editable .
	touch $@

$(VENV)/.group-newest-nvrtc: $(VENV)/.package
	$(INSTALL) --upgrade --target $(VENV)/newest-nvrtc --group newest-nvrtc
	touch $@

$(VENV)/.group-bare: $(VENV)/.group-torch
	$(INSTALL) --no-deps --group bare
	touch $@

$(VENV)/.group-%: $(VENV)/.package
	$(INSTALL) --group $*
	touch $@
