# `make demo` and `make test` install what they need, and say what that is.

VENV := .venv
PYTHON := $(VENV)/bin/python
SYSTEM_PYTHON ?= /usr/bin/python3

BUILD_PACKAGES := python3 python3-venv python3-dev gcc libc6-dev libssl-dev iproute2
BUILD_PACKAGES += $(if $(filter x86_64,$(shell uname -m)),libipsec-mb-dev)
TEST_PACKAGES := chromium ethtool git iperf3 iputils-ping libfaketime nftables nginx-light \
	openssh-client openssh-server openvswitch-switch prometheus qemu-user squid systemd tcpdump \
	tshark wireguard-go wireguard-tools

# Tests start hundreds of programs, and each would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help build demo test lint pytest clean $(VENV)

help:
	@echo "make demo       watch a route move away from a link that turns bad"
	@echo "make test       run every check: ruff, mypy, import rules, sanitizers and pytest"
	@echo "make build      compile what has changed, after an edit to a module that Cython compiles"
	@echo "make fuzz       fuzz every parser for FUZZ_MINUTES (10)"
	@echo "make install    install the programs and units on this host; also: make uninstall"
	@echo "make deb        build the Debian package in dist/"
	@echo "make deploy     install on every host of NETWORK=FILE; also: make test-deploy"

compile = $(PYTHON) -c 'import cpnd.native.buffer' 2>/dev/null || { echo "Compiling what has changed"; \
	$(PYTHON) setup.py --quiet build_ext --inplace; }

build: $(VENV)

demo: $(VENV)/has-lab
	@$(compile)
	@$(VENV)/bin/cpnlab demo

# One after another, so that tests on real daemons have the machine to themselves.
test: $(VENV)
	@$(call install_missing,$(TEST_PACKAGES))
	@$(MAKE) --no-print-directory --jobs=2 --output-sync lint test-sanitized
	@$(MAKE) --no-print-directory pytest

lint: $(VENV)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

pytest: $(VENV)
	$(PYTHON) -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

$(VENV): $(VENV)/has-dev
	@$(compile)

# Without isolation: pip's fresh copy of Cython's headers would make every module look stale.
# The 'dev' extra includes 'lab'.
$(VENV)/has-%: pyproject.toml setup.py
	@$(call install_missing,$(BUILD_PACKAGES)) || echo "Trying without those packages."
	@echo "Compiling what has changed, and installing the libraries of cpnd's '$*' extra from PyPI, in $(VENV)"
	@$(SYSTEM_PYTHON) -m venv $(VENV)
	@$(PYTHON) -m pip install --quiet --disable-pip-version-check --upgrade cython setuptools
	@$(PYTHON) -m pip install --quiet --disable-pip-version-check --no-build-isolation --editable '.[$*]'
	@touch $@ $(VENV)/has-lab

clean:
	rm -rf $(VENV) build *.egg-info cpnd/built.json
	find cpnd testbed -name '*.so' -delete

include forwarder.mk
include systemd/install.mk

test-sanitized fuzz: | $(VENV)
