"""The engines of whole nodes judge packets, in virtual time."""

import itertools
from ipaddress import ip_address, ip_network
from random import Random

import pytest

from cpnd.access import enforcer
from cpnd.access.flows import FlowTable
from cpnd.access.reading import may
from cpnd.engine.events import Refused
from tests.access.packets import (
    ACK,
    FIN,
    GRE,
    ICMP,
    RST,
    SYN,
    TCP,
    UDP,
    company,
    error,
    ip,
    packet,
    rule,
    transport,
)
from tests.protocol.virtual import World

NODES = company().nodes
WEB, DB, OFFICE, ANN, GUEST = ((f"10.77.0.{n}", f"fd77::{n}") for n in range(1, 6))
LAN, INTERNET = ("192.168.1.9", "fd01::9"), ("192.0.2.1", "2001:db8::1")
HOMES = {"web": WEB, "db": DB + INTERNET, "office": OFFICE + LAN, "ann": ANN, "guest": GUEST}
HOME_OF = {address: name for name, addresses in HOMES.items() for address in addresses}
BOTH_VERSIONS = pytest.mark.parametrize("v", [0, 1], ids=["IPv4", "IPv6"])


class Company(World):
    def __init__(self, *rules):
        super().__init__(*NODES)
        self.arrived = []
        for name, machine in self.machines.items():
            machine.on_packet = lambda data, name=name: self.arrived.append((name, data))
        for source, destination in itertools.permutations((WEB, DB, OFFICE, ANN, GUEST), 2):
            self[HOME_OF[source[0]]].send_udp(destination[0])
        self.run(2)
        self.reload(rules=rules)

    def break_rules(self, name):
        self[name].node.reload(self.network.replace(rules=()), self.now)

    def passes(self, *packets):
        """Whether all of them arrive. It fails if only some do."""
        data = packets[0]
        ends = (data[12:16], data[16:20]) if data[0] >> 4 == 4 else (data[8:24], data[24:40])
        sender, receiver = (HOME_OF[str(ip_address(each))] for each in ends)
        self.arrived.clear()
        for each in packets:
            self[sender].send_packet(each)
        self.run(0.1)
        (verdict,) = {(receiver, each) in self.arrived for each in packets}
        return verdict


WORDS = [
    *("*", "servers", "tag:staff", "Guests", "nobody", *HOMES),
    *("192.168.0.0/16", "192.168.1.9", "10.77.0.0/30", "10.77.0.4/31", "fd77::/126", "fd01::/48"),
    *("0.0.0.0/0", "::/0"),
]
PORTS = 0, 22, 79, 80, 90, 91, 65535


def random_rule(random):
    made = rule(*(random.sample(WORDS, random.randint(1, 3)) for _ in range(2)))
    if random.random() < 0.5:
        made["ports"] = random.sample(["0-22", "22", "80-90", "85-91", "91-65535"], 2)
    if random.random() < 0.5:
        made["protocol"] = random.sample([TCP, UDP] if "ports" in made else [TCP, ICMP, GRE], 2)
    return made


def is_allowed(rules, source, destination, protocol, port):
    """The manual's sentences, with none of the product's code."""

    def covers(word, address):
        if word[0].isdigit() or "::" in word:
            is_void = address == destination and word.endswith("/0")
            return not is_void and ip_address(address) in ip_network(word)
        own = [n for n in NODES if any(each.startswith(f"{address}/") for each in n.addresses)]
        tag = word.lower().removeprefix("tag:")
        return word == "*" or any(word == n.name or tag in n.tags for n in own)

    def has_port(text):
        limits = [int(each) for each in text.split("-")]
        return protocol in (TCP, UDP) and limits[0] <= port <= limits[-1]

    return (source in ANN and destination in INTERNET) or any(
        any(covers(word, source) for word in each["from"])
        and any(covers(word, destination) for word in each["to"])
        and protocol in each.get("protocol", [protocol])
        and ("ports" not in each or any(map(has_port, each["ports"])))
        for each in rules
    )


@pytest.mark.parametrize("seed", range(2))
def test_the_engines_verdicts_are_those_of_a_plain_reading(seed):
    random, world, verdicts = Random(seed), Company(), []
    places = WEB, DB, OFFICE, ANN, GUEST, LAN
    pairs = [*itertools.permutations(places, 2), (ANN, INTERNET), (ANN, INTERNET)]
    pairs = [(a, b) for a, b in pairs if HOME_OF[a[0]] != HOME_OF[b[0]]]
    for turn in range(15):
        rules = [random_rule(random) for _ in range(random.choice([1, 3, 6, 70]))]
        world.reload(rules=())  # which forgets the flows, as GRE has no ports to tell them apart
        world.reload(rules=rules)
        world.break_rules(rogue := random.choice(list(HOMES)))
        for ends in {frozenset(each): each for each in random.sample(pairs, 20)}.values():
            for v, protocol in itertools.product((0, 1), random.sample([TCP, UDP, ICMP, GRE], 2)):
                source, destination, port = ends[0][v], ends[1][v], random.choice(PORTS)
                flow = source, destination, protocol, 1000 + turn, port
                expected = is_allowed(rules, source, destination, protocol, port)
                assert world.passes(packet(*flow)) == expected, (rules, flow, rogue)
                assert not expected or world.passes(packet(*flow, is_answer=True))
                asked = protocol, port if protocol in (TCP, UDP) else None
                if not may(world.network, source, destination, *asked)["allowed"]:
                    assert not expected
                else:  # with no port, it answers for any
                    assert expected or asked[1] is None
                verdicts.append(expected)
    assert 0.2 < sum(verdicts) / len(verdicts) < 0.8


@BOTH_VERSIONS
@pytest.mark.parametrize("protocol", [TCP, UDP, ICMP])
def test_only_true_answers_come_back(v, protocol):
    world = Company(rule("guest", "web"))
    world.break_rules("web")
    flow = GUEST[v], WEB[v], protocol, 5000, 443
    assert not world.passes(packet(*flow, is_answer=True))
    assert world.passes(packet(*flow)) and world.passes(packet(*flow, is_answer=True))
    assert not world.passes(packet(GUEST[v], WEB[v], protocol, 5001, 443, is_answer=True))
    if protocol != UDP:  # a SYN, or an echo request, on the flow's own ports
        ports = (443, 5000) if protocol == TCP else (5000, 0)
        assert not world.passes(packet(WEB[v], GUEST[v], protocol, *ports))


@BOTH_VERSIONS
def test_an_error_passes_only_about_an_open_flow_and_from_its_far_node(v):
    world = Company(rule("ann", ["192.168.1.0/24", "fd01::/64"], protocol="udp"))
    for name in "office", "guest":
        world.break_rules(name)
    sent = ip(ANN[v], LAN[v], UDP, transport(UDP, 5000, 53) + bytes(1000))
    assert not world.passes(error(OFFICE[v], ANN[v], sent))
    assert world.passes(sent) and world.passes(error(OFFICE[v], ANN[v], sent))
    assert not world.passes(error(GUEST[v], ANN[v], sent))
    answer = packet(ANN[v], LAN[v], UDP, 5000, 53, is_answer=True)
    assert world.passes(error(ANN[v], LAN[v], answer))


@BOTH_VERSIONS
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
@pytest.mark.parametrize("is_rogue", [False, True])
def test_fragments_share_their_datagrams_fate(v, order, is_rogue):
    world = Company(rule("guest", "web", ports=443))
    if is_rogue:
        world.break_rules("guest")

    def fragments(number, protocol, port, first_bytes=24):
        body, cuts = transport(protocol, 5000, port).ljust(64, b"x"), (0, first_bytes, 48, 64)
        spans = (cuts[i : i + 2] for i in order)
        return [ip(GUEST[v], WEB[v], protocol, body[a:b], (number, a, b < 64)) for a, b in spans]

    assert world.passes(*fragments(1, UDP, 443)) and world.passes(*fragments(2, TCP, 443))
    assert not world.passes(*fragments(3, UDP, 22))
    assert not world.passes(*fragments(4, TCP, 443, first_bytes=8))


def segment(source, destination, flags, port=5000):
    ports = (443, port) if source in WEB else (port, 443)
    return ip(source, destination, TCP, transport(TCP, *ports, flags))


def test_a_flow_lasts_by_its_state():
    world = Company(rule("guest", "web"))
    world.break_rules("web")
    endings = {1: [], 2: [(GUEST, WEB, FIN)], 3: [(GUEST, WEB, FIN), (WEB, GUEST, FIN)]}
    endings[4] = [(WEB, GUEST, RST)]
    for port, ending in endings.items():
        for source, destination, flags in (GUEST, WEB, SYN), (WEB, GUEST, SYN | ACK), *ending:
            assert world.passes(segment(source[0], destination[0], flags, port))
    assert world.passes(packet(GUEST[0], WEB[0], UDP, 5, 53))
    world.run(301)
    world["guest"].send_udp(WEB[0])  # the route has gone to rest
    world.run(1)
    alive = [world.passes(segment(WEB[0], GUEST[0], ACK, port)) for port in endings]
    assert alive == [True, True, False, False]
    assert not world.passes(packet(GUEST[0], WEB[0], UDP, 5, 53, is_answer=True))


@pytest.mark.parametrize("protocol", [TCP, UDP, ICMP])
def test_a_flow_outlasts_other_changes_and_ends_with_its_rule(protocol):
    world = Company(rule("guests", "web"))
    flow = GUEST[0], WEB[0], protocol, 5000, 443
    assert world.passes(packet(*flow))
    world.reload(rules=[rule("ann", "db"), rule("guest", "servers")])
    assert world.passes(packet(*flow, is_answer=True))
    world.reload(rules=[rule("ann", "db")])
    assert not world.passes(packet(*flow, is_answer=True)) and not world.passes(packet(*flow))


def test_a_gateway_that_never_saw_a_connection_carries_it_but_lets_none_begin():
    world = Company(rule("192.168.1.0/24", "web", ports=443))
    assert world.passes(segment(WEB[0], LAN[0], ACK))
    world.break_rules("web")
    assert not world.passes(segment(WEB[0], LAN[0], SYN))
    assert not world.passes(ip(WEB[0], LAN[0], TCP, transport(TCP, 444, 22, ACK)))


def test_no_member_pushes_out_anothers_flows(monkeypatch):
    monkeypatch.setattr(enforcer, "FlowTable", lambda: FlowTable(100))
    world = Company(rule("*", "web"))
    kept = [(ANN[0], WEB[0], UDP, port, 53) for port in range(10)]
    assert all(world.passes(packet(*flow)) for flow in kept)
    for address in GUEST[0], GUEST[1], DB[0], LAN[0], OFFICE[1]:
        assert world.passes(*(packet(address, WEB[":" in address], UDP, n, 53) for n in range(200)))
    assert all(world.passes(packet(*flow, is_answer=True)) for flow in kept)
    assert world.passes(packet(GUEST[1], WEB[1], UDP, 199, 53, is_answer=True))
    assert world["web"].ask("counters")["counters"]["flows_evicted"] > 900


def test_a_flood_of_refusals_is_counted_whole_and_reported_in_part():
    world = Company(rule("ann", "web"))
    world.break_rules("guest")
    node, handled = world["web"].node, []
    report, node._handlers[Refused] = node._handlers[Refused], handled.append
    for _ in range(10):
        assert not world.passes(*(packet(GUEST[0], WEB[0], UDP, 1, n) for n in range(300)))
    assert world["web"].ask("counters")["drops"]["access_denied"] == 3000 > len(handled) > 1000
    for event in handled:
        report(event)
    assert len(world["web"].ask("refusals")["refusals"]) == enforcer.MAX_REFUSALS


@BOTH_VERSIONS
def test_a_damaged_packet_never_crashes_a_filter(v):
    world, random = Company(rule("guest", "web", ports=443)), Random(v)
    world.break_rules("guest")
    opening = packet(GUEST[v], WEB[v], TCP, 1, 443)
    assert world.passes(opening)
    samples = [opening, error(GUEST[v], WEB[v], packet(GUEST[v], WEB[v], TCP, 1, 443, True))]
    for _ in range(1500):
        body = bytearray(random.choice(samples)[20 + 20 * v :])
        body[random.randrange(len(body))] = random.choice([0, 3, 0x45, 0x4F, 0x60, 44, 255])
        protocol = random.choice([TCP, UDP, ICMP, ICMP, 44, 60])
        world["guest"].send_packet(ip(GUEST[v], WEB[v], protocol, body[: random.randint(0, 60)]))
        world.run(0.001)
    assert world.passes(opening)
