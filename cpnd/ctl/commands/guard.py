"""The commands for the block on traffic outside the tunnel: guard, pause and down."""

import contextlib
import os
import subprocess
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpnd.common.options import DEFAULT_STATE, interface_name
from cpnd.ctl.session import Session, finite, session_of
from cpnd.daemon.client import DEFAULT_SOCKET, DaemonError

if TYPE_CHECKING:
    from cpnd.host.guard.saved import Saved

ENABLED = Path("/etc/systemd/system/multi-user.target.wants/cpnd.service")
STOP_TIMEOUT_S = 15.0
UNITS = "cpnd.service", "cpnd-ga.service", "cpnd-hosts.service", "cpnd-guard.service"


def register(app: typer.Typer) -> None:
    for command, example in (down, "down"), (pause, "pause 10"), (guard, "guard"):
        app.command(rich_help_panel="This host", epilog=f"Example: sudo cpnctl {example}")(command)


def guard(context: typer.Context) -> None:
    """Put up the service's block ahead of its daemon, as cpnd-guard.service does at boot."""
    from cpnd.host.guard import Guard, saved
    from cpnd.host.netlink import Netlink

    folder = saved.service_folder() or DEFAULT_STATE
    last = saved.read(folder / saved.NAME) or _of_running_daemon(session_of(context))
    if last is None and ENABLED.is_symlink():  # `cpnctl down` was run, but cpnd is about to start
        last = saved.read(folder / saved.LIFTED_NAME)
    if last is None:
        return
    try:
        with contextlib.closing(Netlink()) as netlink:
            problems = Guard(last.interface).block(netlink, last.tunnel)
    except OSError as error:
        problems = {f"cannot put up the block: {error.strerror or error}"}
    if problems:
        raise DaemonError("\n".join(sorted(problems)))


def _of_running_daemon(session: Session) -> "Saved | None":
    from cpnd.config import load_network
    from cpnd.host.guard.saved import Saved
    from cpnd.host.routes import Tunnel

    try:
        status = session.query("status", timeout_s=2)
    except DaemonError:
        return None
    network = load_network(status["config"])
    own = next((node for node in network.nodes if node.public_key == status["public_key"]), None)
    return Saved(status["interface"], Tunnel.of(network, own)) if own else None


def pause(
    context: typer.Context,
    minutes: Annotated[
        float, typer.Argument(min=0, max=60, callback=finite, help="0 ends a pause.")
    ] = 5,
) -> None:
    """Reach the Internet without the exit for some minutes, as a login page needs."""
    session = session_of(context)
    answer = session.query("pause", {"seconds": 60 * minutes})
    if session.wants_json:
        session.show(answer)
    elif minutes:
        session.progress(
            f"For {minutes:g} min, Internet traffic and lookups leave outside the tunnel. "
            "`cpnctl pause 0` ends that."
        )
    else:
        session.progress("Internet traffic goes through the exit.")


def down(
    context: typer.Context,
    interface: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Whose block to lift, if no daemon answers.",
            show_default="that of every daemon that has stopped",
        ),
    ] = None,
) -> None:
    """Stop cpnd, and lift every block, rule and route that it made."""
    session, name = session_of(context), interface and interface_name(interface)
    if os.geteuid() != 0:
        raise DaemonError("permission denied; run this as root")
    is_service = session.socket == DEFAULT_SOCKET and not name and _stop_service()
    try:
        if not _stop_daemon(session):
            _lift(name)
        if is_service:
            _forget_service()
    except OSError as error:
        raise DaemonError(f"cannot lift the block: {error.strerror or error}") from None
    if session.wants_json:
        session.show({"down": True})
        return
    session.progress("cpnd is down, and nothing is blocked.")
    if is_service and _systemctl("is-enabled", UNITS[0]).returncode == 0:
        session.progress("It returns at boot, or with `systemctl start cpnd`.")


def _systemctl(*words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["systemctl", *words], capture_output=True, text=True)


def _stop_service() -> bool:
    """Returns whether this host has the unit."""
    if not os.path.isdir("/run/systemd/system"):
        return False
    for unit in UNITS:
        if _systemctl("show", "--value", "--property=LoadState", unit).stdout == "not-found\n":
            if unit == UNITS[0]:
                return False
        elif (done := _systemctl("stop", unit)).returncode:
            raise DaemonError(f"cannot stop {unit}: {done.stderr.strip()}")
    return True


def _stop_daemon(session: Session) -> bool:
    """False if none runs. One that does lifts its own block, in its own network namespace."""
    try:
        session.query("status")
    except DaemonError as error:
        if "no daemon is running" in str(error):
            return False
        raise
    session.query("down")
    deadline = time.monotonic() + STOP_TIMEOUT_S
    while session.socket.exists():  # which it removes last of all
        if time.monotonic() > deadline:
            raise DaemonError("the daemon has not stopped; kill it, and run this again")
        time.sleep(0.02)
    return True


def _lift(interface: str | None) -> None:
    from cpnd.host.guard import lift, standing_blocks
    from cpnd.host.marks import Tables
    from cpnd.host.netlink import Netlink

    with contextlib.closing(Netlink()) as netlink:
        if interface and interface in (device.name for device in netlink.devices()):
            raise DaemonError(f"a daemon still has {interface}; name its socket with --socket")
        for tables in standing_blocks(netlink):
            if not interface or tables == Tables.of_interface(interface):
                lift(netlink, tables)


def _forget_service() -> None:
    """Or the block would be back at the next boot, with no daemon to end it."""
    from cpnd.host.guard import saved
    from cpnd.names import write_block

    with contextlib.suppress(FileNotFoundError):
        (DEFAULT_STATE / saved.NAME).replace(DEFAULT_STATE / saved.LIFTED_NAME)
    with contextlib.suppress(OSError):
        write_block(Path("/etc/hosts"), [])
