"""A real daemon as its host and systemd see it."""

import signal
import socket
import sys
import time

import pytest

from tests.daemon.sites import PATIENCE_S, ahead_of_other_work, eventually, start_all

pytestmark = pytest.mark.root

ONLY_NET_ADMIN = "setpriv", "--bounding-set=-all,+net_admin", "--inh-caps=-all", "--no-new-privs"


def test_life_under_a_service_manager(site):
    a, b = site.hosts("ab")
    a.configure(a.node(), b.node())
    a.key_path.chmod(0o440)  # as a credential's access list makes it look
    with a.namespace.socket(socket.AF_UNIX) as manager:
        manager.bind("\0manager")
        manager.settimeout(PATIENCE_S)
        environment = {
            "NOTIFY_SOCKET": "@manager",
            "WATCHDOG_USEC": "300000",
            "CREDENTIALS_DIRECTORY": str(a.key_path.parent),
        }
        command = [each for each in a.command() if each not in ("--key", a.key_path)]
        a.process = a.namespace.spawn(*ONLY_NET_ADMIN, *command, environment=environment)

        def told(start):
            while not (message := manager.recv(4096).decode()).startswith(start):
                assert message == "WATCHDOG=1"
            return message

        assert "STATUS=node a" in told("READY=1")
        for family, address in (socket.AF_INET, a.address), (socket.AF_INET6, a.address6):
            with a.namespace.socket(family) as sock:
                sock.bind((address, 80))
        with open(f"/proc/{a.process.pid}/status") as status:
            assert "CapEff:\t0000000000001000\n" in status.readlines()
        told("WATCHDOG=1")
        assert not a.namespace.run(
            "ss", "-Hltn", "sport != 7470"
        ).stdout  # no metrics unless asked for

        a.key_path.unlink()
        for text in a.config_path.read_text(), "[[node]\n":
            a.config_path.write_text(text)
            a.process.send_signal(signal.SIGHUP)
            assert "MONOTONIC_USEC=" in told("RELOADING=1")
            told("READY=1")
        counters = a.query("counters")["counters"]
        assert (counters["reloads"], counters["failed_reloads"]) == (1, 1)

        a.process.send_signal(signal.SIGTERM)
        told("STOPPING=1")
    assert a.process.wait(PATIENCE_S) == 0
    assert not a.socket_path.exists()
    assert "cpn0" not in a.namespace.run("ip", "link").stdout
    assert "Traceback" not in a.process.output()


def test_a_second_daemon_says_what_is_taken_and_harms_nothing(site):
    a, b = site.hosts("ab")
    a.configure(a.node(), b.node())
    a.start()
    eventually(a.links)
    elsewhere = "--socket", a.socket_path.with_name("other")
    for flags, cause in (
        ((), "a daemon is already running"),
        (elsewhere, "cannot make the TUN device cpn0"),
        ((*elsewhere, "--interface", "cpn1"), "cannot listen on UDP port 7470"),
    ):
        second = a.namespace.run(*a.command(*flags), check=False)
        assert second.returncode == 1
        (line,) = second.stderr.splitlines()
        assert cause in line
    assert a.links()


@pytest.mark.parametrize("engine", ["auto", "python"])
def test_the_device_is_repaired_until_it_is_deleted(site, engine):
    a, b = hosts = site.hosts("ab")
    b.namespace.ip("address add 192.0.2.1 dev lo")
    start_all(hosts, a.node(), b.node(subnets=["192.0.2.0/24"]), flags=["--engine", engine])
    a.namespace.ip("route add 198.51.100.0/24 dev cpn0")

    def is_whole():
        return all(a.reaches(each) for each in (b.address, b.address6, "192.0.2.1"))

    a.namespace.ip("route del 192.0.2.0/24", "route del fd77::/64")
    eventually(is_whole)
    assert "198.51.100.0/24" in a.namespace.run("ip", "route").stdout  # not ours to remove
    a.namespace.ip("address flush dev cpn0")
    eventually(is_whole)
    a.namespace.ip("link set cpn0 down mtu 1300")  # writes to it now fail with EIO
    b.reaches(a.address, "-W", 0.01)
    eventually(is_whole)
    assert "mtu 1380" in a.namespace.run("ip", "link", "show", "cpn0").stdout

    a.namespace.ip("link del cpn0")
    assert a.process.wait(PATIENCE_S) == 1
    log = a.process.output().splitlines()
    assert "the TUN device was removed" in log[-1]
    assert len(log) < 20


def test_it_backs_off_from_a_program_that_undoes_each_repair(site):
    a, b = site.hosts("ab")
    a.configure(a.node(), b.node())
    a.start()
    eventually(a.links)
    end = time.monotonic() + 1
    while time.monotonic() < end:
        a.namespace.run("ip", "route", "flush", "dev", "cpn0")
        time.sleep(0.01)
    assert a.query("counters")["counters"]["interface_repairs"] <= 5
    eventually(lambda: "10.77.0.0/24" in a.namespace.run("ip", "route").stdout)


def test_it_runs_on_ipv4_until_ipv6_is_enabled(site):
    a, b = hosts = site.hosts("ab")
    a.namespace.sysctl({f"net.ipv6.conf.{each}.disable_ipv6": 1 for each in ("all", "default")})
    start_all(hosts, flags=["--no-offload", "TSO,udp-gso"])
    eventually(lambda: a.reaches(b.address))
    status = a.query("status")
    assert status["addresses"] == ["10.77.0.1/24"]
    assert a.process.output().count("IPv6 is disabled") == len(status["problems"]) == 1
    assert not status["offloads"]["tso"] and not status["offloads"]["udp_gso"]
    assert status["offloads"]["checksum"] == (status["engine"] == "compiled")

    a.namespace.sysctl({"net.ipv6.conf.all.disable_ipv6": 0})
    eventually(lambda: a.reaches(b.address6))


WITH_SHIFTED_CLOCK = """
import pathlib, sys, time
offset, real_time = pathlib.Path(sys.argv.pop(1)), time.time
time.time = lambda: real_time() + 86400 * int(offset.read_text() or 0)
time.time_ns = lambda: int(time.time() * 1e9)
from cpnd.daemon.main import main
main()
"""


def test_the_wall_clock_has_no_effect(site):
    """The machine's clock is not ours to set, so the daemon reads a shifted one."""
    a, b = hosts = site.hosts("ab")
    offset = a.namespace.directory / "offset"
    offset.write_text("0")
    command = sys.executable, "-c", WITH_SHIFTED_CLOCK, offset, *a.flags()
    for host in hosts:
        host.configure(a.node(), b.node())
    a.process = a.namespace.spawn(*command)
    b.start()
    eventually(lambda: a.links() and b.links())

    with ahead_of_other_work(hosts):
        eventually(lambda: a.reaches(b.address))
        handshakes = a.links()[0]["handshakes"]
        for days in 400, -4000:
            offset.write_text(str(days))
            a.query("reload")
            (event,) = a.query("recent-events", history=1)["events"]
            assert round((event["time"] - time.time()) / 86400) == days
            a.namespace.run("ping", "-c", 10, "-i", 0.02, "-w", PATIENCE_S, b.address)
        assert a.links()[0]["handshakes"] == handshakes

    a.process.kill()  # and it boots again, with the earlier clock
    a.process = a.namespace.spawn(*command)
    eventually(lambda: b.reaches(a.address))
