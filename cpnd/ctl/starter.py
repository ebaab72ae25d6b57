"""A first network file and its keys, from a list of hosts."""

import errno
import os
import re
from collections.abc import Sequence
from ipaddress import IPv6Network, ip_address, ip_network
from pathlib import Path

from pydantic import ValidationError

from cpnd.config import Network, Prefix, split_endpoint
from cpnd.config.dump import dump_table
from cpnd.files import InputError, suggest, validation_problems
from cpnd.host.dns import literal
from cpnd.keys import encode_key, generate_key, public_key

_HEAD = """\
# Every host gets this same file, and finds itself in it by its key.
# With no [[link]], each node links to every node that has an endpoint.
format = 1
routing = "cpn"
"""
_TAIL = """
# A class gives some traffic a goal of its own. All else goes by delay+loss.
# [[class]]
# name = "voice"
# goal = { "delay+loss" = 1, jitter = 4 }
# dscp = [46]
"""


def plan_network(
    hosts: Sequence[str], prefixes: Sequence[str], public_keys: Sequence[str]
) -> tuple[Network, dict[str, bytes]]:
    """The network, and the private keys that had to be made. Raises InputError."""
    endpoints: dict[str, str] = {}
    folded: set[str] = set()
    for number, host in enumerate(" ".join(hosts).replace(",", " ").split(), 1):
        name, endpoint = _parse_host(host, number)
        if name.casefold() in folded:
            raise InputError(f"{host}: two hosts are named {name!r}; write NAME=HOST")
        folded.add(name.casefold())
        endpoints[name] = endpoint
    if not any(endpoints.values()):
        raise InputError("no host has an address that the others could reach; write NAME=HOST")
    given = dict(each.partition("=")[::2] for each in public_keys)
    for name in sorted(given.keys() - endpoints.keys()):
        raise InputError(f"--public-key: no host is named {name!r}{suggest(name, endpoints)}")
    keys = {name: generate_key() for name in endpoints if name not in given}
    ranges = _address_ranges(prefixes, endpoints)
    nodes = [
        {
            "id": number,
            "name": name,
            "public_key": encode_key(public_key(keys[name])) if name in keys else given[name],
            "addresses": [f"{each[number]}/{each.prefixlen}" for each in ranges],
            "endpoint": endpoint or None,
        }
        for number, (name, endpoint) in enumerate(endpoints.items(), 1)
    ]
    try:
        return Network.model_validate({"node": nodes}), keys
    except ValidationError as error:
        place, cause = validation_problems(error)[0]
        names = [list(endpoints)[part] for part in place[1:2] if isinstance(part, int)]
        raise InputError(": ".join([*names, cause])) from None


def _parse_host(text: str, number: int) -> tuple[str, str]:
    name, is_named, endpoint = text.rpartition("=")
    try:
        host = split_endpoint(endpoint)[0] if endpoint else ""
    except ValueError as error:
        raise InputError(str(error)) from None
    if not is_named:
        name = f"node{number}" if literal(host) else host.partition(".")[0]
    check_name(name, text)
    return name, endpoint


def check_name(name: str, source: str) -> None:
    if not re.fullmatch(r"\w[\w.-]{0,62}", name):  # it may become a file's name
        raise InputError(f"{source}: a name here is 1 to 63 letters, digits, dots and dashes")


def _address_ranges(prefixes: Sequence[str], endpoints: dict[str, str]) -> list[Prefix]:
    defaults = ["10.77.0.0/24" if len(endpoints) < 255 else "10.77.0.0/16", _random_ipv6_prefix()]
    try:
        ranges = [ip_network(each.strip()) for each in prefixes or defaults]
    except ValueError as error:
        raise InputError(f"--prefix: {error}") from None
    hosts = [split_endpoint(each)[0] for each in endpoints.values() if each]
    for each in ranges:
        if each.num_addresses - 2 < len(endpoints):
            raise InputError(f"--prefix: {each} is too small for {len(endpoints)} hosts")
        for host in hosts:
            if literal(host) and ip_address(host.partition("%")[0]) in each:
                raise InputError(
                    f"{host} lies in the overlay's own {each}; choose another --prefix"
                )
    return ranges


def _random_ipv6_prefix() -> str:
    """RFC 4193, 3.2: 40 random bits keep two networks that meet from sharing addresses."""
    return str(IPv6Network((b"\xfd" + os.urandom(5) + bytes(10), 64)))


def write_files(
    directory: Path, network: Network, keys: dict[str, bytes]
) -> tuple[Path, dict[str, Path]]:
    """Write all the files, or none. It overwrites nothing. Raises OSError."""
    network_file = directory / "network.toml"
    key_files = {name: directory / f"{name}.key" for name in keys}
    contents = {network_file: (as_toml(network), 0o644)}
    contents |= {key_files[name]: (encode_key(key) + "\n", 0o600) for name, key in keys.items()}
    for path in filter(os.path.lexists, contents):
        raise OSError(errno.EEXIST, "this exists already; choose another --directory", path)
    directory.mkdir(parents=True, exist_ok=True)
    written = []
    try:
        for path, (text, mode) in contents.items():
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            written.append(path)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
    except OSError:
        for path in written:
            path.unlink()
        raise
    return network_file, key_files


def as_toml(network: Network) -> str:
    return _HEAD + "".join("\n" + dump_table("node", node) for node in network.nodes) + _TAIL
