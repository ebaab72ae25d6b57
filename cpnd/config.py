"""The network file. docs/operators/network-file.md describes it."""

import binascii
import ipaddress
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from cpnd.files import Place, PlaceError, Table, error_at, load_toml, suggest, validation_problems
from cpnd.keys import decode_public_key, encode_key
from cpnd.routing.goals import DEFAULT_GOAL, make_goal
from cpnd.routing.paths import MAX_HOPS
from cpnd.routing.registry import algorithm_names, find_algorithm

FORMAT = 1
DEFAULT_PORT = 7470
DEFAULT_CLASS = "default"
MAX_CLASSES = 64
MAX_LINKS = 200_000
MAX_PARALLEL_LINKS = 256
MAX_LIST_ITEMS = 256
MAX_UPLINKS = 8
MAX_GATEWAYS = 16  # to one subnet, or to the Internet for one node
PROTOCOL_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network


def split_endpoint(text: str) -> tuple[str, int]:
    """The host and port of `host`, `host:port`, `[v6]:port` or a bare IPv6 address."""
    text = text.strip()
    if match := re.fullmatch(r"\[([^\]]+)\](?::(\d{1,5}))?|([\w.-]{1,253})(?::(\d{1,5}))?", text):
        host, port = match[1] or match[3], int(match[2] or match[4] or DEFAULT_PORT)
    else:
        host, port = text, DEFAULT_PORT
    try:
        if not re.fullmatch(r"[\w.-]+", host) or re.fullmatch(r"[\d.]+", host):
            ipaddress.ip_address(host)
    except ValueError:
        raise ValueError(f"{text!r} is not an endpoint: write host:port or [IPv6]:port") from None
    if not 0 < port < 65536:
        raise ValueError(f"port {port} is outside 1..65535")
    return host, port


def port_range(ports: int | str) -> tuple[int, int]:
    if match := re.fullmatch(r"\s*(\d{1,5})\s*(?:[-:]\s*(\d{1,5})\s*)?", str(ports)):
        low, high = int(match[1]), int(match[2] or match[1])
        if low <= high < 65536:
            return low, high
    raise ValueError(f'{ports!r} is not a port, or a range such as "5060-5070"')


def class_id(name: str) -> int:
    """A class's number on the wire. It comes from the name, so that edits do not renumber it."""
    return 0 if name == DEFAULT_CLASS else binascii.crc_hqx(name.encode(), 0xFFFF) or 1


def fold_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _name(value: Any) -> Any:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, str):
        value = value.strip()
        if not 0 < len(value) <= 128 or re.search(r"[\x00-\x1f\x7f-\x9f]", value):
            raise ValueError("a name needs 1 to 128 characters, and no control characters")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _separated(value: Any) -> Any:
    """A list of items that hold no comma or space, so that one string may give several."""
    items = []
    for item in _listed(value):
        if isinstance(item, str) and len(item) < 20_000:
            words = re.sub(r" ?([-:]) ?(?=\d{1,5}(?:[ ,;]|$))", r"\1", " ".join(item.split()))
            items += re.findall(r"[^ ,;]+", words) or [item]
        else:
            items.append(item)
    return items


def _prefix(text: str) -> str:
    address = ipaddress.ip_interface(_address(text))
    if address.ip != address.network.network_address:
        raise ValueError(
            f'{address} has host bits set; write "{address.network}" for the whole subnet, '
            f'or "{ipaddress.ip_network(address.ip)}" for this one address'
        )
    return str(ipaddress.ip_network(text.strip()))


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_interface(text.strip()))
    except ValueError:
        form = '"10.77.0.1/24" or "fd77::1/64"'
        raise ValueError(f"{text!r:.60} is not an address and a length, such as {form}") from None


def _device(name: str) -> str:
    """The rule of the kernel's dev_valid_name."""
    if not 0 < len(name.encode()) < 16 or name in (".", "..") or re.search(r"[/:\s\0]", name):
        raise ValueError(f"{name!r:.60} is not the name of a device, as `ip link` lists them")
    return name


def _endpoint(text: str) -> str:
    host, port = split_endpoint(text)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _protocol(value: Any) -> Any:
    name = fold_case(value)
    if not isinstance(name, str) or name.isdigit():
        return name
    if name not in PROTOCOL_NUMBERS:
        raise ValueError(f"unknown protocol {value!r}{suggest(name, PROTOCOL_NUMBERS)}")
    return PROTOCOL_NUMBERS[name]


def _ports(value: Any) -> int | str:
    low, high = port_range(value)
    return low if low == high else f"{low}-{high}"


def _goal(value: Any) -> Any:
    if isinstance(value, dict):
        value = {fold_case(name): weight for name, weight in value.items()}
    elif isinstance(value, str):
        value = fold_case(value).replace(" ", "")
    else:
        raise ValueError("a goal is a name, or a table of weights")
    make_goal(value)
    return value


def _routing(name: str) -> str:
    if name not in algorithm_names():
        raise ValueError(f"unknown routing {name!r}{suggest(name, algorithm_names())}")
    return name


def _format(number: int) -> int:
    if number != FORMAT:
        raise ValueError(f"this release reads format {FORMAT}, not {number}; upgrade cpnd")
    return number


Name = Annotated[str, BeforeValidator(_name)]
RoutingName = Annotated[str, BeforeValidator(fold_case), AfterValidator(_routing)]
Format = Annotated[int, AfterValidator(_format)]
Endpoint = Annotated[str, AfterValidator(_endpoint)]
Milliseconds = Annotated[float, Field(ge=0, le=60_000)]
Percent = Annotated[float, Field(ge=0, le=100)]
Mbps = Annotated[float, Field(ge=0.001, le=10_000_000)]
_Key = Annotated[str, AfterValidator(lambda text: encode_key(decode_public_key(text)))]
_Address = Annotated[str, AfterValidator(_address)]
_Prefix = Annotated[str, AfterValidator(_prefix)]
_Ports = Annotated[int | str, BeforeValidator(_ports)]
_Protocol = Annotated[int, Field(ge=0, le=255), BeforeValidator(_protocol)]
_Dscp = Annotated[int, Field(ge=0, le=63)]
_Device = Annotated[str, AfterValidator(_device)]
_Nat = Annotated[Literal["masquerade", "firewall", "random"], BeforeValidator(fold_case)]
_Short = Field(max_length=MAX_LIST_ITEMS)
_OneOrMore = BeforeValidator(_listed)
_Separated = BeforeValidator(_separated)

_NO_PRIVATE_KEY = "the private key stays out of this file, in /etc/cpnd/private.key"
# WireGuard's and Nebula's, mostly.
_FOREIGN_KEYS = {
    "allowedips": "write a node's own as `addresses`, and the networks behind it as `subnets`",
    "publickey": 'write public_key = "…" in a [[node]]',
    "privatekey": _NO_PRIVATE_KEY,
    "presharedkey": "there is no such setting, as the nodes' own keys protect each link; remove it",
    "persistentkeepalive": "remove it, as every link is kept alive; `keepalive_s` says how often",
    "listenport": 'a node listens at the port of its own endpoint = "host:port"',
    "dns": "cpnd leaves the resolver alone; remove it",
    **dict.fromkeys(("address", "ip"), 'write addresses = ["10.77.0.1/24"] in a [[node]]'),
    **dict.fromkeys(("routes", "unsaferoutes"), "write the networks behind a node as `subnets`"),
    **dict.fromkeys(("peer", "peers", "interface"), "each host, this one too, is a [[node]]"),
    **dict.fromkeys(
        ("preup", "postup", "predown", "postdown"),
        "cpnd runs no commands; use ExecStartPost= in a systemd drop-in",
    ),
}


class NodeConfig(Table):
    id: Annotated[int, Field(ge=1, le=65535)] | None = None
    name: Name
    public_key: _Key | None = None
    addresses: Annotated[tuple[_Address, ...], _Short, _Separated] = ()
    endpoint: Endpoint | None = None
    subnets: Annotated[tuple[_Prefix, ...], _Short, _Separated] = ()
    exit: bool = False
    use_exit: Annotated[tuple[Name, ...], Field(max_length=MAX_GATEWAYS), _OneOrMore] = ()
    uplinks: Annotated[tuple[_Device, ...], _Short, _Separated] = ()
    backup_uplinks: Annotated[tuple[_Device, ...], _Short, _Separated] = ()
    direct_links: bool = True
    area: Annotated[int, Field(ge=0, le=65535)] | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    nat: Annotated[tuple[_Nat, ...], Field(max_length=3), _Separated] = ()
    lan: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        devices = (*self.uplinks, *self.backup_uplinks)
        if len(set(devices)) < len(devices) or len(devices) > MAX_UPLINKS:
            cause = f"name each device once, and at most {MAX_UPLINKS} with the backups"
            raise PlaceError(["uplinks"], cause)
        if self.backup_uplinks and not self.uplinks:
            raise PlaceError(["backup_uplinks"], "name the main devices in `uplinks` too")
        if self.exit and self.use_exit:
            raise PlaceError(["use_exit"], "a node cannot both be an exit and use one")
        if self.nat and self.endpoint:
            raise PlaceError(["nat"], "a node behind NAT has no endpoint; remove one of the two")
        return self

    @cached_property
    def prefixes(self) -> tuple[Prefix, ...]:
        """All that this node may send from: its addresses, as host prefixes, and its subnets."""
        hosts = (address.partition("/")[0] for address in self.addresses)
        return tuple(ipaddress.ip_network(each) for each in (*hosts, *self.subnets))


_Period = Annotated[float, Field(ge=0.001, le=1_000_000)]
_QueueMs = Annotated[float, Field(gt=0, le=3_600_000)]
_TracePath = Annotated[str, Field(max_length=4096)]


class Conditions(Table):
    """How cpnlab makes a line behave. A daemon reads none of it."""

    capacity_mbps: Mbps | None = None
    loss_burst_ms: Milliseconds | None = None
    dropout_ms: Milliseconds | None = None
    dropout_every_s: _Period | None = None
    stall_ms: Milliseconds | None = None
    stall_every_s: _Period | None = None
    wander_ms: Milliseconds | None = None
    wander_every_s: _Period | None = None

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        for fault in ("dropout", "stall"):
            length_ms, every_s = getattr(self, f"{fault}_ms"), getattr(self, f"{fault}_every_s")
            if every_s and length_ms is None:
                raise PlaceError([f"{fault}_every_s"], f"give {fault}_ms too")
            if length_ms and length_ms >= 1000 * (every_s or 0):
                cause = f"give {fault}_every_s too, and make it more than {length_ms / 1000:g}"
                raise PlaceError([f"{fault}_ms"], cause)
        return self


class _Recorded(Conditions):
    capacity_trace: _TracePath | None = None
    delay_trace: _TracePath | None = None
    loss_trace: _TracePath | None = None
    trace_step_ms: Annotated[float, Field(ge=0.01, le=3_600_000)] | None = None


class WayBack(_Recorded):
    """What differs from a link's second node to its first."""

    rate_mbps: Mbps | None = None
    delay_ms: Milliseconds | None = None
    jitter_ms: Milliseconds | None = None
    loss_percent: Percent | None = None
    queue_ms: _QueueMs | None = None


class LinkConfig(_Recorded):
    between: tuple[Name, Name]
    number: Annotated[int, Field(ge=0, le=255)] | None = None
    endpoints: tuple[Endpoint, Endpoint] | None = None
    rate_mbps: Mbps | None = None
    delay_ms: Milliseconds = 0
    jitter_ms: Milliseconds = 0
    loss_percent: Percent = 0
    queue_ms: _QueueMs = 100
    back: WayBack | None = None

    def leaving(self, name: str) -> "LinkConfig":
        """The link with the figures of the direction in which this node sends."""
        if self.back is None or name == self.between[0]:
            return self
        changes = self.back.model_dump(exclude_none=True)
        if changes.keys() & {"rate_mbps", "capacity_mbps", "capacity_trace"}:
            changes = {"capacity_mbps": None, "capacity_trace": None} | changes
        return self.model_copy(update=changes)


class ClassConfig(Table):
    name: Name
    goal: Annotated[str | dict[str, float], BeforeValidator(_goal)] = DEFAULT_GOAL
    dscp: Annotated[tuple[_Dscp, ...], _Short, _Separated] = ()
    protocol: Annotated[tuple[_Protocol, ...], _Short, _Separated] = ()
    ports: Annotated[tuple[_Ports, ...], _Short, _Separated] = ()
    sources: Annotated[tuple[_Prefix, ...], _Short, _Separated] = ()
    destinations: Annotated[tuple[_Prefix, ...], _Short, _Separated] = ()
    max_delay_ms: Annotated[float, Field(gt=0, le=60_000)] | None = None
    max_jitter_ms: Annotated[float, Field(gt=0, le=60_000)] | None = None
    max_loss_percent: Annotated[float, Field(ge=0, le=100)] | None = None
    max_hops: Annotated[int, Field(ge=1, le=MAX_HOPS)] | None = None
    copies: Annotated[int, Field(ge=1, le=2)] = 1
    repair_ms: Annotated[int, Field(ge=0, le=1000)] = 200
    outer_dscp: _Dscp = 0
    avoid_nodes: Annotated[tuple[Name, ...], _Short, _OneOrMore] = ()
    avoid_links: Annotated[tuple[tuple[Name, Name], ...], _Short] = ()
    path: Annotated[tuple[Name, ...], Field(max_length=MAX_HOPS + 1)] = ()

    @property
    def is_fallback(self) -> bool:
        """A bare `default` takes only unmatched traffic, wherever it stands in the file."""
        tests = self.dscp, self.protocol, self.ports, self.sources, self.destinations
        return self.name == DEFAULT_CLASS and not any(tests)


class Network(Table):
    """A whole network file. To change one, call `replace`, which checks it again."""

    foreign_keys: ClassVar[Mapping[str, str]] = _FOREIGN_KEYS

    format: Format = FORMAT
    routing: RoutingName = "cpn"
    cipher: Annotated[Literal["aesgcm", "chachapoly"], BeforeValidator(fold_case)] = "aesgcm"
    mtu: Annotated[int, Field(ge=1280, le=9000)] = 1380
    mesh: bool | None = None
    direct_links: bool = True
    link_layer: bool = True
    keepalive_s: Annotated[float, Field(ge=0.1, le=25)] = 25
    parameters: dict[RoutingName, dict[str, Any]] = Field(default_factory=dict)
    nodes: tuple[NodeConfig, ...] = Field(alias="node", max_length=65535)
    links: tuple[LinkConfig, ...] = Field(alias="link", default=(), max_length=MAX_LINKS)
    classes: tuple[ClassConfig, ...] = Field(alias="class", default=(), max_length=MAX_CLASSES)

    def replace(self, **changes: Any) -> "Network":
        fields = {name: getattr(self, name) for name in Network.model_fields}
        return Network.model_validate(fields | changes)

    @cached_property
    def _by_name(self) -> dict[str, NodeConfig]:
        spellings = Counter(node.name.casefold() for node in self.nodes)
        folded = {n.name.casefold(): n for n in self.nodes if spellings[n.name.casefold()] == 1}
        return folded | {node.name: node for node in self.nodes}

    def node(self, name: str) -> NodeConfig:
        """The node of this name, in any letter case that leaves no doubt. Raises ValueError."""
        found = self._by_name.get(name) or self._by_name.get(name.casefold())
        if found is None:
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

    @property
    def is_mesh(self) -> bool:
        """Whether every node links to each one that has an endpoint, listed or not."""
        return not self.links if self.mesh is None else self.mesh

    def links_of(self, name: str) -> list[LinkConfig]:
        """One node's links, numbered and with exact names: those listed, then the mesh's."""
        own = self.node(name)
        return [*self._links_by_node[own.name], *self._mesh_links(own)]

    def all_links(self) -> tuple[LinkConfig, ...]:
        """Every link once, as `links_of` gives them."""
        mesh = (link for node in self.nodes for link in self._mesh_links(node))
        return (*self._listed_links, *(link for link in mesh if link.between[0] < link.between[1]))

    def _mesh_links(self, own: NodeConfig) -> list[LinkConfig]:
        """A mesh gives each pair its link number 0, unless that one is listed."""
        if not self.is_mesh:
            return []
        listed = {
            n for link in self._links_by_node[own.name] if not link.number for n in link.between
        }
        return [
            LinkConfig(between=(own.name, other.name), number=0)
            for other in self.nodes
            if other is not own and other.name not in listed and (own.endpoint or other.endpoint)
        ]

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_nodes()
        self._check_prefixes()
        self._check_exits()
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
            values = ((i, key, getattr(node, key)) for i, node in enumerate(self.nodes))
            _refuse_repeats("node", values)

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

    def _check_exits(self) -> None:
        for i, node in enumerate(self.nodes):
            place = ("node", i, "use_exit")
            for name in sorted(self._distinct_nodes(place, node.use_exit)):
                other = self.node(name)
                if other is node:
                    raise PlaceError(place, "a node cannot be its own exit")
                if not other.exit and not any(each.endswith("/0") for each in other.subnets):
                    exits = suggest(name, (each.name for each in self.nodes if each.exit))
                    raise PlaceError(place, f"{name!r} does not have `exit = true`{exits}")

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
        _refuse_repeats(
            "link",
            (
                (i, "number", f"number {link.number} between {sorted(link.between)}")
                for i, link in enumerate(self._listed_links)
            ),
        )

    def _check_classes(self) -> None:
        _refuse_repeats("class", ((i, "name", each.name) for i, each in enumerate(self.classes)))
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
            if each.path and each.copies > 1:
                raise PlaceError(place, "a class on one fixed path cannot have two copies")

    def _distinct_nodes(self, place: Place, names: Iterable[str]) -> set[str]:
        try:
            return {self.node(name).name for name in names}
        except ValueError as error:
            raise PlaceError(place, str(error)) from None


def _refuse_repeats(table: str, values: Iterable[tuple[int, str, Hashable]]) -> None:
    first: dict[Hashable, int] = {}
    for i, key, value in values:
        if value is not None and value in first:
            cause = f"{value} is already in [[{table}]] {first[value] + 1}; give each its own"
            raise PlaceError((table, i, key), cause)
        first[value] = i


def load_network(path: str | Path, *, complete: bool = False) -> Network:
    """Read a network file, or raise InputError. `complete` demands what a daemon needs."""
    network = load_toml(Path(path), Network)
    for i, node in enumerate(network.nodes if complete else ()):
        for key in ("id", "public_key"):
            if getattr(node, key) is None:
                cause = "this value is missing; only cpnlab generates it"
                raise error_at(Path(path), ("node", i, key), cause)
    return network
