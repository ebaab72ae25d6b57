"""Direct links between real daemons behind real NATs."""

from contextlib import ExitStack

import pytest

from cpnlab.netns.loads.stream import Stream
from cpnlab.netns.nat import Lan
from tests.daemon.sites import eventually, start_all

pytestmark = pytest.mark.root

IPV6_FIREWALL = """
table ip6 home {
    chain inbound {
        type filter hook forward priority filter
        iifname != "lan" ct state new drop
    }
}
"""


def behind(site, names, *kinds):
    lan, hosts = Lan(site.rig, site.router, kinds), site.hosts(names, plugged=False)
    for host in hosts:
        host.device, _ = lan.join(host.namespace)
    return lan, *hosts


def add_ipv6(site, lan, host):
    prefix = f"2001:db8:ff{host.number:02x}:"
    near, far = site.rig.connect(lan.edge, site.router, ipv6=True).ends
    lan.edge.ip(f"address add {prefix}:1/64 dev lan", f"route add ::/0 via {far.address}")
    site.router.ip(f"route add {prefix}:/64 via {near.address}")
    host.namespace.ip(
        f"address add {prefix}:2/64 dev {host.device}", f"route add ::/0 via {prefix}:1"
    )
    lan.edge.run("nft", "-f", "-", stdin=IPV6_FIREWALL)


def path(source, destination):
    routes = source.query("routes", destination=destination.name)["routes"]
    return routes and routes[0]["path"]


def test_pairs_find_a_direct_link_or_say_why_not_and_lose_nothing(site):
    (server,) = site.hosts(["server"])
    _, plain, sibling = behind(site, ["plain", "sibling"], "masquerade")
    _, walled = behind(site, ["walled"], "firewall")
    _, deep = behind(site, ["deep"], "masquerade", "masquerade")
    dual = [behind(site, [name], "random") for name in ("six", "sixer")]
    for lan, host in dual:
        add_ipv6(site, lan, host)
    six, sixer = (host for _, host in dual)
    start_all([server, plain, sibling, walled, deep, six, sixer])
    direct = [(plain, sibling), (walled, plain), (sibling, deep), (deep, walled), (six, sixer)]

    with ExitStack() as stack:
        streams = [
            stack.enter_context(Stream(a.namespace, b.namespace, b.address))
            for a, b in [*direct, (walled, six)]
        ]
        for a, b in direct:
            eventually(lambda a=a, b=b: path(a, b) == [a.name, b.name], f"{a.name} to {b.name}")
        eventually(lambda: "random" in str(walled.query("links")["relayed"]), "a cause")
    assert [stream.lost for stream in streams] == [0] * len(streams)

    assert len(path(walled, six)) > 2
    remotes = {row["peer"]: row["remote"] for row in plain.links() + six.links() if row["direct"]}
    assert remotes["sibling"] == "100.64.1.3:7470"
    assert remotes["sixer"].startswith("[2001:db8:")
    assert [h.query("links")["nat"][0]["nat"] for h in (server, walled, six)] == [
        "none",
        "stable port",
        "changed port",
    ]
    assert "six's NAT seems to pick ports at random" in walled.diagnosis("direct link six")

    # Were the old link to send from the new address, it would spoil the peer's NAT for 30 s.
    def link_to_plain():
        return next((row for row in walled.links() if row["peer"] == "plain"), None)

    walled.namespace.ip(f"link del {walled.device}")
    eventually(lambda: not link_to_plain())
    Lan(site.rig, site.router, ["masquerade"] * 2).join(walled.namespace)
    with Stream(walled.namespace, plain.namespace, plain.address):
        eventually(lambda: (link_to_plain() or {}).get("up"), "a link from the new place")
