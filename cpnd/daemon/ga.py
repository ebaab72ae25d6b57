"""cpnd-ga: breeds paths for a running cpnd. It opens every exchange, so cpnd never waits for it."""

import argparse
import logging
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import NoReturn

from cpnd import __version__
from cpnd.common.logs import LEVELS, start_logging
from cpnd.common.options import default_socket
from cpnd.daemon.client import DEFAULT_SOCKET, Client, DaemonError
from cpnd.files import InputError
from cpnd.host.systemd import Notifier
from cpnd.routing.ga import EXCHANGE_INTERVAL_S, GeneticSearch

REPLY_TIMEOUT_S = 2.0
RETRY_INTERVAL_S = 0.5

log = logging.getLogger("cpnd.ga")


class GaDaemon:
    """It outlives cpnd's restarts, and waits while the routing in use has no GA."""

    def __init__(self, client: Client, notifier: Notifier, seed: int | None) -> None:
        self._client, self._notifier = client, notifier
        self._random = Random(seed)
        self._search = GeneticSearch(self._random)
        self._status = ""
        self._reload_asked = False

    def run(self) -> NoReturn:
        signal.signal(signal.SIGHUP, self._ask_reload)
        self._notifier.ready()
        while True:
            pause_s = EXCHANGE_INTERVAL_S if self.exchange() else RETRY_INTERVAL_S
            if self._notifier.watchdog_interval_s:
                self._notifier.watchdog()
            time.sleep(pause_s)
            if self._reload_asked:
                self._search, self._reload_asked = GeneticSearch(self._random), False
                log.info("reloaded: the populations start afresh")

    def _ask_reload(self, *_: object) -> None:
        self._reload_asked = True

    def exchange(self) -> bool:
        """Hand over the fittest paths, and take the new measurements. False if cpnd did not."""
        request = self._search.request(time.monotonic())
        try:
            self._search.absorb(self._client.query("ga-exchange", request), time.monotonic())
        except DaemonError as error:
            self._report(f"waiting for cpnd: {error}", logging.WARNING)
        except InputError as error:
            self._report(f"idle, as the routing in use takes no paths from the GA: {error}")
        except ValueError as error:
            self._report(f"cpnd's reply is not understood: {error}", logging.ERROR)
        else:
            self._report(f"breeding paths for the daemon at {self._client.path}")
            return True
        return False

    def _report(self, status: str, level: int = logging.INFO) -> None:
        if status != self._status:
            self._status = status
            log.log(level, "%s", status)
            self._notifier.status(status)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpnd-ga",
        description="Breed new paths from those that cpnd has measured. cpnd runs on without it.",
        epilog=f"Example: cpnd-ga --socket {DEFAULT_SOCKET}, and then: cpnctl ga",
    )
    add = parser.add_argument
    add("--socket", type=Path, default=default_socket(), metavar="PATH", help="cpnd's socket")
    add("--seed", type=int, help="for the random choices (default: a new one)")
    add("--log-level", type=str.lower, choices=LEVELS, default="info", help="default: info")
    add("--version", action="version", version=f"cpnd-ga {__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    parser = _parser()
    options = parser.parse_args(arguments)
    if _is_no_socket(options.socket):
        parser.error(f"--socket {options.socket}: this is not a socket")
    start_logging(options.log_level)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    with Client(options.socket, REPLY_TIMEOUT_S) as client:
        GaDaemon(client, Notifier(), options.seed).run()


def _is_no_socket(path: Path) -> bool:
    """A path that is missing or closed to this user may yet come right, so that is no mistake."""
    try:
        return path.exists() and not path.is_socket()
    except OSError:
        return False
