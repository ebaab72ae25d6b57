"""The cpnd-cre program."""

import argparse
import asyncio
import importlib.util
import ipaddress
import logging
import os
import re
import ssl
import sys
from collections.abc import Sequence
from pathlib import Path

from cpnd import __version__
from cpnd.common.logs import LEVELS, exiting_on_errors, start_logging
from cpnd.daemon.client import DaemonError
from cpnd.files import InputError

DEFAULT_CONFIG = Path("/etc/cpnd/cre.toml")
DEFAULT_SOCKET = Path("/run/cpnd-cre/cre.sock")
DEFAULT_ADDRESS, DEFAULT_PORT = "127.0.0.1", 6653

log = logging.getLogger(__name__)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpnd-cre",
        description="Keep each flow through OpenFlow 1.3 switches on its best measured path.",
        epilog="Example: cpnd-cre --config cre.toml --socket ./cre.sock",
        allow_abbrev=False,
    )
    add = parser.add_argument
    for flag, default, text in (
        ("--config", None, f"classes and settings (default: {DEFAULT_CONFIG}, if it exists)"),
        ("--socket", DEFAULT_SOCKET, "the control socket (default: %(default)s)"),
        ("--tls-cert", None, "the controller's certificate; switches must then use TLS"),
        ("--tls-key", None, "the private key of that certificate"),
        ("--tls-ca", None, "the authority that signs the switches' certificates"),
    ):
        add(flag, type=Path, default=default, metavar="FILE", help=text)
    add(
        "--listen",
        default=f"{DEFAULT_ADDRESS}:{DEFAULT_PORT}",
        metavar="ADDRESS:PORT",
        help="where switches connect; either part may be left out (default: %(default)s)",
    )
    add(
        "--allow",
        action="append",
        default=[],
        metavar="WHO",
        help="without TLS, also take switches from this address, prefix or local user "
        "(default: only from root and this user, on this machine)",
    )
    add("--check", action="store_true", help="check the files, and exit")
    add("--log-level", type=str.lower, choices=LEVELS, default="info", help="(default: info)")
    add("--version", action="version", version=f"cpnd-cre {__version__}")
    return parser


def listen_address(text: str) -> tuple[str, int]:
    text = text.strip()
    text = f":{text}" if text.isdecimal() else text
    parts = re.fullmatch(r"(?:\[(.+)\]|([^:]*))(?::(\d{1,5}))?", text)
    host, port = (parts[1] or parts[2], parts[3]) if parts else (text, None)
    try:
        address = ipaddress.ip_address(DEFAULT_ADDRESS if host in ("", "localhost") else host)
        if 0 < int(port or DEFAULT_PORT) < 65536:
            return str(address), int(port or DEFAULT_PORT)
    except ValueError:
        pass
    raise InputError(f"--listen: {text!r} is not PORT, IPV4:PORT or [IPV6]:PORT")


def _tls(certificate: Path | None, key: Path | None, ca: Path | None) -> ssl.SSLContext | None:
    if not (certificate or key or ca):
        return None
    if not (certificate and key and ca):
        raise InputError("TLS needs all of --tls-cert, --tls-key and --tls-ca")

    def refuse_passphrase() -> str:
        raise InputError(f"{key}: the key has a passphrase; save a copy without one")

    for path in (certificate, key, ca):
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    context.num_tickets = 0  # a switch that dials again shows its certificate again
    context.options |= ssl.OP_NO_TICKET
    try:
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except ssl.SSLError as error:
        cause = f"not a PEM certificate and its key ({error.reason or 'unreadable'})"
        raise InputError(f"{certificate}, {key}: {cause}") from None
    try:
        context.load_verify_locations(ca)
    except ssl.SSLError:
        raise InputError(f"{ca}: not a PEM certificate") from None
    return context


def _run(arguments: Sequence[str]) -> None:
    given = _parser().parse_args(arguments)
    start_logging(given.log_level)
    if importlib.util.find_spec("os_ken") is None:
        raise DaemonError("cpnd-cre needs the extra `sdn`: pip install 'cpnd[sdn]'")
    from cpnd.sdn.gate import Gate
    from cpnd.sdn.server import serve
    from cpnd.sdn.settings import Settings, load_settings

    config = given.config or (DEFAULT_CONFIG if os.path.exists(DEFAULT_CONFIG) else None)
    settings = load_settings(config) if config else Settings()
    listen = listen_address(given.listen)
    tls = _tls(given.tls_cert, given.tls_key, given.tls_ca)
    gate = Gate(given.allow)
    if given.check:
        print(f"{config} is valid" if config else "there is no file, so the defaults apply")
        return
    if not (tls or gate.prefixes or ipaddress.ip_address(listen[0]).is_loopback):
        log.warning("other machines' switches are refused without TLS or --allow")
    asyncio.run(serve(settings, listen, tls, gate, given.socket))


def main() -> None:
    with exiting_on_errors():
        _run(sys.argv[1:])
