"""Servers that boot real systemd, on a network that holds only them and the operator's desk."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from image import ADMIN, CHECKOUT, COMPILED, server_image

from cpnlab.netns import Process, Rig, wait_until
from cpnlab.netns.namespace import NAMESPACES, run_command
from cpnlab.netns.nat import Lan

NETWORK = "198.51.100"
BOOT_TIMEOUT_S = 120
HALT_TIMEOUT_S = 30
COMMAND_TIMEOUT_S = 1200
PATIENCE_S = 90


class Site:
    """`desk` is the operator's namespace. `ssh_config` lets it log in to each server."""

    def __init__(self, image: Path, directory: Path, cleanup: ExitStack) -> None:
        self.image, self.directory, self.cleanup = image, directory, cleanup
        self.rig = cleanup.enter_context(Rig())
        self.desk = self.rig.namespace("desk")
        self.desk.ip(
            "link add switch type bridge",
            f"address add {NETWORK}.254/24 dev switch",
            "link set switch up",
        )
        self.desk.forward()
        self.login_key = directory / "login"
        run_command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.login_key)
        host_key = (image / "etc/ssh/ssh_host_ed25519_key.pub").read_text()
        (directory / "known_hosts").write_text(f"* {host_key}")
        self.ssh_config = directory / "ssh_config"
        self.ssh_config.write_text(
            f"IdentityFile {self.login_key}\nUserKnownHostsFile {directory}/known_hosts\n"
            f"User {ADMIN}\nBatchMode yes\nConnectTimeout 10\n"
            f"ControlMaster auto\nControlPersist 600\nControlPath {directory}/%C\n"
        )


@contextmanager
def open_site() -> Iterator[Site]:
    assert os.geteuid() == 0, "containers need root"
    with ExitStack() as cleanup:
        directory = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))
        yield Site(server_image(), Path(directory), cleanup)


def copy_checkout(target: Path) -> None:
    built = shutil.ignore_patterns(".*", "build", "dist", "*.so", "*.egg-info", "__pycache__")
    shutil.copytree(CHECKOUT, target, ignore=built)


def set_version(checkout: Path, version: str) -> None:
    file = checkout / "cpnd/__init__.py"
    file.write_text(re.sub(r'(__version__ = ").*"', rf'\g<1>{version}"', file.read_text()))


class Server:
    def __init__(self, site: Site, name: str, number: int, behind_nat: bool = False) -> None:
        self.site, self.name, self.address = site, name, f"{NETWORK}.{number}"
        self.root = site.directory / name
        run_command("cp", "-a", "--reflink=auto", site.image, self.root, timeout_s=BOOT_TIMEOUT_S)
        (self.root / "etc/hostname").write_text(f"{name}\n")
        (self.root / "etc/hosts").write_text(f"127.0.0.1 localhost {name}\n")
        for home in ("root", f"home/{ADMIN}"):
            (self.root / home / ".ssh").mkdir(exist_ok=True)
            shutil.copy(f"{site.login_key}.pub", self.root / home / ".ssh/authorized_keys")
        self.namespace = site.rig.namespace(name)
        self._login_from = site.desk
        if behind_nat:
            lan = Lan(site.rig, site.desk, ["firewall"])
            self._login_from, self.address = lan.router, lan.join(self.namespace)[1]
        else:
            port, own = site.rig.connect(site.desk, self.namespace, addressed=False).ends
            site.desk.ip(f"link set {port.device} master switch")
            self.namespace.ip(
                f"address add {self.address}/24 dev {own.device}",
                f"route add default via {NETWORK}.254",
            )
        self.boot()
        site.cleanup.callback(self.halt)

    def boot(self) -> None:
        command = [
            *("systemd-nspawn", "--boot", "--register=no", "--console=passive"),
            *("--resolv-conf=off", "--link-journal=no", "--capability=CAP_NET_ADMIN"),
            f"--machine={self.namespace.name}",
            f"--hostname={self.name}",
            f"--directory={self.root}",
            f"--bind={COMPILED}:/srv/compiled",
            f"--network-namespace-path={NAMESPACES / self.namespace.name}",
        ]
        # Under systemd nspawn gets a cgroup of its own. Elsewhere it must be given one.
        self._cgroups = []
        if not Path("/run/systemd/system").is_dir():
            self._cgroups = _make_cgroups(self.namespace.name)
            joins = [f"echo $$ >{shlex.quote(f'{each}/cgroup.procs')}" for each in self._cgroups]
            command = ["sh", "-ec", "; ".join([*joins, 'exec "$@" --keep-unit']), "sh", *command]
        self._nspawn = Process(command, self.site.directory / f"{self.name}.log", {})

    def wait_for_login(self) -> None:
        def answers() -> bool:
            assert self._nspawn.exit_code is None, self._nspawn.output()
            return self.succeeds("true")

        wait_until(answers, f"SSH on {self.name}", BOOT_TIMEOUT_S)

    def halt(self) -> None:
        self._login_from.run(*self.ssh("-O", "exit"), check=False)
        self._nspawn.send_signal(signal.SIGTERM)
        try:
            self._nspawn.wait(HALT_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._nspawn.stop()  # a second SIGTERM kills the container
        for cgroup in self._cgroups:
            for folder, _, _ in os.walk(cgroup, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)

    def ssh(self, *options: str) -> list[str]:
        own = "-S", f"{self.root}.ssh"  # hosts behind two NATs may have one address
        return ["ssh", "-F", str(self.site.ssh_config), *own, "-l", "root", *options, self.address]

    def attempt(self, *words: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        """Run a command as root."""
        return self._login_from.run(
            *self.ssh(), shlex.join(words), check=False, stdin=stdin, timeout_s=COMMAND_TIMEOUT_S
        )

    def succeeds(self, *words: str) -> bool:
        return self.attempt(*words).returncode == 0

    def run(self, *words: str, stdin: str = "") -> str:
        done = self.attempt(*words, stdin=stdin)
        assert done.returncode == 0, f"{self.name}: {words}: {done.stdout}{done.stderr}"
        return done.stdout

    def query(self, topic: str) -> dict:
        return json.loads(self.run("cpnctl", "--json", topic))

    def unit(self, unit: str, name: str) -> str:
        return self.run("systemctl", "show", "--value", "--property", name, unit).strip()

    def exposure(self, unit: str) -> float:
        report = self.run("systemd-analyze", "security", unit)
        score = float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1])
        print(f"\nExposure of {unit}: {score}")
        return score

    def reaches(self, address: str) -> bool:
        return self.succeeds("ping", "-c1", "-W1", address)

    def wait_to_reach(self, address: str) -> None:
        wait_until(lambda: self.reaches(address), f"{self.name} to reach {address}", PATIENCE_S)


def _make_cgroups(name: str) -> list[Path]:
    """A child of this process's cgroup, in each hierarchy by which systemd tracks processes."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    own = {controller: path for _, controller, path in (line.split(":", 2) for line in lines)}
    top = Path("/sys/fs/cgroup")
    mounts = {"name=systemd": top / "systemd", "": top / "unified"}
    if (top / "cgroup.controllers").exists():
        mounts = {"": top}
    cgroups = [
        mount / own[controller].lstrip("/") / name
        for controller, mount in mounts.items()
        if mount.is_dir()
    ]
    for cgroup in cgroups:
        cgroup.mkdir()
    return cgroups
