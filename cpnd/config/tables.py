"""The tables of a network file: [[node]], [[link]] and [[class]]."""

import binascii
import ipaddress
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from cpnd.config.lab import Line, WayBack
from cpnd.config.values import (
    ONE_OR_MORE,
    SEPARATED,
    SHORT,
    AddressText,
    Device,
    Dscp,
    Endpoint,
    GoalSetting,
    IpProtocol,
    Mbps,
    Name,
    NatKind,
    Ports,
    Prefix,
    PrefixText,
    PublicKey,
    Tag,
)
from cpnd.files import PlaceError, Table
from cpnd.routing.goals import DEFAULT_GOAL
from cpnd.routing.paths import MAX_HOPS

DEFAULT_CLASS = "default"
STAND_IN = " (removed)"  # ends the name of a node that only keeps a removed one's place
CLASS_TESTS = ("dscp", "protocol", "ports", "sources", "destinations")
MAX_UPLINKS = 8
MAX_GATEWAYS = 16  # to one subnet, or to the Internet for one node

LinkKey = tuple[frozenset[str], int]

_NEEDING_CPND = ("endpoint", "subnets", "exit", "uplinks", "relay", "tcp_port", "tcp_local_port")
_Port = Annotated[int, Field(ge=1, le=65535)]


class NodeConfig(Table):
    id: Annotated[int, Field(ge=1, le=65535)] | None = None
    name: Name
    public_key: PublicKey | None = None
    addresses: Annotated[tuple[AddressText, ...], SHORT, SEPARATED] = ()
    endpoint: Endpoint | None = None
    subnets: Annotated[tuple[PrefixText, ...], SHORT, SEPARATED] = ()
    tags: Annotated[tuple[Tag, ...], SHORT, SEPARATED] = ()
    exit: bool = False
    use_exit: Annotated[tuple[Name, ...], Field(max_length=MAX_GATEWAYS), ONE_OR_MORE] = ()
    exit_fallback: bool = False
    uplinks: Annotated[tuple[Device, ...], SHORT, SEPARATED] = ()
    backup_uplinks: Annotated[tuple[Device, ...], SHORT, SEPARATED] = ()
    wireguard_gateway: Name | None = None
    direct_links: bool = True
    tcp_links: bool = True
    tcp_port: _Port | None = None
    tcp_local_port: _Port | None = None
    relay: bool | None = None
    area: Annotated[int, Field(ge=0, le=65535)] | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    nat: Annotated[tuple[NatKind, ...], Field(max_length=3), SEPARATED] = ()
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
        for key in _NEEDING_CPND if self.wireguard_gateway else ():
            if getattr(self, key):
                raise PlaceError([key], "a WireGuard device runs no cpnd, and cannot have this")
        if self.nat and self.endpoint:
            raise PlaceError(["nat"], "a node behind NAT has no endpoint; remove one of the two")
        return self

    @property
    def is_stand_in(self) -> bool:
        """Nobody holds its key, so traffic that must go through it stops."""
        return self.name.endswith(STAND_IN)

    @property
    def runs_cpnd(self) -> bool:
        return not (self.is_stand_in or self.wireguard_gateway)

    @property
    def may_be_away(self) -> bool:
        """As a laptop may: no other node calls it, or depends on it."""
        return not (self.endpoint or self.subnets or self.exit)

    @cached_property
    def prefixes(self) -> tuple[Prefix, ...]:
        """All that this node may send from: its addresses, as host prefixes, and its subnets."""
        hosts = (address.partition("/")[0] for address in self.addresses)
        return tuple(ipaddress.ip_network(each) for each in (*hosts, *self.subnets))


class _Link(Table):
    """All that a daemon reads of a link."""

    between: tuple[Name, Name]
    number: Annotated[int, Field(ge=0, le=255)] | None = None
    endpoints: tuple[Endpoint, Endpoint] | None = None
    rate_mbps: Mbps | None = None
    back: WayBack | None = None

    @property
    def key(self) -> LinkKey:
        """The same from both ends, for a link that `Network` has numbered."""
        return frozenset(self.between), self.number or 0


class LinkConfig(Line, _Link):  # in this order, `between` is written first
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
    goal: GoalSetting = DEFAULT_GOAL
    dscp: Annotated[tuple[Dscp, ...], SHORT, SEPARATED] = ()
    protocol: Annotated[tuple[IpProtocol, ...], SHORT, SEPARATED] = ()
    ports: Annotated[tuple[Ports, ...], SHORT, SEPARATED] = ()
    sources: Annotated[tuple[PrefixText, ...], SHORT, SEPARATED] = ()
    destinations: Annotated[tuple[PrefixText, ...], SHORT, SEPARATED] = ()
    max_delay_ms: Annotated[float, Field(gt=0, le=60_000)] | None = None
    max_jitter_ms: Annotated[float, Field(gt=0, le=60_000)] | None = None
    max_loss_percent: Annotated[float, Field(ge=0, le=100)] | None = None
    max_hops: Annotated[int, Field(ge=1, le=MAX_HOPS)] | None = None
    copies: Annotated[int, Field(ge=1, le=2)] = 1
    repair_ms: Annotated[int, Field(ge=0, le=1000)] = 200
    outer_dscp: Dscp = 0
    avoid_nodes: Annotated[tuple[Name, ...], SHORT, ONE_OR_MORE] = ()
    avoid_links: Annotated[tuple[tuple[Name, Name], ...], SHORT] = ()
    path: Annotated[tuple[Name, ...], Field(max_length=MAX_HOPS + 1)] = ()

    @property
    def is_fallback(self) -> bool:
        """A bare `default` takes only unmatched traffic, wherever it stands in the file."""
        return self.name == DEFAULT_CLASS and not any(getattr(self, key) for key in CLASS_TESTS)

    @property
    def empty_tests(self) -> list[str]:
        """The keys that are written as empty lists. No packet passes such a test."""
        return [k for k in CLASS_TESTS if k in self.model_fields_set and not getattr(self, k)]

    @property
    def takes_packets(self) -> bool:
        """Whether any packet can be in this class by its tests."""
        return not (self.is_fallback or self.empty_tests)

    @model_serializer(mode="wrap")
    def _dump(self, handler: SerializerFunctionWrapHandler) -> Any:
        """An empty test and an absent one differ, though both are () here."""
        kept = {k: v for k, v in handler(self).items() if v or k not in CLASS_TESTS}
        return kept | {key: [] for key in self.empty_tests}


def class_id(name: str) -> int:
    """A class's number on the wire. It comes from the name, so that edits do not renumber it."""
    return 0 if name == DEFAULT_CLASS else binascii.crc_hqx(name.encode(), 0xFFFF) or 1
