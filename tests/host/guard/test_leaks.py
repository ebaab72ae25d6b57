"""Nothing for members, subnets or an exit leaves in clear. The next router does the counting."""

import errno
import socket
import struct
import time

import pytest

from cpnd.host.guard import nft, saved
from cpnlab.netns import program
from tests.daemon.sites import PATIENCE_S, eventually, transfers_intact
from tests.host.guard.town import (
    Counter,
    NameServer,
    chatter,
    family_of,
    look_up,
    routing_state,
    seen_as,
    send,
)

pytestmark = pytest.mark.root

FLUSH_RULES = "sh", "-c", "ip -4 rule flush protocol 77; ip -6 rule flush protocol 77"
FLUSH_FIREWALL = "nft", "flush", "ruleset"


def takes_calls(town, host):
    addresses = host.outside, host.outside6
    return all(transfers_intact(town.web.namespace, host.namespace, each) for each in addresses)


def table_of(host):
    return host.namespace.run("nft", "list", "table", "inet", "cpnd-cpn0").stdout


def send_to_all(town, host):
    for address in town.private_addresses():
        for kind in socket.SOCK_DGRAM, socket.SOCK_STREAM:
            send(host.namespace, address, kind=kind)


def test_the_block_stands_through_stops_crashes_and_errors_until_down(town, cpnctl):
    laptop, clear = town.laptop, town.clear_from(town.laptop)
    with chatter(laptop.namespace, town.private_addresses()):
        assert laptop.process.stop() == 0
        assert takes_calls(town, laptop)
        assert "cpnctl down" in doctor_without_daemon(cpnctl, laptop)
        good = laptop.config_path.read_text()
        laptop.config_path.write_text("[[node]\n")
        town.start(laptop)
        assert laptop.process.wait(PATIENCE_S) == 2
        laptop.config_path.write_text(good)
        town.start(laptop)
        town.wait_until_whole()
        laptop.process.kill()
        send_to_all(town, laptop)
        assert takes_calls(town, laptop)
    assert clear.read() == 0

    with laptop.namespace.entered():
        assert cpnctl("down", "--socket", laptop.socket_path).code == 0
    assert routing_state(laptop) == town.pristine[laptop]
    send_to_all(town, laptop)
    eventually(lambda: clear.read() >= 12, "the counter to see traffic in clear")


def doctor_without_daemon(cpnctl, host):
    with host.namespace.entered():
        return str(cpnctl("doctor", "--json", *host.flags()).json)


def test_down_stops_a_running_exit_and_leaves_its_host_as_it_was(town, cpnctl):
    office = town.office
    assert routing_state(town.office) != town.pristine[town.office]
    assert cpnctl("down", "--socket", town.office.socket_path).code == 0
    assert town.office.process.wait(PATIENCE_S) == 0
    assert routing_state(town.office) == town.pristine[town.office]
    assert town.web_sees(town.laptop) is None

    # Forwarding must not cost it the default route that its router has advertised.
    with town.router.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as router:
        router.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        router.setsockopt(
            socket.SOL_SOCKET, socket.SO_BINDTODEVICE, office.router_end.device.encode()
        )

        def advertise(lifetime_s):
            router.sendto(
                struct.pack("!BBHBBHII", 134, 0, 0, 0, 0, lifetime_s, 0, 0), ("ff02::1", 0)
            )

        def has_its_route():
            return bool(office.namespace.run("ip", "-6", "route", "show", "proto", "ra").stdout)

        eventually(lambda: advertise(600) or has_its_route())
        town.start(office)
        town.wait_until_whole()
        assert has_its_route()
        eventually(lambda: advertise(0) or not has_its_route())


def test_flushing_the_rules_or_the_firewall_leaks_nothing_and_both_return(town):
    laptop, clear = town.laptop, town.clear_from(town.laptop)
    whole = routing_state(laptop)
    with chatter(laptop.namespace, town.private_addresses()):
        for flush in [FLUSH_RULES, FLUSH_FIREWALL] * 2 + [FLUSH_RULES]:
            laptop.namespace.run(*flush)
            eventually(lambda: routing_state(laptop) == whole, "the repair")
    laptop.process.kill()
    table = table_of(laptop)
    laptop.namespace.run(*FLUSH_FIREWALL)
    send_to_all(town, laptop)
    assert takes_calls(town, laptop)
    laptop.namespace.run("nft", "-f", "-", stdin=table)
    laptop.namespace.run(*FLUSH_RULES)
    send_to_all(town, laptop)
    assert takes_calls(town, laptop)
    assert clear.read() == 0


def test_with_its_table_held_the_block_outlasts_a_flush_of_both(town, tmp_path, monkeypatch):
    laptop, clear = town.laptop, town.clear_from(town.laptop)
    environment = {"CPND_GUARD_RUNTIME": str(tmp_path)}

    def flush_both():
        for flush in FLUSH_FIREWALL, FLUSH_RULES:
            laptop.namespace.run(*flush)
        send_to_all(town, laptop)

    with chatter(laptop.namespace, town.private_addresses()):
        laptop.process.stop()
        unheld = table_of(laptop)
        holder = laptop.namespace.spawn(*program("cpnd-guard"), environment=environment)
        eventually(lambda: "flags owner" in table_of(laptop), "the holder")
        flush_both()
        assert takes_calls(town, laptop)
        assert holder.stop() == 0
        assert table_of(laptop) == unheld

        holder = laptop.namespace.spawn(*program("cpnd-guard"), environment=environment)
        eventually(lambda: "flags owner" in table_of(laptop), "the holder")
        monkeypatch.setenv("CPND_GUARD_RUNTIME", str(tmp_path))
        with laptop.namespace.entered(), pytest.raises(OSError, match="nft failed: syntax"):
            nft.Table("cpn0").replace("nonsense")
        laptop.start(environment=environment)
        town.wait_until_whole()
        flush_both()
        town.wait_until_whole()
        assert laptop.query("status")["problems"] == []
        laptop.process.kill()
        flush_both()
        assert takes_calls(town, laptop)
    assert clear.read() == 0

    laptop.namespace.run(*program("cpnctl"), "down", "--socket", laptop.socket_path)
    assert routing_state(laptop) == town.pristine[laptop]
    assert holder.stop() == 0
    assert routing_state(laptop) == town.pristine[laptop]


def test_an_exits_table_is_the_same_after_it_has_been_held(town, tmp_path):
    office, environment = town.office, {"CPND_GUARD_RUNTIME": str(tmp_path)}
    office.process.kill()
    unheld = table_of(office)
    holder = office.namespace.spawn(*program("cpnd-guard"), environment=environment)
    eventually(lambda: "flags owner" in table_of(office), "the holder")
    assert holder.stop() == 0
    assert table_of(office) == unheld


def test_at_boot_the_block_comes_before_the_network_and_lets_it_come_up(town, tmp_path):
    laptop, environment = town.laptop, {"CPND_GUARD_DIRECTORY": str(tmp_path)}
    laptop.process.stop()
    laptop.start(environment=environment)
    eventually(laptop.links)
    laptop.process.stop()
    assert saved.read(tmp_path / saved.NAME).tunnel.uses_exit

    (booted,) = town.site.hosts(["booted"], plugged=False)
    command = *program("cpnctl"), "guard", "--socket", booted.socket_path
    guard = booted.namespace.spawn(*command, environment=environment)
    assert guard.wait(PATIENCE_S) == 0, guard.output()
    near, booted.router_end = town.site.rig.connect(booted.namespace, town.router).ends
    booted.outside, booted.outside6 = near.address, "2001:db8:99::2"
    town.router.ip(f"address add 2001:db8:99::1/64 dev {booted.router_end.device}")
    booted.namespace.ip(
        f"route add default via {booted.router_end.address}",
        f"address add {booted.outside6}/64 dev eth0",
        "route add ::/0 via 2001:db8:99::1",
    )
    clear = town.clear_from(booted)
    send_to_all(town, booted)
    assert takes_calls(town, booted)
    assert clear.read() == 0


def test_only_the_owners_routes_lead_around_the_exit(town):
    laptop, web, clear = town.laptop, town.web, town.clear_from(town.laptop)
    via, via6 = laptop.router_end.address, laptop.router6
    pushed = [
        f"0.0.0.0/1 via {via}",  # as dhclient's script adds it
        f"128.0.0.0/1 via {via} proto dhcp",
        f"{web.outside}/32 dev eth0 proto dhcp",
        f"{town.server.address}/32 via {via} proto dhcp",
        f"192.168.10.0/25 via {via} proto dhcp",
        f"2000::/3 via {via6} proto ra",
        "2001:db8::/32 dev eth0 proto kernel",  # advertised as being on the link
        f"fd77::/96 via {via6} proto ra",
    ]
    with chatter(laptop.namespace, town.private_addresses()):
        laptop.namespace.ip(*(f"route add {each}" for each in pushed))
        laptop.query("reload")  # which returns once the daemon has seen them
        assert town.web_sees(laptop) == town.office.outside
        assert town.web_sees(laptop, web.outside6) == town.office.outside6
    assert "192.168.10.0/25 on eth0 is ignored" in laptop.diagnosis("routes")
    assert seen_as(laptop.namespace, town.router, via) == laptop.outside
    laptop.namespace.ip(*(f"route del {each}" for each in pushed))
    assert clear.read() == 0

    laptop.namespace.ip(f"route add {web.outside} via {via}")
    eventually(lambda: town.web_sees(laptop) == laptop.outside)
    # On a device with a lease, such a route may be dhclient's.
    lease = f"address change {laptop.outside}/30 dev eth0 valid_lft {{0}} preferred_lft {{0}}"
    laptop.namespace.ip(lease.format(3600))
    eventually(lambda: town.web_sees(laptop) == town.office.outside)
    laptop.namespace.ip(f"route change {web.outside} via {via} proto static")
    eventually(lambda: town.web_sees(laptop) == laptop.outside)
    laptop.namespace.ip(f"route del {web.outside}", lease.format("forever"))


def test_lookups_go_to_the_exits_name_server_and_not_to_the_lans(town):
    laptop, lan_server = town.laptop, town.laptop.router_end.address
    asked = Counter(town.router, f"iifname {laptop.router_end.device} th dport 53")
    lans = NameServer(town.router, lan_server, "192.0.2.66")
    try:
        for device in None, "eth0":
            assert look_up(laptop.namespace, lan_server, device) == "192.0.2.1"
            assert look_up(laptop.namespace, town.web.outside, device) == "192.0.2.1"
            assert look_up(laptop.namespace, "172.16.0.53", device) == "192.0.2.1"  # further off
        assert look_up(laptop.namespace, laptop.router6) == "192.0.2.6"
        assert look_up(town.lan_host, lan_server) == "192.0.2.1"
        assert "name server of office answers" in laptop.diagnosis("lookups")

        # An exit whose only name server is on its loopback device.
        own = NameServer(town.office.namespace, "127.0.0.53", "192.0.2.127")
        settings = town.office.namespace.directory / "resolv.conf"
        before = settings.read_text()
        settings.write_text("nameserver 127.0.0.53\n")
        eventually(lambda: look_up(laptop.namespace, lan_server) == "192.0.2.127")
        settings.write_text(before)
        own.close()

        laptop.process.kill()
        assert look_up(laptop.namespace, lan_server) is None
    finally:
        lans.close()
    assert asked.read() == 0


def test_a_socket_that_binds_first_does_not_leave_from_the_real_address(town):
    laptop, web, clear = town.laptop, town.web, town.clear_from(town.laptop)

    def bind_and_send():
        for kind in socket.SOCK_DGRAM, socket.SOCK_STREAM:
            for source, port in ("::", 0), ("::", 20000), (laptop.outside6, 0):
                send(laptop.namespace, web.outside6, source, port, kind)
            send(laptop.namespace, web.outside, laptop.outside, 0, kind)
            send(laptop.namespace, town.server.address, laptop.outside, 0, kind)

    assert town.web_sees(laptop, source=laptop.outside) == town.office.outside
    bind_and_send()
    town.publish(addresses=f"{laptop.address}/24")
    bind_and_send()
    for source in None, ("::", 0):
        with laptop.namespace.socket(socket.AF_INET6, socket.SOCK_STREAM) as caller:
            if source:
                caller.bind(source)
            assert caller.connect_ex((web.outside6, 9)) in (errno.EHOSTUNREACH, errno.ECONNREFUSED)
    assert takes_calls(town, laptop)
    laptop.process.kill()
    bind_and_send()
    assert clear.read() == 0


def test_a_connection_from_outside_that_is_older_than_the_block_lives_on(town, cpnctl):
    laptop = town.laptop
    assert cpnctl("down", "--socket", laptop.socket_path).code == 0
    with (
        laptop.namespace.socket(kind=socket.SOCK_STREAM) as listener,
        town.web.namespace.socket(kind=socket.SOCK_STREAM) as caller,
    ):
        listener.bind(("", 50022))
        listener.listen()
        caller.settimeout(PATIENCE_S)
        caller.connect((laptop.outside, 50022))
        with listener.accept()[0] as served:
            laptop.process.wait(PATIENCE_S)
            town.start(laptop)
            town.wait_until_whole()
            served.send(b"!")  # the first packet that the tracker sees
            assert caller.recv(1) == b"!"


def test_a_gateway_whose_lan_is_unplugged_sends_nothing_to_its_provider(town):
    office, clear = town.office, town.clear_from(town.office)
    addresses = "192.168.10.1/24", "fd00:10::1/64"

    def assert_refused():
        for address in town.printer4, town.printer6:
            with town.server.namespace.socket(family_of(address), socket.SOCK_STREAM) as caller:
                caller.settimeout(PATIENCE_S)
                assert caller.connect_ex((address, 9)) == errno.ECONNREFUSED

    office.namespace.ip(*(f"address del {each} dev eth1" for each in addresses))
    try:
        eventually(lambda: str(office.query("status")["problems"]).count("lost its route") == 2)
        assert_refused()
        office.process.stop()
        town.start(office)
        town.wait_until_whole()
        eventually(lambda: town.server.reaches(office.address))
        assert_refused()
        assert clear.read() == 0
    finally:
        office.namespace.ip(*(f"address add {each} dev eth1" for each in addresses))
    eventually(lambda: seen_as(town.server.namespace, town.printer, town.printer4))


def test_a_neighbour_cannot_pose_as_a_member(town):
    server = town.server
    server.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 0})
    device = server.router_end.device
    town.router.ip(
        f"route add {server.address} via {server.outside}",
        f"route add {server.address6} via {server.outside6}",
    )
    trials = [
        (town.laptop.address, server.address),
        (town.laptop.address, server.outside),
        ("10.77.0.99", server.outside),
        (town.printer4, server.address),
        (town.laptop.address6, server.address6),
        (town.laptop.address6, server.outside6),
    ]
    for source, address in trials:
        town.router.ip(f"address add {source} dev {device}")
        seen = seen_as(town.router, server.namespace, address, source, timeout_s=0.05)
        town.router.ip(f"address del {source}/{128 if ':' in source else 32} dev {device}")
        assert seen is None
    assert seen_as(town.router, server.namespace, server.address) == server.router_end.address
    town.router.ip(f"route del {server.address}", f"route del {server.address6}")


def test_a_pause_lets_a_login_page_be_reached_and_ends_even_if_the_daemon_dies(town, cpnctl):
    laptop, web = town.laptop, town.web

    def pause(minutes):
        assert cpnctl("pause", minutes, "--socket", laptop.socket_path).code == 0

    pause(5)
    assert town.web_sees(laptop) == laptop.outside
    assert town.web_sees(laptop, web.outside6) == laptop.outside6
    assert seen_as(laptop.namespace, town.printer, town.printer4) == laptop.address
    assert 0 < laptop.query("status")["exit_paused_s"] <= 300
    pause(0.002)
    eventually(lambda: town.web_sees(laptop) == town.office.outside, "the end of the pause")

    pause(0.02)
    ends_at = time.monotonic() + 1.3
    laptop.process.kill()
    time.sleep(max(0, ends_at - time.monotonic()))
    clear = town.clear_from(laptop)
    send_to_all(town, laptop)
    assert clear.read() == 0
    assert "uses no exit" in cpnctl("pause", "--socket", town.server.socket_path).err


def test_without_nftables_routing_still_blocks_and_the_status_says_what_is_missing(town, cpnctl):
    laptop = town.laptop
    assert cpnctl("down", "--socket", laptop.socket_path).code == 0
    laptop.process.wait(PATIENCE_S)
    hide = 'mount -B /dev/null "$(command -v nft)"; exec "$@"'
    laptop.start(prefix=("unshare", "-m", "sh", "-ec", hide, "sh"))
    town.wait_until_whole()
    (problem,) = laptop.query("status")["problems"]
    assert "nft is not installed" in problem and "around the exit" in problem
    clear = town.clear_from(laptop)
    laptop.process.kill()
    send_to_all(town, laptop)
    assert takes_calls(town, laptop)
    assert clear.read() == 0
