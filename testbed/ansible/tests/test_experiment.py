"""Follows docs/research/machines.md on three servers that have the package, and a cpnd in service.

`make test-deploy` runs this.
"""

import json
import shutil
import signal
import subprocess

import pytest
from containers import COMMAND_TIMEOUT_S, PATIENCE_S, Server, open_site
from image import ADMIN, CHECKOUT
from packages import APT, build_packages, typed
from test_package import LONDON, PARIS

from cpnlab.netns import program, wait_until

STATE = (
    "ip -brief address; ip route show table all; ip rule; cat /etc/hosts; ls /run /tmp; "
    "lsns --noheadings --type net --type pid --output ns; systemctl show -p MainPID cpnd"
)


class Rack:
    """One login is root's. The others go through sudo."""

    def __init__(self, site):
        self.site, package = site, next(build_packages(site))
        self.servers = [Server(site, name, number) for number, name in enumerate("abc", 1)]
        for server in self.servers:
            shutil.copy(package, server.root / "home" / ADMIN)
            server.wait_for_login()
            typed(server, f"{APT} install ./cpnd_*.deb")
        a, b, c = self.servers
        a.run("cpnctl", "create", "london", "--endpoint", a.address)
        b.run("cpnctl", "join", stdin=a.run("cpnctl", "invite", "paris", "--endpoint", b.address))
        b.wait_to_reach(LONDON)
        wait_until(lambda: "paris" in a.run("cat", "/etc/hosts"), "the names", PATIENCE_S)
        logins = {"a": f"root@{a.address}", "b": b.address, "c": f"{ADMIN}@{c.address}"}
        hosts = site.directory / "hosts.toml"
        hosts.write_text(
            "".join(f'[[host]]\nnode = "{n}"\nssh = "{s}"\n' for n, s in logins.items())
        )
        self.command = [
            *(*program("cpnlab"), "run", str(CHECKOUT / "etc/scenarios/cut.toml")),
            *("--hosts", str(hosts), "--ssh", f"ssh -F {site.ssh_config} -o ControlPath=none"),
        ]

    def state(self):
        return [server.run("sh", "-c", STATE) for server in self.servers]


@pytest.fixture(scope="module")
def rack():
    with open_site() as site:
        yield Rack(site)


def test_a_cut_on_three_servers_gives_a_result_and_a_plot(rack):
    before, plot = rack.state(), rack.site.directory / "cut.pdf"
    done = rack.site.desk.run(
        *rack.command, "--json", "--report", plot, timeout_s=COMMAND_TIMEOUT_S
    )
    result = json.loads(done.stdout)
    (flow,) = result["flows"]
    assert result["engine"] == "compiled" and flow["loss_percent"] < 10
    assert [each["path"] for each in flow["paths"] if each["at"] < 10][-1] == ["a", "b", "c"]
    assert plot.read_bytes().startswith(b"%PDF")
    assert rack.state() == before
    assert rack.servers[0].reaches(PARIS)


def test_the_servers_are_left_as_found_when_the_controller_falls_silent(rack):
    """Its connections stay open, as they do when a cable is pulled."""
    before = rack.state()
    with rack.site.desk.entered():
        controller = subprocess.Popen([*rack.command, "--seconds", "600"])
    try:
        for server in rack.servers:
            finds = "sh", "-c", "grep -qs 'cpnlab-[0-9a-f]' /proc/[0-9]*/cmdline"
            wait_until(lambda s=server, f=finds: s.succeeds(*f), "its daemon", PATIENCE_S)
        controller.send_signal(signal.SIGSTOP)
        assert rack.state() != before
        wait_until(lambda: rack.state() == before, "the servers to be as they were", PATIENCE_S)
    finally:
        controller.kill()
        controller.wait()
