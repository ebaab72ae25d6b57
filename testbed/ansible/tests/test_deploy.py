"""Deploys three servers over SSH, and then lives with them. The tests share the servers, in order.

`make test-deploy` runs this.
"""

import json
import re
import subprocess
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest
from containers import (
    COMMAND_TIMEOUT_S,
    PATIENCE_S,
    Server,
    Site,
    copy_checkout,
    open_site,
    set_version,
)

from cpnlab.netns import wait_until

NAMES = ("london", "paris", "berlin")
UNITS = ("cpnd", "cpnd-ga")
CAP_NET_BIND_SERVICE, CAP_NET_ADMIN = 1 << 10, 1 << 12
VOICE = '\n[[class]]\nname = "voice"\ngoal = "jitter"\ndscp = [46]\n'


class Operator:
    """Has a checkout and a network file. london and berlin have no link, so paris relays."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.servers = [Server(site, name, number) for number, name in enumerate(NAMES, 1)]
        self.london, self.paris, self.berlin = self.servers
        self.checkout = site.directory / "checkout"
        copy_checkout(self.checkout)
        subprocess.run(["make", "-C", self.checkout, "deploy-tools"], check=True)
        self.network = site.directory / "network.toml"
        nodes = (
            f'[[node]]\nid = {number}\nname = "{server.name}"\nendpoint = "{server.address}"\n'
            f'addresses = ["10.77.0.{number}/24", "fd77::{number}/64"]\n\n'
            for number, server in enumerate(self.servers, 1)
        )
        links = (f'[[link]]\nbetween = ["paris", "{end}"]\n\n' for end in ("london", "berlin"))
        self.network.write_text("".join(["# Our servers\nformat = 1\n\n", *nodes, *links]))
        # One login is root's, on a server with no sudo. The others go through sudo.
        (site.directory / "host_vars").mkdir()
        (site.directory / "host_vars/berlin.yml").write_text("ansible_user: root\n")
        (self.berlin.root / "usr/bin/sudo").unlink()
        for server in self.servers:
            server.wait_for_login()

    def attempt(self, flags: str = "", goal=("deploy",)) -> subprocess.CompletedProcess[str]:
        return self.site.desk.run(
            *("env", f"ANSIBLE_SSH_ARGS=-F {self.site.ssh_config}"),
            *("make", "-C", self.checkout, *goal, f"NETWORK={self.network}", f"FLAGS={flags}"),
            check=False,
            timeout_s=COMMAND_TIMEOUT_S,
        )

    def deploy(self, flags: str = "") -> dict[str, int]:
        """Run the playbook. Returns how many tasks changed each host."""
        done = self.attempt(flags)
        assert done.returncode == 0, done.stdout + done.stderr
        self.log = done.stdout + done.stderr
        return {name: int(n) for name, n in re.findall(r"(\w+) +: ok=\d+ +changed=(\d+)", self.log)}

    def pids(self) -> list[str]:
        return [server.unit("cpnd", "MainPID") for server in self.servers]

    def wait_for_traffic(self) -> None:
        self.london.wait_to_reach("10.77.0.3")


@pytest.fixture(scope="module")
def operator():
    with open_site() as site:
        operator = Operator(site)
        started = time.monotonic()
        operator.deploy("-vvv")
        print(f"\nFrom bare servers to a running overlay: {time.monotonic() - started:.0f} s")
        operator.wait_for_traffic()
        yield operator


def lost_pings(server: Server, address: str, count: int) -> int:
    output = server.attempt("ping", "-q", "-i0.02", "-W3", f"-c{count}", address).stdout
    sent, received = re.search(r"(\d+) packets transmitted, (\d+) received", output).groups()
    assert int(sent) == count
    return count - int(received)


def test_private_keys_stay_on_their_hosts(operator):
    text = operator.network.read_text()
    assert text.startswith("# Our servers\n")
    for server, node in zip(operator.servers, tomllib.loads(text)["node"], strict=True):
        assert server.run("stat", "-c%U %a", "/etc/cpnd/private.key") == "root 600\n"
        key = server.run("cat", "/etc/cpnd/private.key").strip()
        assert server.run("cpnctl", "pubkey", stdin=key).strip() == node["public_key"]
        assert node["public_key"] in operator.log
        assert key not in operator.log + text + server.run("journalctl")


@pytest.mark.parametrize("address", ["10.77.0.3", "fd77::3"])
def test_traffic_crosses_a_relay_on_the_compiled_engine(operator, address):
    assert lost_pings(operator.london, address, 50) == 0
    paths = [route["path"] for route in operator.london.query("routes")["routes"]]
    assert list(NAMES) in paths
    assert [server.query("status")["engine"] for server in operator.servers] == ["compiled"] * 3


def test_the_ga_came_with_the_router_and_breeds(operator):
    operator.wait_for_traffic()
    wait_until(lambda: operator.london.query("ga")["populations"], "a population", PATIENCE_S)


@pytest.mark.parametrize(
    ("unit", "capabilities"), [("cpnd", CAP_NET_ADMIN | CAP_NET_BIND_SERVICE), ("cpnd-ga", 0)]
)
def test_the_units_are_sound_and_confined(operator, unit, capabilities):
    london = operator.london
    verified = london.attempt("systemd-analyze", "verify", f"{unit}.service")
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    assert london.exposure(unit) <= 2
    lines = london.run("cat", f"/proc/{london.unit(unit, 'MainPID')}/status").splitlines()
    status = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    assert "0" not in status["Uid"] + status["Gid"]
    assert [int(status[name][0], 16) for name in ("CapEff", "CapBnd")] == [capabilities] * 2
    assert london.run("journalctl", "--quiet", "--priority=err", "--unit", unit) == ""
    assert london.unit(unit, "NRestarts") == "0"


def test_the_control_socket_is_closed_to_other_users(operator):
    as_admin = ("runuser", "-u", "admin", "--", "cpnctl", "status")
    assert "permission denied" in operator.london.attempt(*as_admin).stderr
    operator.london.run("usermod", "-aG", "cpnd", "admin")
    operator.london.run(*as_admin)


@pytest.mark.parametrize("flags", ["", "--check", "--limit paris"])
def test_a_second_run_changes_nothing(operator, flags):
    pids, text = operator.pids(), operator.network.read_text()
    assert set(operator.deploy(flags).values()) == {0}
    assert (operator.pids(), operator.network.read_text()) == (pids, text)


@pytest.mark.parametrize("signal", ["KILL", "STOP"], ids=["killed", "hung"])
@pytest.mark.parametrize("unit", UNITS)
def test_a_daemon_comes_back(operator, unit, signal):
    london = operator.london
    pid = london.unit(unit, "MainPID")
    london.run("systemctl", "kill", f"--signal={signal}", unit)
    wait_until(lambda: london.unit(unit, "MainPID") not in (pid, "0"), "a restart", PATIENCE_S)
    operator.wait_for_traffic()
    wait_until(lambda: london.query("ga")["alive"], "the GA", PATIENCE_S)


def test_the_router_runs_on_without_the_ga(operator):
    london = operator.london
    london.run("systemctl", "mask", "--now", "cpnd-ga")
    london.run("systemctl", "restart", "cpnd")
    operator.wait_for_traffic()
    assert not london.query("ga")["alive"]
    london.run("systemctl", "unmask", "cpnd-ga")
    london.run("systemctl", "start", "cpnd-ga")


def test_a_changed_file_is_reloaded_and_loses_nothing(operator):
    pids = operator.pids()
    operator.network.write_text(operator.network.read_text() + VOICE)
    with ThreadPoolExecutor() as pool:
        # One ping spans the whole run. The shell notes its id, to end it by.
        ping = "echo $$ >/run/ping.pid; exec ping -i0.02 -w900 10.77.0.3"
        pinging = pool.submit(operator.london.attempt, "sh", "-c", ping)
        try:
            assert 0 not in operator.deploy().values()
            operator.london.run("systemctl", "reload", *UNITS)
            time.sleep(2)
        finally:
            operator.london.run("sh", "-c", "kill -INT $(cat /run/ping.pid)")
    answered = sorted(map(int, re.findall(r"icmp_seq=(\d+) ttl", pinging.result().stdout)))
    print(f"\nPings answered during the reloads: {len(answered)} of {answered[-1]}")
    assert len(answered) > 100 and answered == list(range(1, answered[-1] + 1))
    assert operator.pids() == pids
    operator.london.run("ping", "-c1", "-W10", "-Q", str(46 << 2), "10.77.0.3")
    assert "voice" in {route["class"] for route in operator.london.query("routes")["routes"]}


def test_a_bad_file_fails_the_reload_and_leaves_the_daemon_running(operator):
    paris, pids = operator.paris, operator.pids()
    paris.run("tee", "-a", "/etc/cpnd/network.toml", stdin="gaol = 1\n")
    assert not paris.succeeds("systemctl", "reload", "cpnd")
    assert "gaol" in paris.run("journalctl", "--unit", "cpnd")
    assert lost_pings(operator.london, "10.77.0.3", 20) == 0
    assert operator.deploy()["paris"] > 0
    assert operator.pids() == pids


def test_a_mistake_in_the_file_stops_the_playbook_with_its_cause(operator):
    text = operator.network.read_text()
    key = tomllib.loads(text)["node"][1]["public_key"]
    for wrong, cause in [
        (text.replace('["paris", "berlin"]', '["paris", "berlim"]'), "did you mean 'berlin'"),
        (text.replace(key, "B" * 42 + "A="), f"has the key {key}"),
    ]:
        operator.network.write_text(wrong)
        done = operator.attempt()
        operator.network.write_text(text)
        assert done.returncode and cause in done.stdout + done.stderr
        assert operator.paris.run("cat", "/etc/cpnd/network.toml") == text


def test_an_upgrade_keeps_keys_and_the_users_edits(operator):
    unit, text = "/usr/local/lib/systemd/system/cpnd-ga.service", operator.network.read_text()
    operator.paris.run("tee", "-a", unit, stdin="# mine\n")
    set_version(operator.checkout, "99.0")
    operator.deploy()
    assert [server.query("status")["version"] for server in operator.servers] == ["99.0"] * 3
    assert operator.network.read_text() == text
    assert operator.paris.run("cat", unit).endswith("# mine\n")
    operator.wait_for_traffic()


def test_the_overlay_returns_after_a_reboot(operator):
    operator.paris.halt()
    operator.paris.boot()
    operator.paris.wait_for_login()
    operator.wait_for_traffic()


def test_one_command_adopts_the_network(operator):
    london, text = operator.london, operator.network.read_text()
    assert "ADMIN=" in operator.attempt(goal=("adopt", "ADMIN=rome")).stdout
    done = operator.attempt(goal=("adopt", "ADMIN=london"))
    assert done.returncode == 0, done.stdout + done.stderr
    operator.wait_for_traffic()
    london.run("cpnctl", "publish", "/dev/stdin", stdin=text.replace("jitter", "loss"))
    wait_until(lambda: operator.berlin.query("status")["network_version"] == 2, "it", PATIENCE_S)
    assert set(operator.deploy().values()) == {0}
    operator.network.write_text(text.replace("jitter", "delay"))
    assert "cpnctl publish" in (done := operator.attempt()).stdout and done.returncode


def test_uninstalling_leaves_only_the_users_files(operator):
    berlin = operator.berlin
    berlin.run("/usr/local/src/cpnd/systemd/install.sh", "uninstall")
    assert [berlin.unit(unit, "LoadState") for unit in UNITS] == ["not-found"] * 2
    assert "cpn0" not in [each["ifname"] for each in json.loads(berlin.run("ip", "-j", "link"))]
    places = ("/etc", "/usr/local/bin", "/usr/local/lib", "/usr/local/share")
    left = berlin.run("find", *places, "-path", "*cpn*", "!", "-type", "d").split()
    assert sorted(left) == ["/etc/cpnd/network.toml", "/etc/cpnd/private.key"]
