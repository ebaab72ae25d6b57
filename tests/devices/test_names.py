import asyncio
import socket
from ipaddress import ip_address

import dns.message
import dns.rcode
import pytest

from cpnd.config import Network
from cpnd.devices import names
from cpnd.protocol.endtoend.icmp import ip_packet

NETWORK = Network.model_validate(
    {"node": [{"id": 1, "name": "New York", "addresses": ["10.77.0.1/24", "fd77::1/64"]}]}
)


def query_packet(name, kind="A", ends=("10.77.0.9", "10.77.0.1")):
    wire = dns.message.make_query(name, kind).to_wire()
    header = (5353).to_bytes(2) + (53).to_bytes(2) + (8 + len(wire)).to_bytes(2) + bytes(2)
    return ip_packet(*(ip_address(each).packed for each in ends), 17, header + wire)


class Server(names.NameServer):
    def __init__(self):
        self.replies, self.drops = asyncio.Queue(), []
        super().__init__(self.replies.put_nowait, self.drops.append)
        self.zone = names.Zone(NETWORK)

    async def ask(self, *question):
        self.on_query(9, query_packet(*question))
        reply = dns.message.from_wire((await self.replies.get())[28:])
        return dns.rcode.to_text(reply.rcode()), [str(r) for each in reply.answer for r in each]


@pytest.fixture
def upstream(monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.setblocking(False)
        monkeypatch.setattr(names, "PORT", sock.getsockname()[1])
        monkeypatch.setattr(names, "name_servers", lambda: ["127.0.0.1"])
        yield sock


def test_the_networks_names_are_answered_and_never_passed_on(upstream):
    async def check():
        server = Server()
        assert await server.ask("NEW-York.cpn.internal") == ("NOERROR", ["10.77.0.1"])
        assert await server.ask("new-york.cpn.internal", "AAAA") == ("NOERROR", ["fd77::1"])
        assert await server.ask("new-york.cpn.internal", "HTTPS") == ("NOERROR", [])
        assert await server.ask("nobody.cpn.internal") == ("NXDOMAIN", [])
        reverse = await server.ask("1.0.77.10.in-addr.arpa", "PTR")
        assert reverse == ("NOERROR", ["new-york.cpn.internal."])

    asyncio.run(check())
    with pytest.raises(BlockingIOError):
        upstream.recv(1)


def test_other_names_go_to_the_hosts_resolver_within_bounds(upstream, monkeypatch):
    async def check():
        server = Server()
        asking = asyncio.create_task(server.ask("www.example.org"))
        wire, asker = await asyncio.get_running_loop().sock_recvfrom(upstream, 512)
        reply = dns.message.make_response(dns.message.from_wire(wire))
        reply.answer.append(dns.rrset.from_text("www.example.org.", 5, "IN", "A", "192.0.2.7"))
        upstream.sendto(reply.to_wire(), asker)
        assert await asking == ("NOERROR", ["192.0.2.7"])

        monkeypatch.setattr(names, "UPSTREAM_S", 0.01)
        assert await server.ask("silent.example.org") == ("SERVFAIL", [])
        await asyncio.sleep(0)
        for device in *[9] * (names.MAX_FORWARDED_EACH + 1), 10:
            server.on_query(device, query_packet("www.example.org"))
        assert server.drops == ["lookup_queue_full"]
        server.close()

    asyncio.run(check())
