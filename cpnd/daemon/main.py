"""The cpnd program."""

import argparse
import dataclasses
import logging
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from cpnd import __version__
from cpnd.daemon.client import DaemonError
from cpnd.daemon.logs import LEVELS, start_logging
from cpnd.daemon.options import (
    DEFAULT_CONFIG,
    DEFAULT_INTERFACE,
    DEFAULT_METRICS_PORT,
    Options,
    default_key,
    default_socket,
    interface_name,
    metrics_address,
)
from cpnd.files import InputError, suggest
from cpnd.host.memory import use_one_heap

log = logging.getLogger(__name__)


def _parser(offloads: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpnd",
        description="Route IP traffic over the best measured paths of an encrypted overlay.",
        epilog="Example: cpnd --config network.toml --key london.key --check",
        allow_abbrev=False,
    )
    for flag, default, what in (
        ("--config", DEFAULT_CONFIG, "the network file"),
        ("--key", default_key(), "this host's private key"),
        ("--socket", default_socket(), "the control socket"),
    ):
        text = f"{what} (default: %(default)s)"
        parser.add_argument(flag, type=Path, default=default, metavar="FILE", help=text)
    add = parser.add_argument
    add("--check", action="store_true", help="check the network file and the key, and exit")
    add(
        "--interface",
        default=DEFAULT_INTERFACE,
        metavar="NAME",
        help="the TUN device (default: %(default)s)",
    )
    add(
        "--engine",
        choices=("auto", "compiled", "python"),
        default="auto",
        help="the forwarder (default: the compiled one, if it is installed)",
    )
    add(
        "--no-offload",
        action="append",
        default=[],
        metavar="NAMES",
        help=f"switch off these offloads, with commas between: {', '.join(offloads)} or all",
    )
    add(
        "--metrics",
        nargs="?",
        const=str(DEFAULT_METRICS_PORT),
        metavar="[ADDRESS:]PORT",
        help="serve Prometheus metrics (default port: %(const)s; default address: 127.0.0.1)",
    )
    add("--log-level", type=str.lower, choices=LEVELS, default="info", help="(default: info)")
    add("--version", action="version", version=f"cpnd {__version__}")
    return parser


def _switched_off(lists: Sequence[str], known: Sequence[str]) -> frozenset[str]:
    names = set(" ".join(lists).lower().replace(",", " ").replace("-", "_").split())
    for name in sorted(names - {"all", *known}):
        raise InputError(f"--no-offload: unknown offload {name!r}{suggest(name, known)}")
    return frozenset(known if "all" in names else names)


def _check(options: Options, key_is_named: bool) -> str:
    from cpnd.config import load_network
    from cpnd.daemon.identity import load_own_network, load_private_key, refuse_endpoints_inside
    from cpnd.lint import file_warnings

    own = None
    if not key_is_named and not os.access(options.key, os.R_OK):
        network = load_network(options.config, complete=True)
        refuse_endpoints_inside(options.config, network)
    else:
        network, own = load_own_network(options.config, load_private_key(options.key))
    for line in file_warnings(options.config, network):
        log.warning("%s", line)
    if own is None:
        return f"{options.config} is valid, with {len(network.nodes)} nodes; no key was checked"
    return (
        f"{options.config} is valid: this host is {own.name}, "
        f"with {len(network.links_of(own.name))} link(s) in a network of {len(network.nodes)}"
    )


def _run(arguments: Sequence[str]) -> None:
    from cpnd.host.forwarder import Offloads

    offloads = [field.name for field in dataclasses.fields(Offloads)]
    given = _parser(offloads).parse_args(arguments)
    start_logging(given.log_level)
    options = Options(
        config=given.config,
        key=given.key,
        socket=given.socket,
        interface=interface_name(given.interface),
        engine=given.engine,
        offloads_off=_switched_off(given.no_offload, offloads),
        metrics=None if given.metrics is None else metrics_address(given.metrics),
    )
    if given.check:
        print(_check(options, any(each.partition("=")[0] == "--key" for each in arguments)))
        return
    import uvloop

    from cpnd.daemon.assembly import serve

    uvloop.run(serve(options))


def main() -> None:
    # The matrices are tiny, and numpy's idle worker threads would cost memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    use_one_heap()
    # A reload that is asked for during start-up waits until the service can handle it.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        _run(sys.argv[1:])
    except (InputError, DaemonError) as error:
        for line in str(error).splitlines():
            log.error("%s", line)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
