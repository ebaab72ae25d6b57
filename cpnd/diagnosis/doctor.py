"""The command doctor. A running daemon examines itself; otherwise this finds why none runs."""

import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.common.options import DEFAULT_CONFIG, DEFAULT_KEY, DEFAULT_STATE
from cpnd.ctl import render
from cpnd.ctl.session import session_of
from cpnd.daemon.client import DaemonError, Json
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
    state: Annotated[
        Path, typer.Option(readable=False, help="In their place, if this host has joined.")
    ] = DEFAULT_STATE,
) -> None:
    """Say why a link, or the daemon, does not come up. Exits with 1 if it finds a problem."""
    session = session_of(context)
    try:
        checks = session.query("doctor", timeout_s=TIMEOUT_S)["checks"]
    except DaemonError as error:
        names_files = (config, key) != (DEFAULT_CONFIG, DEFAULT_KEY)
        checks = list(_without_daemon(str(error), config, key, None if names_files else state))
    is_healthy = all(check["result"] != "problem" for check in checks)
    session.show({"healthy": is_healthy, "checks": checks}, _checks)
    raise typer.Exit(0 if is_healthy else 1)


def _checks(answer: Json) -> Iterator[RenderableType]:
    yield render.table(answer["checks"])


def _without_daemon(cause: str, config: Path, key: Path, folder: Path | None) -> Iterator[Json]:
    from cpnd.common.identity import load_own_network, load_private_key
    from cpnd.config.lint import file_warnings
    from cpnd.diagnosis import REMOVED, finding
    from cpnd.diagnosis.underlay import check_block
    from cpnd.membership.protocol.versions import NO_VERSION
    from cpnd.membership.state import State, leaves_out, text_of
    from cpnd.protocol.plan import link_plans

    yield finding("daemon", "problem", cause)
    yield from check_block()
    fault = _tun_fault()
    yield finding("TUN device", "problem" if fault else "ok", fault or f"{TUN_DEVICE} opens")
    try:
        if folder and os.path.isdir(folder) and not os.access(folder, os.R_OK | os.X_OK):
            raise InputError(f"{folder}: not checked; run this as root")
        if folder and (state := State(folder)).is_member():
            config, key, version = state.network_file, state.key_file, state.read().version
            if version != NO_VERSION and leaves_out(text_of(version), load_private_key(key)):
                yield finding("membership", "problem", REMOVED)
                return
            yield finding("membership", "ok", f"this host has joined a network, kept in {folder}")
        elif folder and not os.path.exists(config):
            raise InputError("this host is in no network: run `cpnctl create` or `cpnctl join`")
        network, own = load_own_network(config, load_private_key(key))
    except InputError as error:
        yield from (finding("files", "problem", line) for line in str(error).splitlines())
        return
    yield finding("files", "ok", f"{config} is valid, and this host is {own.name}")
    yield from (finding("files", "warning", line) for line in file_warnings(config, network))
    for port in sorted({plan.local[1] for plan in link_plans(network, own.name) if plan.local}):
        fault = _port_fault(port)
        yield finding(f"port {port}", "problem" if fault else "ok", fault or "it is free")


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
