"""A real wireguard-go, set up from the printed file, in a network of real daemons."""

import contextlib
import json
import re
import socket

import dns.message
import dns.query
import pytest

from cpnd.keys import encode_key, generate_key, public_key
from cpnlab.netns.nat import Lan
from cpnlab.netns.wireguard import wireguard_device
from tests.daemon.sites import eventually, transfers_intact
from tests.host.guard.town import NameServer, set_resolver
from tests.membership.hosts import Member

pytestmark = pytest.mark.root

RULES = """
[[allow]]
from = ["phones"]
to = ["paris"]
protocol = "tcp"

[[allow]]
from = ["london"]
to = ["tablet"]
"""


def look_up(namespace, profile, name):
    server = re.search(r"DNS = ([\d.]+), cpn.internal", profile)[1]
    with namespace.socket() as sock:
        sock.setblocking(False)
        reply = dns.query.udp(dns.message.make_query(name, "A"), server, timeout=30, sock=sock)
    return reply.answer[0][0].address


def address_in(profile):
    return re.search(r"Address = ([\d.]+)", profile)[1]


def source_seen(source, destination, address):
    with destination.socket(kind=socket.SOCK_STREAM) as server:
        server.bind((address, 0))
        server.listen()
        with source.socket(kind=socket.SOCK_STREAM) as client:
            client.settimeout(30)
            client.connect(server.getsockname())
            accepted, (seen, _) = server.accept()
            accepted.close()
    return seen


def test_the_life_of_a_device(site):
    london, paris, web = site.hosts(["london", "paris", "web"])
    london, paris = Member(london).create(), Member(paris)
    assert paris.join(london.invite(paris)).code == 0
    paris.start(prefix=set_resolver(paris.host, web.end.address))
    printer, printer_address = site.behind(paris.host, "192.168.9.0/24")
    london.do("set", "paris", "exit=true", "subnets=192.168.9.0/24")
    phone, tablet = site.rig.namespace("phone"), site.rig.namespace("tablet")
    home = Lan(site.rig, site.router, ["firewall"])
    (wifi, _), _ = home.join(phone), home.join(tablet)

    profile = london.do("invite", "phone", "--wireguard", "--exit", "paris", "--tag", "phones")
    secret = re.search(r"PrivateKey = (\S+)", profile)[1].encode()
    own = generate_key()
    second = london.do(
        "invite", "tablet", "--wireguard", "--public-key", encode_key(public_key(own))
    )
    assert "AllowedIPs = 10.77.0.0/24, 192.168.9.0/24, fd" in second
    second = re.sub("# PrivateKey.*", f"PrivateKey = {encode_key(own)}", second)
    refused = london.attempt("invite", "watch", "--wireguard", "--exit", "london")
    assert (refused.code, refused.out) == (2, "") and "london is no exit" in refused.err
    assert "WireGuard, at london" in london.do("nodes")

    with wireguard_device(phone, profile) as interface, wireguard_device(tablet, second) as other:
        far = look_up(phone, profile, "paris.cpn.internal")
        eventually(lambda: phone.reaches(far), "the far member")
        for host, address in (
            (paris.host.namespace, far),
            (paris.host.namespace, paris.status()["addresses"][1].partition("/")[0]),
            (london.host.namespace, london.address()),
            (printer, printer_address),
            (tablet, look_up(phone, profile, "tablet.cpn.internal")),
        ):
            eventually(lambda address=address: phone.reaches(address), address)
            assert transfers_intact(phone, host, address)
        assert transfers_intact(paris.host.namespace, phone, address_in(profile))
        assert source_seen(phone, web.namespace, web.end.address) == paris.host.end.address
        with contextlib.closing(NameServer(web.namespace, web.end.address, "192.0.2.1")) as names:
            assert look_up(phone, profile, "www.example.org") == "192.0.2.1"
            assert names.askers == {paris.host.end.address}
        assert look_up(tablet, second, "paris.cpn.internal") == far

        # It may not use another's address.
        phone.ip(f"address add {address_in(second)}/32 dev {interface}")
        before = london.host.drops("spoofed_source")
        assert not phone.reaches(far, "-I", address_in(second))
        eventually(lambda: london.host.drops("spoofed_source") > before)
        phone.ip(f"address del {address_in(second)}/32 dev {interface}")

        # Nor does it get its gateway's exit.
        london.do("set", "london", "use_exit=paris")
        tablet.run(
            "wg", "set", other, "peer", london.status()["public_key"], "allowed-ips", "0.0.0.0/0"
        )
        tablet.ip(f"route add {web.end.address} dev {other}")
        assert "Unreachable" in tablet.run("ping", "-c1", web.end.address, check=False).stdout

        phone.ip(f"link del {wifi}")
        mobile = Lan(site.rig, site.router, ["random"])
        phone.ip(f"route replace default via 100.64.1.1 dev {mobile.join(phone)[0]}")
        eventually(lambda: phone.reaches(far), "the phone to roam")
        saved = london.state / "cpnd.devices"
        eventually(lambda: saved.exists() and mobile.address in saved.read_text())

        london.host.process.kill()
        london.start()
        rows = lambda: json.loads(london.do("--json", "devices"))["devices"]  # noqa: E731
        eventually(lambda: all(row["connected"] for row in rows()), "the gateway to call")
        eventually(lambda: paris.host.reaches(address_in(profile)), "the phone, after a restart")

        london.do("publish", "--yes", london.edited(lambda text: text + RULES))
        assert transfers_intact(phone, paris.host.namespace, far)
        assert london.host.reaches(address_in(second))
        for address in far, london.address(), address_in(second), printer_address:
            assert not phone.reaches(address)
        assert not london.host.reaches(address_in(profile))
        assert not tablet.reaches(london.address())

        london.do("remove", "phone", "--yes")
        with pytest.raises(dns.exception.Timeout), phone.socket() as sock:
            sock.setblocking(False)
            query = dns.message.make_query("paris.cpn.internal", "A")
            dns.query.udp(query, london.address(), timeout=0.3, sock=sock)
        assert london.host.drops("unknown_link_session") and len(rows()) == 1

    assert not any(
        secret in path.read_bytes() for path in london.state.rglob("*") if path.is_file()
    )
    assert london.host.query("counters")["counters"]["internal_errors"] == 0
