# Each target builds the virtual environment that it needs, in .venvs/. Only Python is required.

# The interpreter, 3.11 or newer.
PYTHON ?= python3
# Another build of JAX, such as JAX='jax[cuda12]' or JAX='jax[tpu]'.
JAX ?=
# More arguments for pytest, or for the demo or the benchmarks.
ARGS ?=
# The processes that run tests.
WORKERS ?= 2

# pyenv runs only the versions that it has selected, so look among its others too.
INTERPRETER := $(shell for each in "$(PYTHON)" "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/*/bin/"$(PYTHON)"; do \
	"$$each" -c 'import sys; assert sys.version_info >= (3, 11); print(sys.executable)' \
	2>/dev/null && break; done)
ifeq ($(INTERPRETER),)
$(error $(PYTHON) does not run Python 3.11 or newer. Set PYTHON to the path of one that does)
endif
VERSION := $(shell "$(INTERPRETER)" -c 'import sys; print("%d.%d" % sys.version_info[:2])')

# Each build of JAX has environments of its own.
FLAVOUR := $(VERSION)$(if $(JAX),-$(shell printf %s '$(JAX)' | tr -cd 'a-zA-Z0-9.'))
TOOLS := .venvs/tools
CORE := .venvs/core-$(FLAVOUR)
DEV := .venvs/dev-$(FLAVOUR)
OLDEST := .venvs/oldest-$(VERSION)
# A Python with no such file gets the newest versions.
PINS := $(wildcard constraints/$(VERSION).txt)

UV := $(TOOLS)/bin/uv
PYTEST := -m pytest -n $(WORKERS) --dist worksteal
# The tests that lean on what JAX and NumPy may change: tracing, compiling, arrays and files.
ENGINE_TESTS := $(addprefix tests/core/test_,$(addsuffix .py,bad_input derivatives first_format \
	host_steps idioms jax_changes precision programs quick_keys second_format stale_data)) \
	tests/sampling/test_sample.py

# Tests compile many of the same programs, in many processes. XLA logs each that it loads.
CACHED := JAX_COMPILATION_CACHE_DIR="$(CURDIR)/.venvs/compiled" \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 TF_CPP_MIN_LOG_LEVEL=3

# uv installs far faster than pip, but does not read pip's settings.
ifdef PIP_CERT
export SSL_CERT_FILE := $(PIP_CERT)
endif
ifdef PIP_INDEX_URL
export UV_DEFAULT_INDEX ?= $(PIP_INDEX_URL)
endif

.PHONY: help demo test test-slow test-libraries test-oldest test-install lint docs bench clean

help:
	@echo "make demo          sample the eight schools model"
	@echo "make test          the quick tests"
	@echo "make test-slow     the long statistical checks, the examples and the notebooks"
	@echo "make test-libraries  the tests that depend on other libraries' versions"
	@echo "make test-oldest   the engine's tests on the oldest versions allowed (Python 3.11)"
	@echo "make test-install  install a wheel and the last commit elsewhere, and run the demo"
	@echo "make lint          ruff and mypy"
	@echo "make docs          build the manual in site/"
	@echo "make bench         run the benchmarks"
	@echo "make clean         remove the environments and the built manual"
	@echo "Settings: PYTHON=python3.13  JAX='jax[cuda12]'  ARGS='...'  WORKERS=2"

demo: $(CORE)/ready
	$(CORE)/bin/python -m makla_jax $(ARGS)

test: $(DEV)/ready
	$(CACHED) $(DEV)/bin/python $(PYTEST) -m "not slow" $(ARGS)

test-slow: $(DEV)/ready
	$(CACHED) $(DEV)/bin/python $(PYTEST) -m slow $(ARGS)

test-libraries: $(DEV)/ready
	$(CACHED) $(DEV)/bin/python $(PYTEST) -m "not slow" $(ENGINE_TESTS)
	$(CACHED) $(DEV)/bin/python $(PYTEST) tests/interop tests/report tests/project $(ARGS)

test-oldest: $(OLDEST)/ready
	$(OLDEST)/bin/python -m makla_jax
	$(CACHED) $(OLDEST)/bin/python $(PYTEST) -m "not slow" $(ENGINE_TESTS) tests/report/test_plots.py $(ARGS)

test-install: $(TOOLS)/ready
	bash .ci/check_install "$(UV)" "$(INTERPRETER)" $(PINS)

lint: $(DEV)/ready
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy

# mkdocstrings looks on the PATH for ruff, to lay out signatures.
docs: $(DEV)/ready
	PATH="$(CURDIR)/$(DEV)/bin:$$PATH" $(DEV)/bin/python -m mkdocs build --strict

bench: $(DEV)/ready
	$(DEV)/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venvs site

$(TOOLS)/ready:
	"$(INTERPRETER)" -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check uv==0.13.15
	@touch $@

# A new environment beside the target, with what the argument names installed in it.
define install
	"$(INTERPRETER)" -m venv --clear --without-pip $(@D)
	$(UV) pip install --quiet --python $(@D) $(1)
	@touch $@
endef

$(CORE)/ready: pyproject.toml $(PINS) | $(TOOLS)/ready
	$(call install,$(PINS:%=-c %) -e . $(if $(JAX),'$(JAX)'))

$(DEV)/ready: pyproject.toml $(PINS) | $(TOOLS)/ready
	$(call install,$(PINS:%=-c %) -e . --group dev $(if $(JAX),'$(JAX)'))

$(OLDEST)/ready: pyproject.toml constraints/oldest.txt | $(TOOLS)/ready
	$(call install,-r constraints/oldest.txt -e . --group test)
