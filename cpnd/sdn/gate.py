"""Who may connect as a switch without a certificate: a switch is trusted with all traffic."""

import contextlib
import os
import pwd
import socket
import struct
from collections.abc import Sequence
from ipaddress import ip_address, ip_network

from cpnd.config import Prefix
from cpnd.files import InputError

OPEN_VSWITCH_USER = "openvswitch"  # on systems where it does not run as root

# sock_diag(7)
_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, _ESTABLISHED = 4, 20, 1, 1
_HEADER = struct.Struct("=IHHII")
_REQUEST = struct.Struct("=BBxxI")  # family, protocol, states
_SOCKET_ID = struct.Struct("!HH16s16s4x8s")  # ports, addresses, cookie
_ANSWER = struct.Struct("=xB62xI")  # state, user


class Gate:
    """Each of `allowed` is a user of this machine, or an address or prefix. Raises InputError."""

    def __init__(self, allowed: Sequence[str]) -> None:
        self._users, self.prefixes = {0, os.geteuid()}, list[Prefix]()
        with contextlib.suppress(KeyError):
            self._users.add(pwd.getpwnam(OPEN_VSWITCH_USER).pw_uid)
        for word in " ".join(allowed).replace(",", " ").split():
            try:
                if word.isdecimal() or not (word[0].isdigit() or ":" in word):
                    self._users.add(int(word) if word.isdecimal() else pwd.getpwnam(word).pw_uid)
                else:
                    self.prefixes.append(ip_network(word))
            except (KeyError, ValueError):
                raise InputError(f"--allow: {word!r:.60} is no user, address or prefix") from None

    def refusal(self, peer: tuple[str, int], own: tuple[str, int]) -> str | None:
        """Why this connection is not let in, if it is not."""
        if any(ip_address(peer[0]) in prefix for prefix in self.prefixes):
            return None
        if (user := _owner(peer, own)) is None:
            return f"it is not allowed; use TLS, or --allow {peer[0]}"
        return None if user in self._users else f"its user is not allowed; see --allow {user}"


def _owner(peer: tuple[str, int], own: tuple[str, int]) -> int | None:
    """The user whose socket is the other end, if that is on this machine."""
    hosts = ip_address(peer[0]), ip_address(own[0])
    family = socket.AF_INET if hosts[0].version == 4 else socket.AF_INET6
    body = _REQUEST.pack(family, socket.IPPROTO_TCP, 1 << _ESTABLISHED)
    body += _SOCKET_ID.pack(peer[1], own[1], hosts[0].packed, hosts[1].packed, b"\xff" * 8)
    header = _HEADER.pack(_HEADER.size + len(body), _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, 1, 0)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as sock:
            sock.send(header + body)
            answer = sock.recv(4096, socket.MSG_DONTWAIT)
    except OSError:
        return None
    if _HEADER.unpack_from(answer)[1] != _SOCK_DIAG_BY_FAMILY:
        return None
    state, user = _ANSWER.unpack_from(answer, _HEADER.size)
    # A socket that has been closed has no owner, and shows as root's.
    return int(user) if state == _ESTABLISHED else None
