"""A lab that stays up between commands, held by a process in the background.

That process owns the rig, so the lab goes when it does. Commands reach it by a socket in the rig's
directory, which is named for the lab.
"""

import asyncio
import multiprocessing
import os
import re
import signal
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

from pydantic import ValidationError

from cpnd.common.control import ControlServer
from cpnd.daemon.client import Client, DaemonError, Json
from cpnd.files import InputError, validation_problems
from cpnlab.netns.cleanup import run_directories
from cpnlab.netns.lab import Lab
from cpnlab.netns.namespace import call_libc
from cpnlab.netns.process import LabError, program, tool, wait_until
from cpnlab.scenario import Event

CLONE_NEWNS = 0x20000
MS_BIND, MS_REC, MS_SLAVE = 0x1000, 0x4000, 0x80000
DOWN_TIMEOUT_S = 60
_HOSTS = Path("/etc/hosts")


def start(name: str, lab: Lab) -> None:
    """Bring up a lab that has not been entered, and leave it running."""
    _refuse_second(name)
    outcome, theirs = multiprocessing.Pipe(duplex=False)
    if (pid := os.fork()) == 0:
        try:
            outcome.close()
            _hold(name, lab, theirs)
        finally:
            os._exit(0)
    theirs.close()
    try:
        error = outcome.recv()
    except EOFError:
        error = LabError("the lab's process ended as it started")
    except KeyboardInterrupt as interrupt:
        os.kill(pid, signal.SIGTERM)
        error = interrupt
    if error:
        os.waitpid(pid, 0)
        raise error


def ask(name: str, topic: str, **arguments: Any) -> Json:
    if (path := _socket_of(name)) is None:
        raise LabError(f"no lab named {name!r} is up; start one with `cpnlab up NETWORK`")
    try:
        with Client(path) as client:
            return client.query(topic, arguments)
    except DaemonError as error:
        root = "this needs root" if os.geteuid() else error
        raise LabError(f"cannot reach the lab {name!r}: {root}") from None


def stop(name: str) -> bool:
    """Returns whether there was such a lab. It is gone by then."""
    if (path := _socket_of(name)) is None:
        return False
    ask(name, "down")
    wait_until(lambda: not path.parent.exists(), "the lab to go", DOWN_TIMEOUT_S)
    return True


def execute(name: str, node: str, command: Sequence[str]) -> NoReturn:
    """Become a command on a node. There, cpnctl finds the node's daemon, and names resolve."""
    host = ask(name, "host", node=node)
    with suppress(OSError):  # without it, addresses still work
        call_libc("unshare", CLONE_NEWNS)
        call_libc("mount", None, b"/", None, MS_REC | MS_SLAVE, None)
        call_libc("mount", host["hosts"].encode(), bytes(_HOSTS), None, MS_BIND, None)
    path = os.pathsep.join([str(Path(program("cpnctl")[0]).parent), *os.get_exec_path()])
    environment = os.environ | {"CPND_SOCKET": host["socket"], "PATH": path}
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and that would be inherited
    os.execve(tool("ip"), ["ip", "netns", "exec", host["namespace"], *command], environment)


def _socket_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,32}", name, re.ASCII):
        raise InputError(f"--lab {name!r}: use up to 32 letters, digits, _ and -")
    return f"lab-{name}.sock"


def _socket_of(name: str) -> Path | None:
    file = _socket_name(name)
    return next((each / file for each in run_directories() if os.path.exists(each / file)), None)


def _refuse_second(name: str) -> None:
    if _socket_of(name):
        raise LabError(f"the lab {name!r} is up already; run `cpnlab down`, or give another --lab")


def _hold(name: str, lab: Lab, outcome: Connection) -> None:
    os.setsid()
    os.chdir("/")
    with open(os.devnull, "r+") as nothing:
        for descriptor in range(3):  # or a caller that reads our output would wait for ever
            os.dup2(nothing.fileno(), descriptor)
    try:
        with lab:
            _refuse_second(name)
            asyncio.run(_Keeper(lab).serve(lab.rig.directory / _socket_name(name), outcome))
    except Exception as error:
        outcome.send(error if isinstance(error, InputError) else LabError(str(error)))


class _Keeper:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._ended = asyncio.Event()
        self._hosts_file = lab.rig.directory / "hosts"
        lines = [
            f"{address.partition('/')[0]} {node.name}\n"
            for node in lab.network.nodes
            for address in node.addresses
            if re.fullmatch(r"[\w.-]+", node.name)
        ]
        own = _HOSTS.read_bytes() if _HOSTS.exists() else b""
        self._hosts_file.write_bytes("".join(lines).encode() + own)

    async def serve(self, path: Path, outcome: Connection) -> None:
        server = ControlServer(path, self._answer)
        await server.start()
        outcome.send(None)
        await self._ended.wait()
        server.close()

    def _answer(self, topic: str, arguments: Json) -> Json:
        try:
            if topic == "host":
                return self._host(arguments["node"])
            if topic == "apply":
                self._lab.apply(Event.model_validate(arguments))
        except ValidationError as error:
            place, cause = validation_problems(error)[0]
            flag = f"--{str(place[0]).replace('_', '-')}: " if place else ""
            raise InputError(flag + cause) from None
        except ValueError as error:
            raise InputError(str(error)) from None
        if topic == "down":
            self._ended.set()
        return self._state()

    def _host(self, name: str) -> Json:
        daemon = self._lab.nodes[self._lab.network.node(name).name]
        return {
            "namespace": daemon.host.name,
            "socket": str(daemon.socket_path),
            "hosts": str(self._hosts_file),
        }

    def _state(self) -> Json:
        lab, nodes, links = self._lab, [], []
        for node in lab.network.nodes:
            process = lab.nodes[node.name].process
            nodes.append(
                {
                    "name": node.name,
                    "state": "up" if process and process.exit_code is None else "down",
                    "addresses": [address.partition("/")[0] for address in node.addresses],
                    "namespace": lab.hosts[node.name].name,
                    "directory": str(lab.hosts[node.name].directory),
                }
            )
        for link in lab.network.all_links():
            shape = asdict(lab.link(*link.between, link.number or 0).shapes[0])
            state = "up" if shape.pop("up") else "down"
            links.append({"between": link.between, "number": link.number, "state": state, **shape})
        return {"engine": lab.engine, "nodes": nodes, "links": links}
