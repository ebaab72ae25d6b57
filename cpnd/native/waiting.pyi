class Poller:
    """Waits on a `select.epoll`, without making an object for each descriptor."""

    def __init__(self, fd: int) -> None: ...
    def wait(self, timeout_ms: int) -> None: ...
    def next_ready(self) -> int:
        """A descriptor that the last wait found, or -1."""

class Alarm:
    """A descriptor that turns readable after a while."""

    fd: int
    def set(self, wait_s: float) -> None: ...
    def close(self) -> None: ...
