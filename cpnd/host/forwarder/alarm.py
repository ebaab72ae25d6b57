"""A descriptor that turns readable after a while. Python has os.timerfd_create only from 3.13."""

import ctypes
import os
import time

_libc = ctypes.CDLL(None, use_errno=True)
_Setting = ctypes.c_long * 4  # struct itimerspec: an interval, then the wait


class Alarm:
    def __init__(self) -> None:
        self.fd: int = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self.fd < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def set(self, wait_s: float) -> None:
        wait_ns = max(1, int(wait_s * 1e9))
        _libc.timerfd_settime(self.fd, 0, _Setting(0, 0, *divmod(wait_ns, 10**9)), None)

    def close(self) -> None:
        os.close(self.fd)
