"""The scenario file: a network, its traffic, and what happens to it. See docs/research/lab.md."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from cpnd.config import (
    DEFAULT_CLASS,
    FORMAT,
    Conditions,
    Format,
    LinkConfig,
    Mbps,
    Name,
    Network,
    RoutingName,
    fold_case,
)
from cpnd.files import (
    InputError,
    Place,
    PlaceError,
    Table,
    error_at,
    read_text,
    suggest,
    validation_problems,
)
from cpnd.files.toml import parse_toml
from cpnd.routing.registry import find_algorithm
from cpnlab.flows import MAX_SECONDS, Flow, Seconds
from cpnlab.generate import complete, flow_marking, is_hidden, unmarked_class, with_addresses
from cpnlab.lines.shape import shape_fields
from cpnlab.traffic_matrix import MAX_MATRICES, Traffic, matrix_flows, read_matrices

__all__ = ["MAX_SECONDS", "Event", "Flow", "Scenario", "bind", "load_scenario"]

MAX_FLOWS = 10_000
MAX_EVENTS = 100_000

_Load = Annotated[float, Field(ge=0, le=10_000_000)]


def _settling(value: Any) -> Any:
    if isinstance(value, str) and not re.fullmatch(r"\s*([\d.]+|paper)\s*", value, re.IGNORECASE):
        raise ValueError(f'give seconds, or "paper" (found {value!r:.60})')
    return fold_case(value)


class Event(Conditions):
    """A change to a link or a node. Link figures given for a node apply to all its links."""

    at: Seconds = 0
    link: tuple[Name, Name] | None = None
    number: Annotated[int, Field(ge=0, le=255)] | None = None
    one_way: bool | None = None
    node: Name | None = None
    rate_mbps: Mbps | None = None
    background_mbps: _Load | None = None
    state: Annotated[Literal["up", "down"], BeforeValidator(fold_case)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.link is None) == (self.node is None):
            raise ValueError("an event needs either `link` or `node`")
        if self.number is not None and self.link is None:
            raise PlaceError(["number"], "a number picks one of several links, so it needs `link`")
        if self.one_way and self.link is None:
            raise PlaceError(["one_way"], "the direction is that of `link`, so it needs `link`")
        if self.state is None and not self.link_changes():
            raise ValueError("nothing changes; give state, or a link's figure such as delay_ms")
        return self

    def link_changes(self) -> dict[str, float]:
        """The link figures that this event sets."""
        keys = (*Conditions.model_fields, "rate_mbps", "background_mbps")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}

    def shape_changes(self) -> dict[str, Any]:
        """The fields of `Shape` that this event sets."""
        state = {"up": self.state == "up"} if self.link and self.state else {}
        return shape_fields(self.link_changes()) | state

    def senders(self, link: LinkConfig) -> tuple[str, ...]:
        """The nodes whose direction of this link changes."""
        if not (self.one_way and self.link):
            return link.between
        first = self.link[0]
        exact = tuple(name for name in link.between if name == first)
        return exact or tuple(name for name in link.between if name.casefold() == first.casefold())

    def links_in(self, network: Network) -> list[LinkConfig]:
        """The links that this event names. Raises ValueError if two nodes have none."""
        if self.link is None:
            return network.links_of(self.node or "")
        near, far = (network.node(name).name for name in self.link)
        links = [link for link in network.links_of(near) if set(link.between) == {near, far}]
        if not links:
            neighbours = {name for link in network.links_of(near) for name in link.between} - {near}
            raise ValueError(f"{near!r} has no link to {far!r}{suggest(far, neighbours)}")
        if chosen := [link for link in links if self.number in (None, link.number)]:
            return chosen
        numbers = ", ".join(str(link.number) for link in links)
        raise ValueError(f"the links between {near!r} and {far!r} are numbered {numbers}")

    def describe(self) -> str:
        place = (" → " if self.one_way else " – ").join(self.link) if self.link else self.node
        changes = [f"{key} = {value:g}" for key, value in self.link_changes().items()]
        return f"{place}: {', '.join(([self.state] if self.state else []) + changes)}"


class Scenario(Table):
    """A whole scenario file. To change one, call `replace`, which checks it again."""

    format: Format = FORMAT
    network: str = ""
    seconds: Annotated[float, Field(gt=0, le=MAX_SECONDS)] = 30
    settle_s: Annotated[Seconds | Literal["paper"], BeforeValidator(_settling)] = 0.0
    warmup_s: Seconds = 0
    seed: int = 1
    routing: RoutingName | None = None
    ga: bool = True
    parameters: dict[RoutingName, dict[str, Any]] = Field(default_factory=dict)
    background_mbps: _Load = 0
    flows: tuple[Flow, ...] = Field(alias="flow", default=(), max_length=MAX_FLOWS)
    traffic: tuple[Traffic, ...] = Field(default=(), max_length=MAX_MATRICES)
    events: tuple[Event, ...] = Field(alias="event", default=(), max_length=MAX_EVENTS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (count := sum(flow.connections or 1 for flow in self.flows)) > MAX_FLOWS:
            raise PlaceError(["flow"], f"{count:,} connections are more than {MAX_FLOWS:,}")
        return self

    def played_flows(self) -> list[Flow]:
        """Each stops by the run's end, and those that start with the run start with its warm-up."""
        return [
            flow.model_copy(
                update={
                    "start": flow.start or -self.warmup_s,
                    "stop": min(flow.stop or self.seconds, self.seconds),
                }
            )
            for flow in self.flows
        ]

    def prelude_s(self, network: Network) -> float:
        """From when all links are up until time 0."""
        if self.settle_s == "paper":
            return find_algorithm(network.routing).settle_s + self.warmup_s
        return self.settle_s + self.warmup_s

    def replace(self, **changes: Any) -> "Scenario":
        fields = {name: getattr(self, name) for name in Scenario.model_fields}
        return Scenario.model_validate(fields | changes)


def load_scenario(path: str | Path, **options: Any) -> tuple[Scenario, Network]:
    """Read a scenario and its network, or raise InputError.

    `options` are a command's flags, such as `seed`. Those that are not None override the file.
    """
    from cpnlab.networks import resolve_network

    path = Path(path)
    options = {key: value for key, value in options.items() if value is not None}
    text = read_text(path)
    if re.search(r"^[ \t]*\[\[\s*node\s*\]\]", text, re.IGNORECASE | re.MULTILINE):
        cause = '[[node]] belongs in a network file; a scenario names one, as in network = "a.toml"'
        raise InputError(f"{path}: {cause}")
    scenario = parse_toml(text, path, Scenario)
    try:
        scenario = scenario.replace(**options)
    except ValidationError as error:
        place, cause = validation_problems(error)[0]
        raise InputError(f"--{str(place[0]).removesuffix('_s')}: {cause}") from None
    if not scenario.network.strip():
        raise error_at(path, ["network"], "name a network file, or a built-in network")
    base = Path() if "network" in options else path.parent
    try:
        network = resolve_network(scenario.network.strip(), base)
    except InputError as error:
        raise error if "network" in options else error_at(path, ["network"], str(error)) from None
    try:
        return bind(scenario.replace(traffic=read_matrices(scenario.traffic, path.parent)), network)
    except PlaceError as error:
        raise error_at(path, error.place, str(error)) from None


def bind(scenario: Scenario, network: Network) -> tuple[Scenario, Network]:
    """Give the network the scenario's routing, and the scenario the network's exact names.

    Events come back in order of time. Raises PlaceError.
    """
    parameters = network.parameters | {
        name: network.parameters.get(name, {}) | table
        for name, table in scenario.parameters.items()
    }
    try:
        network = network.replace(
            routing=scenario.routing or network.routing, parameters=parameters
        )
    except ValidationError as error:
        raise PlaceError(*validation_problems(error)[0]) from None
    network = _with_mesh_links(network)
    addressed = with_addresses(network)
    written = [flow for flow in scenario.flows if not (flow.traffic and scenario.traffic)]
    flows = [_bind_flow(("flow", i), flow, addressed) for i, flow in enumerate(written)]
    for i, flow in matrix_flows(scenario.traffic, network, MAX_FLOWS - len(flows)):
        flows.append(_bind_flow(("traffic", i), flow, addressed))
    events = [_bind_event(("event", i), event, network) for i, event in enumerate(scenario.events)]
    return scenario.replace(flows=flows, events=sorted(events, key=lambda e: e.at)), network


def _with_mesh_links(network: Network) -> Network:
    """A file with no link and no endpoint is a full mesh to the lab, so events may name links."""
    if network.links or not network.is_mesh or any(node.endpoint for node in network.nodes):
        return network
    ends = zip(network.nodes, complete(network, 0)[0].nodes, strict=True)
    return network.replace(nodes=[n.model_copy(update={"endpoint": e.endpoint}) for n, e in ends])


def _exact_name(place: Place, network: Network, name: str) -> str:
    try:
        return network.node(name).name
    except ValueError as error:
        raise PlaceError(place, str(error)) from None


def _bind_flow(place: Place, flow: Flow, network: Network) -> Flow:
    source = _exact_name((*place, "from"), network, flow.source)
    destination = _exact_name((*place, "to"), network, flow.destination)
    if source == destination:
        raise PlaceError((*place, "to"), "a flow needs two different nodes")
    if flow.outside:
        _check_bare_link((*place, "outside"), network, source, destination)
    names = [DEFAULT_CLASS, *(each.name for each in network.classes)]
    spellings = {name.casefold(): name for name in names} | {name: name for name in names}
    name = spellings.get(flow.class_name) or spellings.get(flow.class_name.casefold())
    if name is None:
        cause = f"no class is named {flow.class_name!r}{suggest(flow.class_name, names)}"
        raise PlaceError((*place, "class"), cause)
    try:
        if "class_name" not in flow.model_fields_set:
            name = unmarked_class(network, flow)
        update = {"source": source, "destination": destination, "class_name": name}
        flow = flow.model_copy(update=update)
        flow_marking(network, flow)
    except ValueError as error:
        raise PlaceError((*place, "class"), str(error)) from None
    return flow


def _check_bare_link(place: Place, network: Network, source: str, destination: str) -> None:
    if not any(destination in link.between for link in network.links_of(source)):
        raise PlaceError(place, f"this needs a link between {source!r} and {destination!r}")
    if is_hidden(network.node(source)) or is_hidden(network.node(destination)):
        raise PlaceError(place, "a flow outside the tunnel cannot cross NAT")


def _bind_event(place: Place, event: Event, network: Network) -> Event:
    if event.link is None:
        name = _exact_name((*place, "node"), network, event.node or "")
        return event.model_copy(update={"node": name})
    try:
        event.links_in(network)
    except ValueError as error:
        raise PlaceError((*place, "link"), str(error)) from None
    return event.model_copy(update={"link": tuple(network.node(n).name for n in event.link)})
