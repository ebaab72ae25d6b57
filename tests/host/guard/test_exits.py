"""An exit and a gateway set themselves up, and open nothing else."""

import contextlib
import errno
import socket

import pytest

from tests.daemon.sites import eventually, firewall, transfers_intact
from tests.host.guard.town import Counter, NameServer, add_table, seen_as, send, set_resolver
from tests.membership.hosts import Member

pytestmark = pytest.mark.root

SOON_S = 0.1
DOCKER = """chain DOCKER-USER {}
chain FORWARD { type filter hook forward priority 0; policy drop; jump DOCKER-USER; }"""


def verdicts(host, check):
    found = host.query("doctor")["checks"]
    return [(each["result"], each["detail"]) for each in found if each["check"].startswith(check)]


def test_a_restart_finds_its_exit_though_no_name_server_answers_without_it(site):
    office, laptop, web = site.hosts(["office", "laptop", "web"])
    nodes = office.node(exit=True), laptop.node(endpoint=None, use_exit="office")
    office.configure(*nodes)
    laptop.configure(nodes[0] | {"endpoint": "office.example"}, nodes[1])
    office.start()
    stub = NameServer(laptop.namespace, "127.0.0.1", office.end.address)

    def start():
        laptop.start(prefix=set_resolver(laptop, "127.0.0.1"))
        far = web.namespace, web.end.address
        eventually(lambda: seen_as(laptop.namespace, *far) == office.end.address, "the exit")

    with contextlib.closing(stub):
        start()
    laptop.process.stop()
    start()


def test_one_line_makes_an_exit_and_doctor_has_tried_it(town):
    laptop, office, web = town.laptop, town.office, town.web
    assert town.web_sees(laptop, web.outside6) == office.outside6
    assert town.web_sees(town.server) == town.server.outside
    assert seen_as(town.lan_host, web.namespace, web.outside) == office.outside
    for address in web.outside, web.outside6, office.outside:
        far = office if address == office.outside else web
        assert transfers_intact(laptop.namespace, far.namespace, address)
    for address in town.printer4, town.printer6:
        assert transfers_intact(town.server.namespace, town.printer, address)
    assert transfers_intact(town.printer, town.lan_host, town.lan_host4)
    assert laptop.drops("tunnel_loop") == 0

    found = laptop.query("doctor")["checks"]
    tried = [each for each in found if each["check"].startswith(("exit", "subnet"))]
    assert [each["result"] for each in tried] == ["ok"] * 4, tried
    assert [result for result, _ in verdicts(office, "forwarding")] == ["ok"] * 4


def test_an_exit_serves_only_its_users_and_only_towards_the_internet(town):
    laptop, office, server, web = town.laptop, town.office, town.server, town.web
    for address in town.vault4, town.vault6:
        assert seen_as(laptop.namespace, town.vault, address, timeout_s=SOON_S) is None
    assert seen_as(laptop.namespace, office.namespace, "192.168.11.1", timeout_s=SOON_S) is None
    assert seen_as(laptop.namespace, town.router, office.router_end.address, "", SOON_S) is None

    # Only its own copy of the file makes it a user.
    server.reload(*town.nodes()[:2], server.node(use_exit="office"))
    assert seen_as(server.namespace, town.printer, town.printer4) == server.address
    for address in web.outside, web.outside6:
        assert seen_as(server.namespace, web.namespace, address, timeout_s=SOON_S) is None

    # A stranger gets neither into the overlay, nor anywhere else by the forwarding that is now on.
    office.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 0})
    forged = server.address, town.printer4, server.address6
    town.vault.ip(*(f"address add {each} dev lo" for each in forged))
    arrived = Counter(laptop.namespace, "udp dport 9")
    for source in town.vault4, town.vault6, *forged:
        send(town.vault, laptop.address6 if ":" in source else laptop.address, source)
    for address in web.outside, web.outside6:
        assert seen_as(town.vault, web.namespace, address, timeout_s=SOON_S) is None
    assert arrived.read() == 0
    office.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 1})

    # When the owner, or Docker, turns forwarding on, it is for all.
    office.namespace.forward()
    eventually(lambda: seen_as(town.vault, web.namespace, web.outside) == town.vault4)
    eventually(lambda: seen_as(town.vault, web.namespace, web.outside6) == town.vault6)
    office.namespace.sysctl({"net.ipv4.ip_forward": 0, "net.ipv6.conf.all.forwarding": 0})
    eventually(lambda: town.web_sees(laptop, web.outside6) == office.outside6)


def test_the_hosts_own_firewall_stays_in_charge_and_doctor_names_its_chain(town):
    remove = add_table(town.office.namespace, DOCKER, "ip")
    try:
        found = verdicts(town.office, "forwarding")
        blamed = [detail for result, detail in found if result == "problem"]
        assert len(blamed) == 2 and all("chain FORWARD of table ip test" in d for d in blamed)
        assert "iptables -I DOCKER-USER -i cpn0" in blamed[0]
        checks = town.laptop.query("doctor")["checks"]
        results = [
            each["result"] for each in checks if each["check"].startswith(("exit", "subnet"))
        ]
        assert results == ["problem", "ok", "warning", "ok"], checks  # IPv4, then IPv6
    finally:
        remove()


def test_ipv6_fails_at_once_at_an_exit_that_has_none(town):
    office = town.office
    office.namespace.ip("route del ::/0")

    def is_refused():
        with town.laptop.namespace.socket(socket.AF_INET6, socket.SOCK_STREAM) as caller:
            caller.settimeout(0.5)
            return caller.connect_ex((town.web.outside6, 9)) == errno.ECONNREFUSED

    try:
        with town.web.namespace.socket(socket.AF_INET6, socket.SOCK_STREAM) as listener:
            listener.bind((town.web.outside6, 9))
            listener.listen()
            eventually(lambda: all(is_refused() for _ in range(20)))  # past ICMP's rate limit
    finally:
        office.namespace.ip(f"route add ::/0 via {office.router6}")


def test_a_lan_host_downloads_from_a_server_that_drops_icmp(town):
    web = town.web
    deaf = "chain c { type filter hook input priority 0; meta l4proto icmp drop; }"
    remove = add_table(web.namespace, deaf)
    with (
        web.namespace.socket(kind=socket.SOCK_STREAM) as listener,
        town.lan_host.socket(kind=socket.SOCK_STREAM) as caller,
    ):
        listener.bind((web.outside, 0))
        listener.listen()
        caller.settimeout(10)
        caller.connect(listener.getsockname())
        with listener.accept()[0] as served:
            served.sendall(bytes(20_000))
            assert len(caller.makefile("rb").read(20_000)) == 20_000
    remove()


def test_a_forwarded_port_is_answered_the_way_that_it_was_called(town):
    laptop = town.laptop
    container, address, address6 = town.container, town.container4, town.container6
    laptop.namespace.forward()
    rules = f"tcp dport 8080 dnat ip to {address}; tcp dport 8080 dnat ip6 to {address6}"
    remove = add_table(
        laptop.namespace, f"chain c {{ type nat hook prerouting priority -100; {rules}; }}"
    )

    def is_answered(public):
        family = socket.AF_INET6 if ":" in public else socket.AF_INET
        with town.web.namespace.socket(family, socket.SOCK_STREAM) as caller:
            caller.settimeout(0.5)
            return caller.connect_ex((public, 8080)) == 0

    with container.socket(socket.AF_INET6, socket.SOCK_STREAM) as listener:
        listener.bind(("::", 8080))
        listener.listen()
        eventually(lambda: is_answered(laptop.outside) and is_answered(laptop.outside6))
        laptop.process.kill()
        assert is_answered(laptop.outside) and is_answered(laptop.outside6)
    clear = town.clear_from(laptop)
    send(container, town.web.outside)
    assert clear.read() == 0
    remove()
    laptop.namespace.sysctl({"net.ipv4.ip_forward": 0, "net.ipv6.conf.all.forwarding": 0})


def test_a_default_route_in_subnets_is_an_exit_beside_the_old_recipe_and_follows_a_name(site):
    *hosts, web = server, office, laptop, _ = site.hosts(["server", "office", "laptop", "web"])
    names = NameServer(web.namespace, web.end.address, office.end.address)
    office.namespace.forward()
    firewall(office.namespace, "postrouting", 'iifname "cpn0" oifname != "cpn0" masquerade', "nat")
    for host in hosts:
        endpoint = "office.example.org" if host is laptop else office.end.address
        host.configure(server.node(), office.node(endpoint=endpoint), laptop.node(endpoint=None))
        text = host.config_path.read_text()
        host.config_path.write_text(
            text.replace('"office"\n', '"office"\nsubnets = ["0.0.0.0/0"]\n')
        )
        host.start(prefix=set_resolver(host, *[web.end.address] * (host is laptop)))
    for host in hosts:
        host.wait_for_links()

    def uses_exit(host):
        return seen_as(host.namespace, web.namespace, web.end.address) == office.end.address

    eventually(lambda: uses_exit(server) and uses_exit(laptop))
    assert transfers_intact(web.namespace, server.namespace, server.end.address)
    assert "use_exit" in str(server.query("status")["warnings"])

    # Only the name leads to the exit's new address: its own datagrams cannot reach the laptop.
    firewall(laptop.namespace, "input", f"ip saddr != {web.end.address} ct state new drop")
    office.namespace.ip("address add 203.0.113.2 dev lo")
    site.router.ip(f"route add 203.0.113.2 via {office.end.address}")
    firewall(site.router, "forward", f"ip daddr {office.end.address} udp dport 7470 drop")
    server.process.kill()
    names.address = "203.0.113.2"
    eventually(
        lambda: not laptop.reaches(office.address) or laptop.links()[1]["remote"].startswith("203.")
    )
    eventually(lambda: laptop.links()[1]["remote"] == "203.0.113.2:7470", "the new address")
    eventually(lambda: uses_exit(laptop))
    names.close()
    assert names.askers == {laptop.end.address}


def test_behind_a_local_resolver_the_exits_name_is_asked_of_the_router(town):
    laptop = town.laptop
    names = NameServer(town.router, laptop.router_end.address, town.office.outside)
    laptop.process.kill()
    office, user, _ = town.nodes()
    laptop.configure(office | {"endpoint": "office.example.org"}, user)
    laptop.start(prefix=set_resolver(laptop, "127.0.0.1"))
    eventually(lambda: town.web_sees(laptop) == town.office.outside)
    names.close()
    laptop.process.kill()


def test_a_removed_user_of_an_exit_is_told_so_stays_blocked_and_can_join_again(site):
    *hosts, web = site.hosts(["office", "laptop", "web"])
    office, laptop = map(Member, hosts)
    assert laptop.join(office.create().invite(laptop, listens=False)).code == 0
    laptop.start()

    def with_exit(text):
        text = text.replace('name = "office"\n', 'name = "office"\nexit = true\n')
        return text.replace('name = "laptop"\n', 'name = "laptop"\nuse_exit = "office"\n')

    def web_sees():
        return seen_as(laptop.host.namespace, web.namespace, web.end.address, timeout_s=SOON_S)

    office.do("publish", "--yes", office.edited(with_exit))
    eventually(lambda: web_sees() == office.host.end.address)
    laptop.host.process.stop()
    said = laptop.attempt("doctor", "--json", "--state", laptop.state).out
    assert "has joined a network" in said and "private.key" not in said
    laptop.start().await_contact(office)

    office.do("remove", "--yes", "laptop")
    eventually(lambda: "has removed this host" in str(laptop.status()["problems"]))
    said = laptop.attempt("doctor", "--json").out
    assert "has removed this host" in said and "firewall" not in said
    laptop.host.process.stop()
    assert (
        "has removed this host" in laptop.attempt("doctor", "--json", "--state", laptop.state).out
    )
    assert web_sees() is None
    joined = laptop.join(office.invite(laptop, listens=False))
    assert joined.code == 0, joined.err
    laptop.start().await_contact(office)


def test_with_access_rules_the_use_of_an_exit_is_no_access_to_it(town):
    laptop, office = town.laptop, town.office
    for host in town.resolvers:
        host.reload(*town.nodes(), allow=[{"from": "server", "to": "192.168.10.0/24"}])
    try:
        assert town.web_sees(laptop, town.web.outside6) == office.outside6
        assert transfers_intact(laptop.namespace, town.web.namespace, town.web.outside)
        assert transfers_intact(town.server.namespace, town.printer, town.printer4)
        for address in office.address, office.address6, office.outside, office.outside6:
            assert seen_as(laptop.namespace, office.namespace, address, timeout_s=SOON_S) is None
        assert seen_as(laptop.namespace, town.printer, town.printer4, timeout_s=SOON_S) is None
        found = {e["check"]: e for e in laptop.query("doctor")["checks"]}
        assert found["exit"]["result"] == found["lookups"]["result"] == "ok"
        assert "not tried" in found["subnet 192.168.10.0/24"]["detail"]
    finally:
        town.publish()
