"""One daemon whose every link is broken in another way."""

import pytest

from cpnd.diagnosis import doctor
from cpnd.keys import encode_key, public_key
from tests.daemon.sites import eventually, firewall

pytestmark = pytest.mark.root


def test_doctor_names_the_cause_for_each_link(site, cpnctl):
    names = ["a", "rekeyed", "deaf", "closed", "silent", "forbidden", "unrouted"]
    a, rekeyed, deaf, _, silent, forbidden, unrouted = hosts = site.hosts(names)
    firewall(deaf.namespace, "input", "udp dport 7470 drop")
    firewall(silent.namespace, "input", "udp dport 7470 drop")
    firewall(a.namespace, "output", f"ip daddr {forbidden.end.address} drop")
    nodes = {host.name: host.node() for host in hosts}
    nodes["rekeyed"]["public_key"] = encode_key(public_key(bytes(range(32))))
    nodes["unrouted"]["endpoint"] = "[2001:db8::7]:7470"
    a.configure(*nodes.values(), tcp_links=False)
    a.start()
    for host in rekeyed, deaf:
        host.configure(a.node(), host.node(endpoint=None))  # so that it calls often
        host.start()
    eventually(lambda: a.links() and rekeyed.links() and deaf.links())

    ran = cpnctl("doctor", "--socket", a.socket_path, "--json")
    assert (ran.code, ran.json["healthy"]) == (1, False)
    causes = {each["check"]: each["detail"].partition(":")[0] for each in ran.json["checks"]}
    assert {name: causes[f"link {name}"] for name in names[1:]} == {
        "rekeyed": "wrong key",
        "deaf": "one way only",
        "closed": "closed port",
        "silent": f"no reply from {silent.end.address}",
        "forbidden": "blocked port",
        unrouted.name: "no route",
    }
    # A link that works one way only has stayed down all along.
    assert [(each["up"], each["failures"]) for each in a.links()] == [(False, 0)] * 6


def test_without_a_daemon_it_checks_the_device_the_files_and_the_port(site, cpnctl, monkeypatch):
    a, b = site.hosts("ab")
    a.configure(a.node(), b.node())
    monkeypatch.setattr(doctor, "TUN_DEVICE", a.key_path.with_name("tun"))
    flags = "--socket", a.socket_path, "--config", a.config_path, "--key", a.key_path
    with a.namespace.entered(), a.namespace.socket() as squatter:
        squatter.bind(("", 7470))
        ran = cpnctl("doctor", *flags)
        a.key_path.chmod(0o644)
        assert "chmod 600" in cpnctl("doctor", *flags).out
    assert ran.code == 1
    for words in "no daemon is running", "no TUN device", "this host is a", "already in use":
        assert words in ran.out
