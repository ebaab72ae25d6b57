"""One exchange with a name server, from a marked socket."""

import contextlib
import socket
import time
from collections.abc import Sequence

import dns.exception
import dns.message
import dns.rcode
import dns.rdatatype

from cpnd.host.forwarder.sockets import set_mark

TIMEOUT_S = 1.0

_KINDS = dns.rdatatype.A, dns.rdatatype.AAAA


def queries_for(name: str) -> list[dns.message.QueryMessage]:
    try:
        return [dns.message.make_query(name, kind) for kind in _KINDS]
    except (dns.exception.DNSException, UnicodeError):
        raise OSError("not a valid host name") from None


def ask(queries: Sequence[dns.message.Message], server: str, port: int, mark: int) -> list[str]:
    """All go at once, as some servers never answer for AAAA. Raises OSError."""
    family, kind, _, _, target = socket.getaddrinfo(
        server, port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
    )[0]
    answers: dict[int, list[str]] = {}
    with socket.socket(family, kind) as sock:
        set_mark(sock, mark)
        sock.connect(target)
        for query in queries:
            sock.send(query.to_wire())
        deadline = time.monotonic() + TIMEOUT_S
        while len(answers) < len(queries) and (left_s := deadline - time.monotonic()) > 0:
            sock.settimeout(left_s)
            with contextlib.suppress(TimeoutError, dns.exception.DNSException):
                # A reply that was cut short still has the records before the cut.
                reply = dns.message.from_wire(sock.recv(4096), continue_on_error=True)
                if reply.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
                    hosts = [str(r) for each in reply.answer if each.rdtype in _KINDS for r in each]
                    answers |= {i: hosts for i, q in enumerate(queries) if q.is_response(reply)}
    found = [host for _, hosts in sorted(answers.items()) for host in hosts]
    if not found and len(answers) < len(queries):
        raise TimeoutError
    return found
