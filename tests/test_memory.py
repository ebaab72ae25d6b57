import platform
import subprocess
import sys

import pytest

# As in the daemon: a thread fills a queue, and the main thread drains it. A large block was freed
# before, after which glibc no longer trims its heaps by itself.
QUEUE = """
import threading
from cpnd.host import memory

def resident_mib():
    return int(open("/proc/self/statm").read().split()[1]) / 256


memory.use_one_heap()
bytearray(16 << 20)
queue, before = [None] * 4000, resident_mib()

def fill():
    for at in range(len(queue)):
        queue[at] = b"x" * (2000 + at % 2)

thread = threading.Thread(target=fill)
thread.start()
thread.join()
queue.clear()
memory.release_freed_memory()
print(resident_mib() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="this is about glibc's heaps")
def test_a_queue_that_another_thread_filled_is_given_back():
    assert float(subprocess.check_output([sys.executable, "-c", QUEUE])) < 1
