"""What the controller and an agent say to each other: a line of JSON each, in this order.

    controller     agent
                   Hello
    Plan           Opened
    Connect        Ready
    Play           RoutesSeen..., Ended
    Collect        FlowSeen..., Totals

Throughout, `Ping` draws `Pong`, and the agent may end with `Failure`. A time is one of the agent's
monotonic clock, unless its comment says otherwise.
"""

from typing import Any

import msgspec

PING_INTERVAL_S = 0.25
SILENCE_S = 15  # after this, either side takes the other for lost


class Message(msgspec.Struct, tag=True):
    def line(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


class Hello(Message):
    version: str


class Plan(Message):
    node: str
    private_key: str
    network: dict[str, Any]
    scenario: dict[str, Any]
    traces: dict[str, str]  # the text, by the controller's path
    first_port: int
    addresses: dict[str, tuple[str, str]]  # by neighbour: ours and its, either perhaps a name
    engine: str
    ipv6: bool
    realtime: bool


class Opened(Message):
    link_ports: list[tuple[str, int, int]]  # the neighbour, the link's number, and our port
    clock_port: int


class Connect(Message):
    link_ports: list[tuple[str, int, int]]  # with the neighbours' ports
    clock_ports: dict[str, int]
    token: bytes


class Ready(Message):
    engine: str


class Play(Message):
    origins: dict[str, float]  # time 0, on each host's own clock


class RoutesSeen(Message):
    at: float  # of the run
    routes: list[tuple[str, str, list[str]]]  # destination, class, path


class Ended(Message):
    pass


class Collect(Message):
    pass


class FlowSeen(Message):
    number: int
    part: dict[str, Any]


class Totals(Message):
    data_bytes: int
    control_bytes: int
    carried_bytes: list[tuple[str, str, int, int]]
    late_s: float
    dropped: int


class Ping(Message):
    sent_at: float  # on the controller's clock
    ahead_s: dict[str, float]  # of the agent's clock, over that of each source of its flows


class Pong(Message):
    ping_sent_at: float  # on the controller's clock
    at: float
    beacons: list[tuple[str, float, float]]  # who sent one, when by its clock, and when it came
    in_flight: int  # the UDP packets that it has sent, less those that it has received


class Failure(Message):
    cause: str
    is_bad_input: bool


TO_AGENT = msgspec.json.Decoder(Plan | Connect | Play | Collect | Ping)
FROM_AGENT = msgspec.json.Decoder(
    Hello | Opened | Ready | RoutesSeen | Ended | FlowSeen | Totals | Pong | Failure
)
