"""Lookups that go round the C library, against a name server on loopback."""

import socket
import threading

import dns.message
import dns.rrset
import pytest

from cpnd.host import dns as lookups


def serve(sock):
    for _ in range(2):
        wire, caller = sock.recvfrom(512)
        query = dns.message.from_wire(wire)
        reply, (question,) = dns.message.make_response(query), query.question
        kind, address = ("A", "192.0.2.7") if question.rdtype == 1 else ("AAAA", "2001:db8::7")
        reply.answer.append(dns.rrset.from_text(question.name, 9, "IN", "CNAME", "b.example."))
        stray = bytes([wire[0] ^ 1]) + reply.to_wire()[1:]
        reply.answer.append(dns.rrset.from_text("b.example.", 9, "IN", kind, address))
        for datagram in reply.to_wire(), b"junk", stray:
            sock.sendto(datagram, caller)


def test_an_alias_gives_both_families_whatever_else_arrives(monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(30)
        monkeypatch.setattr(lookups, "PORT", sock.getsockname()[1])
        monkeypatch.setattr("cpnd.host.dns_query.TIMEOUT_S", 30)
        (server := threading.Thread(target=serve, args=[sock])).start()
        settings = lookups.ResolverSettings(["127.0.0.1"], [])
        assert lookups.look_up("zürich.example", settings, [0]) == ["192.0.2.7", "2001:db8::7"]
        server.join()
        with pytest.raises(OSError, match="not a valid host name"):
            lookups.look_up("a..example", settings, [0])
