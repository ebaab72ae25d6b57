"""The hosts file: which machine runs each node."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from cpnd.config import FORMAT, Format, Name, Network, split_endpoint
from cpnd.files import InputError, Table, error_at, load_toml
from cpnlab.netns import LabError

MAX_HOSTS = 250
# Several logins start at once, so none can ask for a password or about a host's key.
DEFAULT_SSH = "ssh -o BatchMode=yes -o ConnectTimeout=15"


class HostError(LabError):
    """A host cannot be used, whatever the scenario."""


def _destination(text: str) -> str:
    text = text.strip()
    if not re.fullmatch(r"[\w\[:][\w.@%+/:\[\]-]*", text):
        raise ValueError(
            f"{text!r:.60} is not HOST or USER@HOST; ssh's options go in --ssh, or in ~/.ssh/config"
        )
    if re.fullmatch(r"([^/]+@)?([\w.-]+|\[.+\]):\d+", text):
        return f"ssh://{text}"  # the only form in which ssh takes a port
    return text if "://" in text else re.sub(r"[\[\]]", "", text)


def _endpoint(text: str) -> str:
    split_endpoint(text)
    return text.strip()


def _address(text: str) -> str:
    if _has_port(text.strip()):
        raise ValueError("give only an address or a name here; the first port goes in `endpoint`")
    return split_endpoint(text)[0]


def _has_port(endpoint: str) -> bool:
    return bool(re.fullmatch(r"(\[.+\]|[^:]+):\d+", endpoint))


class Host(Table):
    node: Name
    ssh: Annotated[str, AfterValidator(_destination)]
    endpoint: Annotated[str, AfterValidator(_endpoint)] | None = None
    towards: dict[Name, Annotated[str, AfterValidator(_address)]] = Field(default_factory=dict)

    @property
    def ssh_host(self) -> str:
        """As written, so it may be an alias of ssh's."""
        return urlsplit(self.ssh).hostname or "" if "://" in self.ssh else self.ssh.split("@")[-1]

    @property
    def first_port(self) -> int:
        """0 leaves the choice to the kernel."""
        return split_endpoint(self.endpoint)[1] if self.endpoint and _has_port(self.endpoint) else 0


class HostsFile(Table):
    format: Format = FORMAT
    hosts: tuple[Host, ...] = Field(alias="host", max_length=MAX_HOSTS)


@dataclass(frozen=True)
class Machines:
    """The hosts of a file, and the command that logs in to one."""

    path: Path
    hosts: tuple[Host, ...]
    ssh: tuple[str, ...]

    def for_network(self, network: Network) -> dict[str, Host]:
        """Each node's host, with the network's exact names. Spare hosts are left out."""
        found: dict[str, Host] = {}
        spare = []
        for i, host in enumerate(self.hosts):
            if (name := _name_in(network, host.node)) is None:
                spare.append(repr(host.node))
            elif name in found:
                raise error_at(self.path, ("host", i, "node"), f"{name!r} has a host already")
            else:
                found[name] = host.model_copy(update={"towards": self._towards(i, network)})
        if missing := [repr(node.name) for node in network.nodes if node.name not in found]:
            hint = f"; the network has no {_few(spare)}" if spare else ""
            raise InputError(f"{self.path}: no [[host]] has node = {_few(missing)}{hint}")
        return {node.name: found[node.name] for node in network.nodes}

    def _towards(self, index: int, network: Network) -> dict[str, str]:
        listed = {host.node.casefold() for host in self.hosts}
        towards = self.hosts[index].towards
        for name in towards:
            if name.casefold() not in listed:
                cause = f"no [[host]] has node = {name!r}"
                raise error_at(self.path, ("host", index, "towards"), cause)
        return {_name_in(network, name) or name: address for name, address in towards.items()}


def _name_in(network: Network, name: str) -> str | None:
    try:
        return network.node(name).name
    except ValueError:
        return None


def _few(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" or {len(names) - 5} more" if len(names) > 5 else "")


def load_machines(path: Path | None, ssh: str | None) -> Machines | None:
    """From --hosts and --ssh. Raises InputError."""
    if path is None:
        if ssh is not None:
            raise InputError("--ssh needs --hosts")
        return None
    try:
        command = shlex.split(DEFAULT_SSH if ssh is None else ssh)
    except ValueError as error:
        raise InputError(f"--ssh: {str(error).lower()}") from None
    if not command:
        raise InputError("--ssh: name a command, such as 'ssh -i key'")
    return Machines(path, load_toml(path, HostsFile).hosts, tuple(command))
