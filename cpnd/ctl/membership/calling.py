"""Runs a joiner on UDP sockets of its own."""

import contextlib
import os
import select
import socket
import time

from cpnd.config import split_endpoint
from cpnd.daemon.client import DaemonError
from cpnd.daemon.resolver import look_up
from cpnd.daemon.state import Stored
from cpnd.engine.interface import Address
from cpnd.engine.wire import MAX_HANDSHAKE_BYTES
from cpnd.membership.joiner import Joiner
from cpnd.membership.letters import Letters
from cpnd.membership.tokens import Token

MAX_ADDRESSES = 8


def call_inviter(token: Token, key: bytes, timeout_s: float) -> Stored:
    """The version that admits this key. Raises DaemonError."""
    host, port = split_endpoint(token.endpoint)
    try:
        addresses = [(each, port) for each in look_up(host)[:MAX_ADDRESSES]]
    except OSError as error:
        raise DaemonError(f"cannot resolve {host}: {error.strerror or error}") from None
    sockets: dict[int, socket.socket] = {}
    failures: list[str] = []
    with contextlib.ExitStack() as cleanup:

        def send(datagram: bytes, address: Address) -> None:
            family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            try:
                if family not in sockets:
                    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
                    sockets[family] = cleanup.enter_context(socket.socket(family, kind))
                sockets[family].sendto(datagram, address)
            except OSError as error:
                failures[:] = [f" ({error.strerror})"]

        joiner = Joiner(token, Letters(key, os.urandom), addresses, send, time.monotonic())
        while joiner.version is None:
            if joiner.refusal is not None:
                raise DaemonError(f"{token.endpoint} refused: {joiner.refusal}")
            if time.monotonic() >= joiner.heard_at + timeout_s:
                raise DaemonError(
                    f"no answer from {token.endpoint}{''.join(failures)}. Check that cpnd runs "
                    "there, that UDP reaches that port, and that the token is from that host"
                )
            _step(joiner, list(sockets.values()), joiner.heard_at + timeout_s)
    return Stored(joiner.network_key, joiner.version)


def _step(joiner: Joiner, sockets: list[socket.socket], deadline: float) -> None:
    wait_s = max(0.0, min(deadline, joiner.timers.next_deadline()) - time.monotonic())
    for each in select.select(sockets, [], [], wait_s)[0]:
        with contextlib.suppress(OSError):
            datagram, sender = each.recvfrom(MAX_HANDSHAKE_BYTES)
            joiner.on_datagram(datagram, sender[:2], time.monotonic())
    joiner.timers.now = time.monotonic()
    joiner.timers.run()
