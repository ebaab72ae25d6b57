"""Adds a node to a network file or takes one out, and finds whom an edit would cut off."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from ipaddress import ip_interface, ip_network
from typing import NamedTuple

from cpnd.config import LinkConfig, Network, NodeConfig, Prefix
from cpnd.dump import dump_table
from cpnd.files import InputError, Table

MAX_ID = 65535
FIRST_LINKS = 3  # of a new node, where links are listed

# A header, with the comment lines just above it.
_HEADER = re.compile(r"^(?:#.*\n)*[ \t]*(\[\[?)[ \t]*([A-Za-z]+)[ \t]*([].])", re.MULTILINE)
_LAST_COMMENTS = re.compile(r"\n(?:\n(?:#.*)?)*\Z")


class Edit(NamedTuple):
    """`text` keeps the file's comments. In an odd layout it may not load as `network`."""

    text: str
    network: Network
    warnings: Sequence[str] = ()


def choose_place(
    network: Network, model: NodeConfig, last_id: int, reserved: Collection[NodeConfig]
) -> tuple[int, tuple[str, ...]]:
    """A free id, and a free address in each prefix of `model`. Raises InputError.

    Both go on from the last that was given, so that a removed node's are reused late or never.
    """
    nodes = (*network.nodes, *reserved)
    ids = {node.id or 0 for node in nodes}
    node_id = next((each for each in _from(max(last_id, *ids) + 1, MAX_ID) if each not in ids), 0)
    if not node_id:
        raise InputError(f"a network holds at most {MAX_ID} nodes")
    taken = {ip_interface(each).ip for node in nodes for each in node.addresses}
    subnets = {ip_network(each) for node in nodes for each in node.subnets}
    addresses = []
    for prefix in _prefixes(model):
        lans = [each for each in subnets if each.prefixlen > prefix.prefixlen]
        hosts = (prefix[i] for i in _from(node_id, min(prefix.num_addresses - 2, 4 * MAX_ID)))
        free = (host for host in hosts if host not in taken and not any(host in n for n in lans))
        if (host := next(free, None)) is None:
            raise InputError(f"{prefix} is full; publish a file with shorter prefixes")
        addresses.append(f"{host}/{prefix.prefixlen}")
    return node_id, tuple(addresses)


def _from(first: int, last: int) -> Iterator[int]:
    yield from range(first, last + 1)
    yield from range(1, min(first, last + 1))


def _prefixes(node: NodeConfig) -> list[Prefix]:
    """A lone address, written with no length, stands for the usual subnet around it."""
    prefixes = []
    for prefix in (ip_interface(each).network for each in node.addresses):
        usual = 24 if prefix.version == 4 else 64
        prefixes.append(prefix.supernet(new_prefix=usual) if prefix.num_addresses == 1 else prefix)
    return list(dict.fromkeys(prefixes))


def with_node(text: str, network: Network, node: NodeConfig, inviter: NodeConfig) -> Edit:
    """Where links are listed, it gets several, so that it does not hang on the inviter."""
    links = []
    if not network.is_mesh:
        others = (each for each in network.nodes if each.endpoint and each is not inviter)
        peers = [inviter, *sorted(others, key=lambda each: each.area != inviter.area)]
        links = [LinkConfig(between=(node.name, each.name)) for each in peers[:FIRST_LINKS]]
    edited = network.replace(nodes=(*network.nodes, node), links=(*network.links, *links))
    tables = [dump_table("node", node), *(dump_table("link", link) for link in links)]
    return Edit("\n".join([text.rstrip("\n") + "\n", *tables]), edited)


def without_node(text: str, network: Network, gone: NodeConfig) -> Edit:
    """All that names the node goes too: no setting may stand in the way of a removal."""

    def names_it(names: Sequence[str]) -> bool:
        return any(network.node(name) is gone for name in names)

    def others(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if not names_it([name]))

    warnings = []
    nodes: list[Table | None] = []
    for node in network.nodes:
        if names_it(node.use_exit):
            node = node.model_copy(update={"use_exit": others(node.use_exit)})
            if not node.use_exit:
                warnings.append(f"{node.name} loses its exit, and goes to the Internet directly")
        nodes.append(None if node is gone else node)
    links: list[Table | None] = [None if names_it(k.between) else k for k in network.links]
    classes: list[Table | None] = []
    for each in network.classes:
        if names_it(each.path):
            warnings.append(f"class {each.name} loses its fixed path, and may now take any")
        update = {
            "path": () if names_it(each.path) else each.path,
            "avoid_nodes": others(each.avoid_nodes),
            "avoid_links": tuple(pair for pair in each.avoid_links if not names_it(pair)),
        }
        classes.append(each.model_copy(update=update))
    edited = network.replace(
        nodes=tuple(filter(None, nodes)), links=tuple(filter(None, links)), classes=classes
    )
    tables = {
        "node": zip(network.nodes, nodes, strict=True),
        "link": zip(network.links, links, strict=True),
        "class": zip(network.classes, classes, strict=True),
    }
    return Edit(_rewritten(text, tables), edited, warnings)


def _rewritten(text: str, tables: Mapping[str, Iterator[tuple[Table, Table | None]]]) -> str:
    """`tables` has the old and the new form of each [[table]], in the file's order."""
    headers = [each for each in _HEADER.finditer(text) if not _is_inner(each, tables)]
    ends = [*(each.start() for each in headers[1:]), len(text)]
    pieces = [text[: headers[0].start()] if headers else text]
    for header, end in zip(headers, ends, strict=False):
        piece, kind = text[header.start() : end], header[2].lower()
        old, new = next(tables.get(kind, iter(())), (None, None))
        if new != old:
            comments = found[0].lstrip("\n") if (found := _LAST_COMMENTS.search(piece)) else ""
            above = text[header.start() : header.start(1)]
            piece = (above + dump_table(kind, new) + "\n" if new else "") + comments
        pieces.append(piece)
    return "".join(pieces).rstrip("\n") + "\n"


def _is_inner(header: re.Match[str], kinds: Collection[str]) -> bool:
    return header[3] == "." and header[2].lower() in kinds


def cut_off(old: Network, new: Network, own_key: str | None) -> list[str]:
    """A line for each node that this host can reach under `old`, and could not under `new`."""
    new_keys = {node.public_key for node in new.nodes}
    new_names = {node.name for node in new.nodes}
    stranded = _reachable(old, own_key) - _reachable(new, own_key)
    lines = []
    for node in old.nodes:
        if node.public_key not in new_keys:
            cause = "its key changes" if node.name in new_names else "the file leaves it out"
            lines.append(f"{node.name} is cut off: {cause}")
        elif node.public_key in stranded:
            lines.append(f"{node.name} is cut off: no chain of links with endpoints leads to it")
    return lines


def _reachable(network: Network, start_key: str | None) -> set[str | None]:
    start = next(node for node in network.nodes if node.public_key == start_key)
    if network.is_mesh and any(node.endpoint for node in network.nodes):
        return {node.public_key for node in network.nodes}
    reached, waiting = {start_key}, [start]
    while waiting:
        for link in network.links_of(waiting.pop().name) if network.links else ():
            ends = [network.node(name) for name in link.between]
            if link.endpoints or any(end.endpoint for end in ends):
                waiting += [end for end in ends if end.public_key not in reached]
                reached.update(end.public_key for end in ends)
    return reached
