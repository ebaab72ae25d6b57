"""What the engine and a switch say to each other. `codec` turns these into OpenFlow and back."""

from dataclasses import dataclass
from typing import NamedTuple

UNTAGGED = 0
MAX_PORT = 0xFFFFFF00  # OFPP_MAX; the numbers above it are reserved
LOCAL_PORT = 0xFFFFFFFE
OWN_COOKIE = 0xC7E0 << 48  # marks the engine's rules; it leaves all others alone
OWN_COOKIE_MASK = 0xFFFF << 48

Match = tuple[tuple[str, int | str], ...]
"""The header fields that make a flow, by their OpenFlow names, sorted."""


class Slot(NamedTuple):
    """What a rule matches. A switch holds one rule for each slot."""

    match: Match
    in_port: int
    tag: int


class Rule(NamedTuple):
    slot: Slot
    out_port: int
    out_tag: int
    cookie: int


class PortState(NamedTuple):
    number: int
    name: str
    mac: bytes
    up: bool
    rate_bps: float  # 0 if unknown


# From the engine.


@dataclass(frozen=True)
class CatchMisses:
    """Install the table-miss rule, which sends whole frames to the controller."""


@dataclass(frozen=True)
class AddRule:
    rule: Rule
    idle_s: int


@dataclass(frozen=True)
class ModifyRule:
    rule: Rule


@dataclass(frozen=True)
class DeleteRule:
    slot: Slot


@dataclass(frozen=True)
class PacketOut:
    frame: bytes
    ports: tuple[int, ...]


@dataclass(frozen=True)
class Barrier:
    pass


@dataclass(frozen=True)
class Echo:
    pass


@dataclass(frozen=True)
class ListPorts:
    pass


@dataclass(frozen=True)
class ListRules:
    pass


@dataclass(frozen=True)
class ReadCounters:
    port: int


Request = (
    CatchMisses
    | AddRule
    | ModifyRule
    | DeleteRule
    | PacketOut
    | Barrier
    | Echo
    | ListPorts
    | ListRules
    | ReadCounters
)

# From a switch.


@dataclass(frozen=True)
class Done:
    """Answers a barrier or an echo."""


@dataclass(frozen=True)
class Refused:
    reason: str


@dataclass(frozen=True)
class Ports:
    ports: tuple[PortState, ...]


@dataclass(frozen=True)
class Rules:
    rules: tuple[Rule, ...]


@dataclass(frozen=True)
class Counters:
    """`offered` includes the packets that the port failed to send."""

    offered: int
    received: int
    sent_bytes: int


@dataclass(frozen=True)
class PacketIn:
    port: int
    frame: bytes


@dataclass(frozen=True)
class PortChanged:
    port: PortState
    deleted: bool = False


@dataclass(frozen=True)
class RuleRemoved:
    slot: Slot | None  # None for the table-miss rule
    idle: bool


Reply = Done | Refused | Ports | Rules | Counters
Report = Reply | PacketIn | PortChanged | RuleRemoved
