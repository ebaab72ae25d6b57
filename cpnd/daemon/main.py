"""The cpnd program."""

import argparse
import dataclasses
import logging
import os
import signal
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

from cpnd import __version__, compiled
from cpnd.common.logs import LEVELS, exiting_on_errors, start_logging
from cpnd.common.options import (
    DEFAULT_CONFIG,
    DEFAULT_INTERFACE,
    DEFAULT_METRICS_PORT,
    DEFAULT_STATE,
    Options,
    default_key,
    default_socket,
    interface_name,
    metrics_address,
)
from cpnd.files import InputError, suggest
from cpnd.host.memory import set_up_heap
from cpnd.host.offloads import Offloads

log = logging.getLogger(__name__)


def _offloads() -> list[str]:
    return [field.name for field in dataclasses.fields(Offloads)]


def build_parser() -> argparse.ArgumentParser:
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
    add(
        "--state",
        type=Path,
        metavar="DIR",
        help="run from what `cpnctl create`, `join` or `adopt` wrote there, in place of --config "
        f"and --key (default: {DEFAULT_STATE}, if this host has joined a network)",
    )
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
        help="python runs the engine uncompiled, for a debugger (default: compiled)",
    )
    add(
        "--no-offload",
        action="append",
        default=[],
        metavar="NAMES",
        help=f"switch off these offloads, with commas between: {', '.join(_offloads())} or all",
    )
    add(
        "--metrics",
        nargs="?",
        const=str(DEFAULT_METRICS_PORT),
        metavar="[ADDRESS:]PORT",
        help="serve Prometheus metrics (default port: %(const)s; default address: 127.0.0.1)",
    )
    add(
        "--history",
        type=Path,
        metavar="FILE",
        help="the file of `cpnctl history` (default: in the state folder, or beside the socket)",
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
    from cpnd.common.identity import (
        load_private_key,
        parse_own_network,
        parse_whole_network,
        refuse_unknown_words,
    )
    from cpnd.config.lint import file_warnings
    from cpnd.files import read_text
    from cpnd.membership.state import State

    own = None
    if options.state:
        State(options.state).read()
    text = read_text(options.config)
    if not key_is_named and not options.state and not os.access(options.key, os.R_OK):
        network = parse_whole_network(text, options.config)
    else:
        network, own = parse_own_network(text, options.config, load_private_key(options.key))
    if not options.state:
        refuse_unknown_words(text, options.config, network)
    for line in file_warnings(options.config, network):
        log.warning("%s", line)
    if own is None:
        return f"{options.config} is valid, with {len(network.nodes)} nodes; no key was checked"
    return (
        f"{options.config} is valid: this host is {own.name}, "
        f"with {len(network.links_of(own.name))} link(s) in a network of {len(network.nodes)}"
    )


def _with_state(options: Options, directory: Path | None, flags: Collection[str]) -> Options:
    from cpnd.membership.state import State

    state, names_files = State(directory or DEFAULT_STATE), "--config" in flags or "--key" in flags
    if directory and names_files:
        raise InputError("--state takes the place of --config and --key; give one or the other")
    if directory or (state.is_member() and not names_files):
        return dataclasses.replace(
            options, state=state.directory, config=state.network_file, key=state.key_file
        )
    if not names_files and not os.path.exists(options.config):
        raise InputError(
            "this host is in no network: run `cpnctl create` or `cpnctl join`, "
            f"or write {options.config}"
        )
    return options


def _run(arguments: Sequence[str]) -> None:
    given = build_parser().parse_args(arguments)
    flags = {each.partition("=")[0] for each in arguments}
    start_logging(given.log_level)
    if given.engine == "python":
        compiled.use_source()
    options = Options(
        config=given.config,
        key=given.key,
        socket=given.socket,
        interface=interface_name(given.interface),
        offloads_off=_switched_off(given.no_offload, _offloads()),
        metrics=None if given.metrics is None else metrics_address(given.metrics),
        history=given.history,
    )
    options = _with_state(options, given.state, flags)
    if given.check:
        print(_check(options, "--key" in flags))
        return
    import uvloop

    from cpnd.daemon.assembly import serve

    uvloop.run(serve(options))


def main() -> None:
    set_up_heap()
    # A reload that is asked for during start-up waits until the service can handle it.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    with exiting_on_errors():
        _run(sys.argv[1:])
