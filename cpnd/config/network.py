"""A whole network file, and the checks that span its tables."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from cpnd.config.foreign import FOREIGN_KEYS
from cpnd.config.rules import MAX_RULES, RuleConfig
from cpnd.config.tables import (
    DEFAULT_CLASS,
    MAX_GATEWAYS,
    ClassConfig,
    LinkConfig,
    NodeConfig,
    class_id,
)
from cpnd.config.values import FORMAT, Format, Prefix, RoutingName, fold_case
from cpnd.files import (
    InputError,
    Place,
    PlaceError,
    Table,
    read_text,
    suggest,
    validation_problems,
)
from cpnd.files.tables import refuse_repeats
from cpnd.files.toml import parse_toml, word
from cpnd.routing.registry import find_algorithm

MAX_CLASSES = 64
MAX_DEVICES = 1000  # at one gateway
MAX_LINKS = 200_000
MAX_PARALLEL_LINKS = 256


class Network(Table):
    """A whole network file. To change one, call `replace`, which checks it again."""

    foreign_keys: ClassVar[Mapping[str, str]] = FOREIGN_KEYS

    format: Format = FORMAT
    routing: RoutingName = "cpn"
    cipher: Annotated[Literal["aesgcm", "chachapoly"], BeforeValidator(fold_case)] = "aesgcm"
    mtu: Annotated[int, Field(ge=1280, le=9000)] = 1380
    mesh: bool | None = None
    direct_links: bool = True
    tcp_links: bool = True
    link_layer: bool = True
    keepalive_s: Annotated[float, Field(ge=0.1, le=25)] = 25
    parameters: dict[RoutingName, dict[str, Any]] = Field(default_factory=dict)
    nodes: tuple[NodeConfig, ...] = Field(alias="node", max_length=65535)
    links: tuple[LinkConfig, ...] = Field(alias="link", default=(), max_length=MAX_LINKS)
    classes: tuple[ClassConfig, ...] = Field(alias="class", default=(), max_length=MAX_CLASSES)
    rules: tuple[RuleConfig, ...] = Field(alias="allow", default=(), max_length=MAX_RULES)

    def replace(self, **changes: Any) -> "Network":
        fields = {name: getattr(self, name) for name in Network.model_fields}
        return Network.model_validate(fields | changes)

    @cached_property
    def _by_name(self) -> dict[str, NodeConfig]:
        spellings = Counter(node.name.casefold() for node in self.nodes)
        folded = {n.name.casefold(): n for n in self.nodes if spellings[n.name.casefold()] == 1}
        return folded | {node.name: node for node in self.nodes}

    def find(self, name: str) -> NodeConfig | None:
        """The node of this name, in any letter case that leaves no doubt."""
        return self._by_name.get(name) or self._by_name.get(name.casefold())

    def node(self, name: str) -> NodeConfig:
        """As `find`, but raises ValueError."""
        if (found := self.find(name)) is None:
            names = (node.name for node in self.nodes)
            raise ValueError(f"no node is named {name!r}{suggest(name, names)}")
        return found

    @cached_property
    def _listed_links(self) -> tuple[LinkConfig, ...]:
        seen: Counter[frozenset[str]] = Counter()
        links = []
        for link in self.links:
            between = tuple(self.node(name).name for name in link.between)
            number = seen[frozenset(between)] if link.number is None else link.number
            seen[frozenset(between)] += 1
            links.append(link.model_copy(update={"between": between, "number": number}))
        return tuple(links)

    @cached_property
    def _links_by_node(self) -> dict[str, list[LinkConfig]]:
        links: dict[str, list[LinkConfig]] = {node.name: [] for node in self.nodes}
        for link in self._listed_links:
            for name in link.between:
                links[name].append(link)
        return links

    def gateway_of(self, node: NodeConfig) -> NodeConfig:
        """The node that acts for it: itself, unless it is a WireGuard device."""
        return self.node(node.wireguard_gateway) if node.wireguard_gateway else node

    def devices_at(self, name: str) -> list[NodeConfig]:
        devices = (node for node in self.nodes if node.wireguard_gateway)
        return [node for node in devices if self.gateway_of(node).name == name]

    @property
    def is_mesh(self) -> bool:
        """Whether every node links to each one that has an endpoint, listed or not."""
        return not self.links if self.mesh is None else self.mesh

    def links_of(self, name: str) -> list[LinkConfig]:
        """One node's links, numbered and with exact names: those listed, then the mesh's."""
        own, last = self.node(name), self._last_mesh_links
        if (mesh := last.get(own.name)) is None:
            last.clear()
            mesh = last[own.name] = self._mesh_links(own)
        return [*self._links_by_node[own.name], *mesh]

    @cached_property
    def _last_mesh_links(self) -> dict[str, list[LinkConfig]]:
        """A daemon asks for its own node's several times in a reload, and a hub has thousands."""
        return {}

    def all_links(self) -> tuple[LinkConfig, ...]:
        """Every link once, as `links_of` gives them."""
        mesh = (link for node in self.nodes for link in self._mesh_links(node))
        return (*self._listed_links, *(link for link in mesh if link.between[0] < link.between[1]))

    def _mesh_links(self, own: NodeConfig) -> list[LinkConfig]:
        """A mesh gives each pair its link number 0, unless that one is listed."""
        if not (self.is_mesh and own.runs_cpnd):
            return []
        listed = {
            n for link in self._links_by_node[own.name] if not link.number for n in link.between
        }
        return [
            LinkConfig(between=(own.name, other.name), number=0)
            for other in self.nodes
            if other is not own and other.name not in listed and (own.endpoint or other.endpoint)
            if other.runs_cpnd
        ]

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_nodes()
        self._check_prefixes()
        self._read_default_routes_as_exits()
        self._check_exits()
        self._check_devices()
        self._check_links()
        self._check_classes()
        context = {"classes": [DEFAULT_CLASS, *(each.name for each in self.classes)]}
        for name, table in self.parameters.items():
            try:
                find_algorithm(name).Parameters.model_validate(table, context=context)
            except ValidationError as error:
                place, cause = validation_problems(error)[0]
                raise PlaceError(("parameters", name, *place), cause) from None
        return self

    def _check_nodes(self) -> None:
        if not self.nodes:
            raise PlaceError((), "a network needs at least one [[node]]")
        for key in ("name", "id", "public_key"):
            refuse_repeats("node", key, (getattr(node, key) for node in self.nodes))

    def _check_prefixes(self) -> None:
        """Only a subnet may repeat, as it may have several gateways."""
        holders: dict[Prefix, list[int]] = {}
        addresses = set()
        for i, node in enumerate(self.nodes):
            for position, prefix in enumerate(node.prefixes):
                if is_address := position < len(node.addresses):
                    addresses.add(prefix)
                place = ("node", i, "addresses" if is_address else "subnets")
                earlier = holders.setdefault(prefix, [])
                if earlier and (prefix in addresses or earlier[-1] == i):
                    cause = f"{prefix} is already in [[node]] {earlier[-1] + 1}; give each its own"
                    raise PlaceError(place, cause)
                if len(earlier) == MAX_GATEWAYS:
                    raise PlaceError(place, f"at most {MAX_GATEWAYS} nodes may name {prefix}")
                earlier.append(i)

    def _read_default_routes_as_exits(self) -> None:
        """A /0 in `subnets` makes a node the exit of all those that have no other, and are none."""
        named = tuple(n.name for n in self.nodes if any(s.endswith("/0") for s in n.subnets))
        if not named:
            return
        # One that has an exit of its own cannot be one, and hands its users on to that.
        exits = tuple(
            dict.fromkeys(e for name in named for e in self.node(name).use_exit or [name])
        )
        nodes = []
        for node in self.nodes:
            values = node.model_dump(exclude_unset=True)
            if node.name in named:
                values["subnets"] = [each for each in node.subnets if not each.endswith("/0")]
                values["exit"] = not node.use_exit
            elif not node.exit and not node.use_exit:
                values["use_exit"] = exits[:MAX_GATEWAYS]
            nodes.append(NodeConfig.model_validate(values))
        vars(self).update(nodes=tuple(nodes), implied_exits=named)
        vars(self).pop("_by_name", None)

    @cached_property
    def implied_exits(self) -> tuple[str, ...]:
        """The nodes that are exits because the file gave them a /0."""
        return ()

    def _check_exits(self) -> None:
        for i, node in enumerate(self.nodes):
            place = ("node", i, "use_exit")
            for name in sorted(self._distinct_nodes(place, node.use_exit)):
                other = self.node(name)
                if other is node:
                    raise PlaceError(place, "a node cannot be its own exit")
                if not other.exit:
                    exits = suggest(name, (each.name for each in self.nodes if each.exit))
                    raise PlaceError(place, f"{name!r} does not have `exit = true`{exits}")

    def _check_devices(self) -> None:
        counts: Counter[str] = Counter()
        for i, node in enumerate(self.nodes):
            place = ("node", i, "wireguard_gateway")
            for name in self._distinct_nodes(place, filter(None, [node.wireguard_gateway])):
                counts[name] += 1
                if not self.node(name).endpoint:
                    raise PlaceError(place, f"{name!r} has no endpoint for {node.name!r} to call")
                if counts[name] > MAX_DEVICES:
                    raise PlaceError(place, f"a gateway may have at most {MAX_DEVICES} devices")

    def _check_links(self) -> None:
        for i, link in enumerate(self.links):
            if len(self._distinct_nodes(("link", i, "between"), link.between)) < 2:
                raise PlaceError(("link", i, "between"), "a link needs two different nodes")
        for i, link in enumerate(self._listed_links):
            near, far = (self.node(name) for name in link.between)
            ways = math.prod(len(n.uplinks + n.backup_uplinks) or 1 for n in (near, far))
            if ((link.number or 0) + 1) * ways > MAX_PARALLEL_LINKS:
                cause = f"two nodes may have at most {MAX_PARALLEL_LINKS} links"
                each = f", and their uplinks make {ways} of each number" * (ways > 1)
                raise PlaceError(("link", i, "between"), cause + each)
        names = (f"number {k.number} between {sorted(k.between)}" for k in self._listed_links)
        refuse_repeats("link", "number", names)

    def _check_classes(self) -> None:
        refuse_repeats("class", "name", (each.name for each in self.classes))
        names = {0: DEFAULT_CLASS}
        for i, each in enumerate(self.classes):
            if (other := names.setdefault(class_id(each.name), each.name)) != each.name:
                cause = f"this name hashes to the same number as {other!r}; rename one of them"
                raise PlaceError(("class", i, "name"), cause)
            self._distinct_nodes(("class", i, "avoid_nodes"), each.avoid_nodes)
            for pair in each.avoid_links:
                self._distinct_nodes(("class", i, "avoid_links"), pair)
            place = ("class", i, "path")
            if len(self._distinct_nodes(place, each.path)) < len(each.path) or len(each.path) == 1:
                raise PlaceError(place, "a path names two or more nodes, each of them once")
            for name in each.path[1:-1]:
                if self.node(name).relay is False:
                    raise PlaceError(place, f"{name!r} has `relay = false`")
            if each.path and each.copies > 1:
                raise PlaceError(place, "a class on one fixed path cannot have two copies")

    def _distinct_nodes(self, place: Place, names: Iterable[str]) -> set[str]:
        try:
            nodes = [self.node(name) for name in names]
        except ValueError as error:
            raise PlaceError(place, str(error)) from None
        for node in (each for each in nodes if each.wireguard_gateway):
            raise PlaceError(place, f"{node.name!r} is a WireGuard device, and routes nothing")
        return {node.name for node in nodes}


def load_network(path: str | Path, *, complete: bool = False) -> Network:
    """Read a network file, or raise InputError. `complete` demands what a daemon needs."""
    return parse_network(read_text(Path(path)), Path(path), complete=complete)


def parse_network(text: str, source: str | Path, *, complete: bool = False) -> Network:
    network = parse_toml(text, source, Network)
    for i, node in enumerate(network.nodes if complete else ()):
        for key in ("id", "public_key"):
            if getattr(node, key) is None:
                cause = "this value is missing; only cpnlab generates it"
                raise InputError(word(source, text, ("node", i, key), cause))
    return network
