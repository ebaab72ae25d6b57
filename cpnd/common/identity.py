"""The key file, and the node that it makes this host."""

import ipaddress
import stat
from collections.abc import Iterator
from pathlib import Path

from cpnd.access.words import Words
from cpnd.config import Network, NodeConfig, parse_network, split_endpoint
from cpnd.files import InputError, Place, read_text
from cpnd.files.toml import word
from cpnd.host.systemd import credentials_directory
from cpnd.keys import decode_key, encode_key, public_key


def load_private_key(path: Path) -> bytes:
    key = parse_key(read_text(path), str(path))
    status = path.stat()
    forbidden = 0o077
    # systemd grants a credential by an access list, whose mask shows as the group's bits.
    if (directory := credentials_directory()) and path.resolve().parent == directory.resolve():
        forbidden &= ~stat.S_IRGRP
    if stat.S_ISREG(status.st_mode) and status.st_mode & forbidden:
        raise InputError(
            f"{path}: other users have access to this private key "
            f"(mode {stat.S_IMODE(status.st_mode):04o}); run `chmod 600` on it"
        )
    return key


def parse_key(text: str, source: str) -> bytes:
    """The one key in a text that may also hold blank lines and comments. Errors never quote it."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    try:
        (line,) = filter(None, lines)
        return decode_key(line)
    except ValueError:
        cause = "expected one line with 44 characters of base64, as `cpnctl genkey` prints"
        raise InputError(f"{source}: not a private key: {cause}") from None


def load_own_network(path: Path, private_key: bytes) -> tuple[Network, NodeConfig]:
    """A network file, with all the checks that a daemon makes, and this host's node in it."""
    return parse_own_network(read_text(path), path, private_key)


def load_hand_kept(path: Path, private_key: bytes) -> tuple[Network, NodeConfig]:
    text = read_text(path)
    network, own = parse_own_network(text, path, private_key)
    refuse_unknown_words(text, path, network)
    if own.wireguard_gateway:
        place = ("node", network.nodes.index(own), "wireguard_gateway")
        raise InputError(word(path, text, place, "this is this host's node, which runs cpnd"))
    return network, own


def refuse_unknown_words(text: str, source: str | Path, network: Network) -> None:
    """Not for a signed file, where a tag's hosts come and go."""
    for place, cause in Words(network).unknown():
        raise InputError(word(source, text, place, cause))


def parse_whole_network(text: str, source: str | Path) -> Network:
    """With all the checks of a daemon that need no key."""
    network = parse_network(text, source, complete=True)
    for place, cause in endpoints_inside(network):
        raise InputError(word(source, text, place, cause))
    return network


def parse_own_network(
    text: str, path: str | Path, private_key: bytes
) -> tuple[Network, NodeConfig]:
    network = parse_whole_network(text, path)
    own_key = encode_key(public_key(private_key))
    for i, node in enumerate(network.nodes):
        if node.public_key == encode_key(private_key):
            cause = (
                "this is the private key in this host's key file, or the public key was saved as "
                "that file. Either way it is no secret now: make a new key with `cpnctl genkey`, "
                "and write here what `cpnctl pubkey` prints for that one"
            )
            raise InputError(word(path, text, ("node", i, "public_key"), cause))
    own = next((node for node in network.nodes if node.public_key == own_key), None)
    if own is None:
        raise InputError(f'{path}: no [[node]] has this host\'s key, public_key = "{own_key}"')
    return network, own


def endpoints_inside(network: Network) -> Iterator[tuple[Place, str]]:
    """An endpoint that is an overlay address could only be reached through its own tunnel."""
    owners = {
        address.partition("/")[0]: node.name for node in network.nodes for address in node.addresses
    }
    endpoints = [("node", i, "endpoint", node.endpoint) for i, node in enumerate(network.nodes)]
    for i, link in enumerate(network.links):
        endpoints += [("link", i, "endpoints", each) for each in link.endpoints or ()]
    for table, i, key, endpoint in endpoints:
        host = split_endpoint(endpoint)[0] if endpoint else ""
        if owner := owners.get(str(ipaddress.ip_address(host)) if ":" in host else host):
            cause = (
                f"{host} is the overlay address of {owner!r}, so the tunnel would run through "
                "itself; an endpoint is an address that the host has without cpnd"
            )
            yield (table, i, key), cause
