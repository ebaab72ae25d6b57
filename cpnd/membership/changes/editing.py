"""The edits that commands make to a network file. Each gives the new text."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from cpnd.access.words import Words
from cpnd.config import STAND_IN, Network, NodeConfig
from cpnd.config.dump import dump_values
from cpnd.keys import encode_key
from cpnd.membership.changes.difference import tables_of
from cpnd.membership.changes.document import Document, File, Values

FIRST_LINKS = 3  # of a new node, where links are listed

# The keys that hold names of nodes, by kind of table.
_NAMING = {
    "node": ("use_exit", "wireguard_gateway"),
    "link": ("between",),
    "class": ("path", "avoid_nodes", "avoid_links"),
    "allow": ("from", "to"),
}
_ABOUT_STAND_IN = "# Traffic that needs this removed node stops. It goes once nothing names it.\n"


def with_nodes(file: File, nodes: Sequence[NodeConfig], inviter: NodeConfig) -> str:
    """Where links are listed, each gets several, so that it does not hang on the inviter."""
    document, network = Document(file.text), file.network
    others = (each for each in network.nodes if each.endpoint and each.id != inviter.id)
    peers = [inviter, *sorted(others, key=lambda each: each.area != inviter.area)]
    for node in nodes:
        document.insert("node", None, node.model_dump(mode="json", exclude_defaults=True))
        for peer in () if network.is_mesh or node.wireguard_gateway else peers[:FIRST_LINKS]:
            document.insert("link", None, {"between": [node.name, peer.name]})
    return document.text


def with_settings(file: File, settings: Mapping[int, Values]) -> str:
    """By id, the keys that change. None takes one out. A new name is used wherever the old was."""
    document, network, names = Document(file.text), file.network, dict[str, str]()
    for position, node in enumerate(network.nodes):
        if changes := settings.get(node.id or 0):
            document.update("node", position, changes)
            names |= {node.name: changes["name"]} if "name" in changes else {}

    def renamed(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(renamed, value)]
        return names.get(_exact(network, value), value)

    def renamed_in_rule(side: list[str]) -> list[str]:
        """A word that is also a tag stays, and the new name joins it unless the tag covers that."""
        rewritten = []
        for word in side:
            if words.is_only_a_name(word):
                rewritten.append(renamed(word))
                continue
            named = words.named(word)
            is_lost = named and named.name in names and named not in words.tagged(word)
            rewritten += [word, renamed(word)] if is_lost else [word]
        return rewritten

    words = Words(network)
    for kind, position, table in _naming_tables(network) if names else ():
        own = settings.get(table.get("id", 0), {}) if kind == "node" else {}
        rewritten = renamed_in_rule if kind == "allow" else renamed
        named = {key: rewritten(table[key]) for key in _NAMING[kind] if key in table.keys() - own}
        if changes := {key: value for key, value in named.items() if value != table[key]}:
            document.update(kind, position, changes)
    return document.text


def without_nodes(file: File, gone: Collection[NodeConfig]) -> str:
    """No setting may stand in the way of a removal, and none may become more open through it.

    So where a node was the only exit, part of a fixed path, or all that the last access rule had,
    a stand-in takes its place. A gateway's WireGuard devices go with it.
    """
    document, network = Document(file.text), file.network
    names, stand_ins = {node.name for node in gone}, dict[str, str]()
    names |= {node.name for node in network.nodes if network.gateway_of(node).name in names}

    def is_gone(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(is_gone, value))
        return _exact(network, value) in names

    def is_gone_from_rule(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(is_gone_from_rule, value))
        return is_gone(value) and words.is_only_a_name(value)

    def stood_in(name: str) -> str:
        if not is_gone(name):
            return name
        node = network.node(name)
        return stand_ins.setdefault(node.name, _stand_in_name(network, node))

    tables, words = [*_naming_tables(network)], Words(network)
    tests = dict.fromkeys(_NAMING, is_gone) | {"allow": is_gone_from_rule}
    doomed = [("node", i) for i, node in enumerate(network.nodes) if node.name in names]
    doomed += [(kind, i) for kind, i, table in tables if _is_void(kind, table, tests[kind])]
    rules = [(kind, i) for kind, i, _ in tables if kind == "allow"]
    if rules and set(rules) <= set(doomed):
        doomed.remove(rules[-1])
    for kind, position, table in tables:
        changes: Values = {}
        for key in (key for key in _NAMING[kind] if tests[kind](table.get(key, []))):
            rest = [each for each in table[key] if not tests[kind](each)]
            is_needed = key == "path" or not (rest or key.startswith("avoid_"))
            if (kind, position) not in doomed:
                changes[key] = [*map(stood_in, table[key])] if is_needed else rest or None
        if changes:
            document.update(kind, position, changes)
    for name, stand_in in stand_ins.items():
        values = _stand_in(network.node(name), stand_in)
        document.insert("node", None, values, _ABOUT_STAND_IN + dump_values("node", values))
    for kind, position in sorted(doomed, reverse=True):
        document.remove(kind, position)
    if not network.is_mesh and sum(kind == "link" for kind, _ in doomed) == len(network.links):
        document.set_top("mesh", False)  # or the last link would take the list of links with it
    return document.text


def _is_void(kind: str, table: Values, is_gone: Callable[[Any], bool]) -> bool:
    if kind == "allow":
        return any(all(map(is_gone, table[key])) for key in _NAMING[kind])
    return kind == "link" and is_gone(table["between"])


def _stand_in_name(network: Network, node: NodeConfig) -> str:
    name = node.name[:100] + STAND_IN
    return f"{node.name[:100]} {node.id}{STAND_IN}" if _exact(network, name) else name


def _stand_in(node: NodeConfig, name: str) -> Values:
    """Its key is a hash, so nobody has the private half."""
    key = hashlib.sha256(f"cpnd stand-in {node.public_key}".encode()).digest()
    values = {"id": node.id, "name": name, "public_key": encode_key(key)}
    return values | ({"exit": True} if node.exit else {})


def spare_stand_ins(network: Network) -> list[NodeConfig]:
    """Those that nothing names any more."""
    if not (stand_ins := [node for node in network.nodes if node.is_stand_in]):
        return []
    keys = ((table, key) for kind, _, table in _naming_tables(network) for key in _NAMING[kind])
    words = (word for table, key in keys for word in table.get(key, ()))
    named = {_exact(network, word) for word in words if isinstance(word, str)}
    return [node for node in stand_ins if node.name not in named]


def _naming_tables(network: Network) -> Iterator[tuple[str, int, Values]]:
    tables = tables_of(network)
    for kind in _NAMING:
        for position, table in enumerate(tables.get(kind, ())):
            yield kind, position, table


def _exact(network: Network, word: str) -> str:
    """The name of the node that this word stands for, if any."""
    node = network.find(word)
    return node.name if node else ""
