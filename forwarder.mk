# The compiled engine under AddressSanitizer and UndefinedBehaviorSanitizer, and fuzzing.
# The Makefile includes this file, and defines PYTHON.

FUZZ_MINUTES ?= 10
FUZZ_SEED ?= $(shell date +%s)

NATIVE := cpnd/host/forwarder/native
NATIVE_SOURCES := $(wildcard $(NATIVE)/*.c $(NATIVE)/*/*.c)
SANITIZED := build/sanitized/_native.abi3.so
ENGINE_FUZZERS := tests/fuzz/test_engines.py tests/fuzz/test_layer.py tests/fuzz/test_offloads.py

# tests/fuzz/sanitized.py loads this build in place of the installed one. CPython leaks by design.
SANITIZED_PYTEST = LD_PRELOAD=$$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 \
	UBSAN_OPTIONS=print_stacktrace=1 SANITIZED_ENGINE=$(SANITIZED) \
	$(PYTHON) -m pytest -p tests.fuzz.sanitized --capture=sys -q

$(SANITIZED): $(NATIVE_SOURCES) $(wildcard $(NATIVE)/*.h $(NATIVE)/*/*.h)
	mkdir -p $(@D)
	gcc -shared -fPIC -pthread -g -O1 -Wall -Wextra -Werror -fno-omit-frame-pointer \
		-ffp-contract=off -fsanitize=address,undefined -fno-sanitize-recover=all \
		-D_GNU_SOURCE -DPy_LIMITED_API=0x030B0000 \
		-I"$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		$(NATIVE_SOURCES) -lcrypto -ldl -lm -o $@

.PHONY: test-sanitized fuzz

test-sanitized: $(SANITIZED)
	$(SANITIZED_PYTEST) tests/forwarder $(ENGINE_FUZZERS)

# The two halves run side by side. A failure shows the FUZZ_SEED that repeats it.
fuzz: export FUZZ_MINUTES := $(FUZZ_MINUTES)
fuzz: export FUZZ_SEED := $(FUZZ_SEED)
fuzz: $(SANITIZED)
	$(SANITIZED_PYTEST) $(ENGINE_FUZZERS) & \
	$(PYTHON) -m pytest -q tests/fuzz/test_nodes.py tests/fuzz/test_files.py \
		tests/fuzz/test_messages.py tests/fuzz/test_membership.py; python=$$?; wait $$! && exit $$python
