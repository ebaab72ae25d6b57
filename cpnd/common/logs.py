"""Logging that suits the journal, and that nothing can flood."""

import contextlib
import json
import logging
import re
import signal
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cpnd.daemon.client import DaemonError
from cpnd.files import InputError, numbered
from cpnd.host.systemd import is_journal

LEVELS = ("debug", "info", "warning", "error")
BURST_LINES = 30  # of one kind
LINE_INTERVAL_S = 5.0  # after the burst
MAX_KINDS = 1024

_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text, with escapes for what could start a new line or steer a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def link_name(row: Mapping[str, Any]) -> str:
    return numbered(row["peer"], row["number"])


def describe_event(event: Mapping[str, Any]) -> str:
    """An event's details on one line, as key=value."""

    def show(value: Any) -> str:
        if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
            return ">".join(map(show, value)) or "-"
        if isinstance(value, str) and value and not any(c in value for c in ' =>"'):
            return value
        rounded = round(value, 3) if isinstance(value, float) else value
        return json.dumps(rounded, ensure_ascii=False, default=str)

    return " ".join(f"{key}={show(event[key])}" for key in event if key not in ("time", "event"))


@dataclass(slots=True)
class _Allowance:
    lines: float
    at: float
    withheld: int = 0


class RateLimit(logging.Filter):
    """Limits each kind of line by itself. The kind is `extra={"kind": …}`, or else the template."""

    def __init__(self) -> None:
        super().__init__()
        self._allowances: dict[str, _Allowance] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        kind, now = str(getattr(record, "kind", record.msg)), time.monotonic()
        if kind not in self._allowances and len(self._allowances) >= MAX_KINDS:
            kind = ""
        allowance = self._allowances.setdefault(kind, _Allowance(BURST_LINES, now))
        earned = (now - allowance.at) / LINE_INTERVAL_S
        allowance.lines, allowance.at = min(BURST_LINES, allowance.lines + earned), now
        if allowance.lines < 1:
            allowance.withheld += 1
            return False
        allowance.lines -= 1
        record.withheld, allowance.withheld = allowance.withheld, 0
        return True


class _Formatter(logging.Formatter):
    default_msec_format = "%s.%03d"

    def __init__(self, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if withheld := getattr(record, "withheld", 0):
            lines[0] += f" ({withheld} similar lines were left out)"
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._for_journal:
            prefix = f"<{_SYSLOG_PRIORITIES.get(record.levelno, 3)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname.lower()}: "
        return "\n".join(prefix + printable(line) for line in lines)


def start_logging(level: str = "info") -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.addFilter(RateLimit())
    handler.setFormatter(_Formatter(is_journal(2)))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("cpnd").setLevel(level.upper())
    logging.raiseExceptions = False


@contextlib.contextmanager
def exiting_on_errors() -> Iterator[None]:
    """Ends a daemon with the cause in its log, and no traceback. Status 2 is for bad input."""
    try:
        yield
    except (InputError, DaemonError) as error:
        for line in str(error).splitlines():
            logging.getLogger("cpnd").error("%s", line)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
