"""Three hosts behind real SSH servers, each in namespaces of its own, with a clock of its own."""

import json
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from cpnlab.netns import LabError, Rig, program, wait_until
from cpnlab.netns.namespace import run_command
from cpnlab.netns.process import tool

CLOCKS_AHEAD_S = {"a": 0, "b": 86_400, "c": 1234}
ADDRESSES = {name: f"192.0.2.{number}" for number, name in enumerate(CLOCKS_AHEAD_S, 1)}
_STATE = (
    "ip -o link; ip -o address; ip route show table all; ip -6 route show table all; ip rule; "
    "nft list ruleset; tc qdisc; ss -Hun --all | awk '{print $4}'"
)


class Site:
    """`desk` is the researcher's machine. The hosts file names `c` by an alias of ssh's."""

    def __init__(self, rig):
        self.rig, self.folder = rig, rig.directory
        self.desk = rig.namespace("desk")
        self.desk.ip(
            "link add switch type bridge",
            "address add 192.0.2.9/24 dev switch",
            "link set switch up",
        )
        for name in "login", "host":
            run_command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / name)
        self._write("known_hosts", f"* {(self.folder / 'host.pub').read_text()}")
        self.ssh = f"ssh -F {self.folder}/ssh_config"
        self._write(
            "ssh_config",
            f"IdentityFile {self.folder}/login\nUserKnownHostsFile {self.folder}/known_hosts\n"
            f"BatchMode yes\nKexAlgorithms curve25519-sha256\n"
            f"Host third\nHostName {ADDRESSES['c']}\n",
        )
        self._write(
            "sshd_config",
            f"HostKey {self.folder}/host\nAuthorizedKeysFile {self.folder}/login.pub\n"
            "PidFile none\nStrictModes no\nPermitRootLogin prohibit-password\n",
        )
        self.hosts, self.ports, self.servers = {}, {}, {}
        for name in CLOCKS_AHEAD_S:
            self._add_host(name)
        self.file = self._write(
            "hosts.toml",
            f'[[host]]\nnode = "a"\nssh = "root@{ADDRESSES["a"]}"\n'
            f'[[host]]\nnode = "b"\nssh = "{ADDRESSES["b"]}:22"\n'
            f'endpoint = "{ADDRESSES["b"]}:7470"\n'
            '[[host]]\nnode = "c"\nssh = "third"\n',
        )
        for name, server in self.servers.items():
            wait_until(lambda s=server: "listening" in s.output(), f"sshd on {name}", 30)

    def _write(self, name, text):
        (path := self.folder / name).write_text(text)
        return path

    def _add_host(self, name):
        host = self.hosts[name] = self.rig.namespace(name)
        port, own = self.rig.connect(self.desk, host, addressed=False).ends
        self.ports[name] = port.device
        self.desk.ip(f"link set {port.device} master switch")
        host.sysctl({f"net.ipv6.conf.{own.device}.disable_ipv6": 1}, missing_ok=True)
        host.ip(f"address add {ADDRESSES[name]}/24 dev {own.device}")
        # Its /run holds only what sshd needs, and this site's files.
        script = (
            f"cd {self.folder} && mount -t tmpfs tmpfs /run && mkdir /run/sshd {self.folder} && "
            f"mount --no-canonicalize --bind . {self.folder} && exec {tool('sshd')} -De -f "
            f"{self.folder}/sshd_config"
        )
        clock = "--time", "--monotonic", CLOCKS_AHEAD_S[name]
        self.servers[name] = host.spawn("unshare", "--mount", *clock, "--fork", "sh", "-c", script)

    def command(self, *arguments):
        words = [*map(str, arguments), "--hosts", str(self.file), "--ssh", self.ssh]
        return [*program("cpnlab"), *words]

    def cpnlab(self, *arguments):
        done = self.desk.run(*self.command(*arguments), "--json", timeout_s=180)
        return json.loads(done.stdout)

    def start(self, *arguments):
        with self.desk.entered():
            return subprocess.Popen(self.command(*arguments), stderr=subprocess.PIPE, text=True)

    def processes(self, name):
        """Each command line on a host, by the process's id, whichever namespaces it has made."""
        server = self.servers[name].pid
        clock = Path(f"/proc/{server}/ns/time_for_children").readlink()
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            try:
                if (folder / "ns/time").readlink() == clock:
                    found[int(folder.name)] = (folder / "cmdline").read_text().replace("\0", " ")
            except OSError:
                continue
        return found

    def expect_state(self, before):
        with suppress(LabError):
            wait_until(lambda: self.state() == before, "the hosts to be as they were")
        assert self.state() == before

    def state(self):
        state = {"/etc/hosts": Path("/etc/hosts").read_text()}
        for name, host in self.hosts.items():
            root = Path(f"/proc/{self.servers[name].pid}")
            state[name] = (
                host.run("sh", "-c", _STATE).stdout,
                sorted(self.processes(name)),
                sorted(path.name for path in (root / "root/run").iterdir()),
                (root / "mounts").read_text().count("cpnlab "),
            )
        return state


@pytest.fixture(scope="module")
def site():
    with Rig() as rig:
        yield Site(rig)
