"""A device that runs wireguard-go, set up from a wg-quick file."""

import configparser
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpnlab.netns.namespace import Namespace
from cpnlab.netns.process import wait_until

CONTROL_SOCKETS = Path("/var/run/wireguard")
MARK = TABLE = 51820


@contextmanager
def wireguard_device(host: Namespace, profile: str) -> Iterator[str]:
    """Gives the interface's name. It does what wg-quick does, but leaves the resolver alone."""
    name = f"wg{os.urandom(5).hex()}"  # the sockets' folder is one for all namespaces
    (file := host.directory / f"{name}.conf").touch(0o600)
    file.write_text(profile)
    (settings := configparser.ConfigParser()).read_string(profile)
    process = host.spawn("wireguard-go", "-f", name)
    try:
        wait_until((CONTROL_SOCKETS / f"{name}.sock").exists, "wireguard-go to start")
        stripped = host.run("wg-quick", "strip", file).stdout
        host.run("wg", "setconf", name, "/dev/stdin", stdin=stripped)
        host.run("wg", "set", name, "fwmark", MARK)
        addresses = settings["Interface"]["Address"].split(",")
        host.ip(
            *(f"address add {each} dev {name}" for each in addresses),
            f"link set {name} mtu {settings['Interface']['MTU']} up",
            *(f"route add {p} dev {name} table {TABLE}" for p in _allowed(settings)),
        )
        for family in "-4", "-6":
            host.run("ip", family, "rule", "add", "not", "fwmark", MARK, "table", TABLE)
        yield name
    finally:
        process.stop()
        (CONTROL_SOCKETS / f"{name}.sock").unlink(missing_ok=True)
        for family in "-4", "-6":
            host.run("ip", family, "rule", "del", "table", TABLE, check=False)


def _allowed(settings: configparser.ConfigParser) -> list[str]:
    return settings["Peer"]["AllowedIPs"].split(",")
