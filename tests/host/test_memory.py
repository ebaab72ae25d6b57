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


memory.set_up_heap()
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


CYCLES = """
import sys, weakref
from cpnd.host.memory import READINGS, Sweeper

class Ring:
    def __init__(self):
        self.next = self

def rings():
    return [Ring() for _ in range(sys.getallocatedblocks())]

sweeper = Sweeper()
held = rings()
first = weakref.ref(held[0])
del held
rings()
for _ in range(READINGS):
    print(first() is not None)
    sweeper.sweep()
print(first() is not None)
"""


def test_old_cycles_are_freed_once_the_growth_has_lasted_and_not_before():
    run = subprocess.run([sys.executable, "-c", CYCLES], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["True"] * 6 + ["False"]
