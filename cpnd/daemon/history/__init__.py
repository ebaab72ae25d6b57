"""What links and routes did: a week on disk, and metrics. See docs/operators/history.md."""

from cpnd.daemon.history.exporter import Exporter
from cpnd.daemon.history.recorder import Recorder

__all__ = ["Exporter", "Recorder"]
