"""Real daemons that run from state folders, and the cpnctl that an operator would type."""

import contextlib
import io
import json
import sys
from typing import NamedTuple

from cpnd.ctl.main import run
from cpnd.daemon.client import DaemonError
from cpnlab.netns import program
from tests.daemon.sites import eventually

# Runs cpnd, which dies as by a power cut when it is about to put a file of this name in place.
_DYING = """
import os, signal, sys
from cpnd.daemon.main import main
name, trigger, replace = sys.argv.pop(1), sys.argv.pop(1), os.replace
def dying(source, target):
    if os.path.basename(target) == name and os.path.exists(trigger):
        os.unlink(trigger)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = dying
main()
"""


class Ran(NamedTuple):
    code: int
    out: str
    err: str


def cpnctl(*arguments):
    """In this process, which spares each call its start-up."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        try:
            run([str(each) for each in arguments])
        except SystemExit as ended:
            return Ran(ended.code, out.getvalue(), err.getvalue())
    raise AssertionError("cpnctl did not exit")


class Member:
    def __init__(self, host):
        self.host, self.name = host, host.name
        self.state = host.namespace.directory / "state"
        self.trigger = host.namespace.directory / "die"

    def attempt(self, *arguments):
        with self.host.namespace.entered():
            return cpnctl("--socket", self.host.socket_path, *arguments)

    def do(self, *arguments):
        ran = self.attempt(*arguments)
        assert ran.code == 0, ran.err
        return ran.out

    def create(self):
        self.do("create", self.name, "--endpoint", self.host.end.address, "--state", self.state)
        return self.start()

    def invite(self, other, listens=True):
        endpoint = ("--endpoint", other.host.end.address) if listens else ()
        return self.do("invite", other.name, *endpoint).strip()

    def join(self, token, *flags):
        return self.attempt("join", token, "--state", self.state, *flags)

    def spawn_join(self, token):
        command = *program("cpnctl"), "join", token, "--state", self.state, "--timeout", 60
        return self.host.namespace.spawn(*command)

    def spawn(self, dies_before=None, prefix=()):
        command = program("cpnd")
        if dies_before:
            command = sys.executable, "-c", _DYING, dies_before, self.trigger
        flags = "--state", self.state, "--socket", self.host.socket_path
        self.host.process = self.host.namespace.spawn(*prefix, *command, *flags)
        return self.host.process

    def start(self, dies_before=None, prefix=()):
        self.spawn(dies_before, prefix)
        eventually(self.status, f"{self.name} to start")
        return self

    def status(self):
        assert self.host.process.exit_code is None, self.host.process.output()
        with contextlib.suppress(DaemonError):
            return self.host.query("status")
        return {}

    def versions(self):
        nodes = json.loads(self.do("--json", "nodes"))["nodes"]
        return {node["name"]: node["version"] for node in nodes}

    def address(self):
        return self.status()["addresses"][0].partition("/")[0]

    def text(self):
        return (self.state / "network.toml").read_text()

    def node(self, name):
        return self.host.query("directory", destination=name)["nodes"][0]

    def link_to(self, name):
        return self.host.query("links", destination=name)["links"][0]

    def await_version(self, number):
        eventually(lambda: self.status().get("network_version") == number, f"version {number}")

    def await_contact(self, other):
        self.host.namespace.await_contact(other.address())

    def edited(self, change):
        copy = self.host.namespace.directory / "edited.toml"
        copy.write_text(change(self.text()))
        return copy
