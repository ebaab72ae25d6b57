"""The command doctor. A running daemon examines itself; otherwise this finds why none runs."""

import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.ctl import render
from cpnd.ctl.session import session_of
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.options import DEFAULT_CONFIG, DEFAULT_KEY
from cpnd.files import InputError

TIMEOUT_S = 20.0
TUN_DEVICE = Path("/dev/net/tun")


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Test", epilog="Example: sudo cpnctl doctor")(doctor)


def doctor(
    context: typer.Context,
    config: Annotated[
        Path, typer.Option(readable=False, help="Checked if no daemon answers.")
    ] = DEFAULT_CONFIG,
    key: Annotated[Path, typer.Option(readable=False, help="Likewise.")] = DEFAULT_KEY,
) -> None:
    """Say why a link, or the daemon, does not come up. Exits with 1 if it finds a problem."""
    session = session_of(context)
    try:
        checks = session.query("doctor", timeout_s=TIMEOUT_S)["checks"]
    except DaemonError as error:
        checks = list(_without_daemon(str(error), config, key))
    is_healthy = all(check["result"] != "problem" for check in checks)
    session.show({"healthy": is_healthy, "checks": checks}, _checks)
    raise typer.Exit(0 if is_healthy else 1)


def _checks(answer: Json) -> Iterator[RenderableType]:
    yield render.table(answer["checks"])


def _without_daemon(cause: str, config: Path, key: Path) -> Iterator[Json]:
    from cpnd.daemon.checks import finding
    from cpnd.daemon.checks.gateway import check_forwarding
    from cpnd.daemon.checks.underlay import check_leftovers
    from cpnd.daemon.identity import load_own_network, load_private_key
    from cpnd.lint import file_warnings
    from cpnd.protocol.plan import link_plans

    yield finding("daemon", "problem", cause)
    yield from check_leftovers()
    fault = _tun_fault()
    yield finding("TUN device", "problem" if fault else "ok", fault or f"{TUN_DEVICE} opens")
    try:
        network, own = load_own_network(config, load_private_key(key))
    except InputError as error:
        yield from (finding("files", "problem", line) for line in str(error).splitlines())
        return
    yield finding("files", "ok", f"{config} is valid, and this host is {own.name}")
    yield from (finding("files", "warning", line) for line in file_warnings(config, network))
    for port in sorted({plan.local[1] for plan in link_plans(network, own.name) if plan.local}):
        fault = _port_fault(port)
        yield finding(f"port {port}", "problem" if fault else "ok", fault or "it is free")
    yield from check_forwarding(own)


def _tun_fault() -> str | None:
    try:
        os.close(os.open(TUN_DEVICE, os.O_RDWR))
        mode = TUN_DEVICE.stat().st_mode
    except PermissionError:
        mode = 0
    except OSError as error:
        remedy = f"run `modprobe tun`, or give the container {TUN_DEVICE}"
        return f"no TUN device: {error.strerror}; {remedy}"
    if mode & 0o006 != 0o006:
        return f"the service's own user may not open {TUN_DEVICE}; give it mode 0666"
    return None


def _port_fault(port: int) -> str | None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.bind(("", port))
        except OSError as error:
            return f"cannot listen on it: {error.strerror}; `ss -ulpn` shows who does"
    return None
