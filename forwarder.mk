# cpnd/native under AddressSanitizer and UndefinedBehaviorSanitizer, and fuzzing.
# The Makefile includes this file, and defines PYTHON.

FUZZ_MINUTES ?= 10
FUZZ_SEED ?= $(shell date +%s)

ENGINE_FUZZERS := tests/fuzz/test_engine.py tests/fuzz/test_layer.py tests/fuzz/test_offloads.py

# tests/fuzz/sanitized.py builds these modules anew, and loads them. CPython leaks by design.
SANITIZED_PYTEST = LD_PRELOAD=$$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 \
	UBSAN_OPTIONS=print_stacktrace=1 PYTHONMALLOC=malloc \
	$(PYTHON) -m pytest -p tests.fuzz.sanitized --capture=sys -q

.PHONY: test-sanitized fuzz

test-sanitized:
	$(SANITIZED_PYTEST) tests/host/forwarder $(ENGINE_FUZZERS)

# The two halves run side by side. A failure shows the FUZZ_SEED that repeats it.
fuzz: export FUZZ_MINUTES := $(FUZZ_MINUTES)
fuzz: export FUZZ_SEED := $(FUZZ_SEED)
fuzz:
	$(SANITIZED_PYTEST) $(ENGINE_FUZZERS) & \
	$(PYTHON) -m pytest -q tests/fuzz/test_nodes.py tests/fuzz/test_files.py \
		tests/fuzz/test_messages.py tests/fuzz/test_membership.py; python=$$?; wait $$! && exit $$python
