"""Members of a network send damaged frames and handshakes that pass authentication."""

import json
from collections import Counter
from contextlib import suppress

import msgspec
import pytest

from cpnd.engine import wire
from cpnd.engine.interface import Scope
from cpnd.files import InputError
from cpnd.routing.ga import GeneticSearch
from cpnd.routing.registry import BUILT_IN
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.fuzz.mutation import mutate, mutate_value
from tests.simulated import DIAMOND, flow, intercept

TOPICS = ("status", "links", "routes", "counters")
ALGORITHM_TOPICS = ("state", "mailboxes", "rnn", "ga", "explain", "areas")
MAC_BYTES = 16
MAX_CROSSINGS = 200_000  # more would be a storm


def damage_body(random, body):
    start = wire.COUNTS.size if body[0] == wire.COUNTED_ROUTING else 1
    if body[0] not in (wire.DUMB, wire.FRAGMENT) and random.random() < 0.85:
        with suppress(msgspec.DecodeError):
            value = mutate_value(random, msgspec.msgpack.decode(body[start:]))
            return body[:start] + msgspec.msgpack.encode(value)
    return mutate(random, body) or body


def corrupt(host, random, chance):
    """Change what the host sends, just before it is sealed or signed."""
    keyring = host.node._keyring
    initiate, receive = keyring.initiate, keyring.receive

    def damage_frame(hop, body, payload):
        return damage_body(random, body)[:60_000] if random.random() < chance else body

    def damage_handshake(channel, message):
        if not message or random.random() > 2 * chance:
            return message
        node, message = channel.peer & 0xFFFF, mutate(random, message[:-MAC_BYTES])
        return message + keyring._mac(Scope(channel.scope), node, node, message)

    def answer_damaged(scope, message):
        outcome = receive(scope, message)
        return outcome and outcome._replace(response=damage_handshake(*outcome))

    intercept(host, damage_frame)
    keyring.receive = answer_damaged
    keyring.initiate = lambda channel: damage_handshake(channel, initiate(channel))


def start(routing, random):
    links = [*DIAMOND, ("b", "c", 2), ("d", "e", 3), ("a", "b", 7)]
    classes = [{"name": "voice", "goal": "jitter", "dscp": [46], "copies": random.choice((1, 2))}]
    plain = sketch(links, routing=routing, **{"class": classes})
    nodes = [node.model_copy(update={"area": 1 + (node.name > "b")}) for node in plain.nodes]
    simulation = Simulation(plain.replace(nodes=nodes), random.randrange(1 << 30))
    flow(simulation, "a", "e", pps=30)
    flow(simulation, "e", "b", pps=30, **{"class": "voice"})
    return simulation


@pytest.mark.parametrize("routing", BUILT_IN)
def test_no_frame_breaks_a_node(seeded_runs, routing):
    drops = Counter()
    for random in seeded_runs(1):
        simulation, chance = start(routing, random), random.choice((0.05, 0.15, 0.3))
        for host in simulation.hosts.values():
            corrupt(host, random, chance)
        for state in "up", "down", "up":
            simulation.set_link("b", "d", state=state)
            simulation.nodes["a"].trace("e", None, json.dumps, simulation._clock.now)
            simulation.run(2)
            simulation.stop_node(name := random.choice("bcd"), goodbye=random.random() < 0.5)
            simulation.start_node(name)
            corrupt(simulation.hosts[name], random, chance)
        assert simulation.crossings < MAX_CROSSINGS
        for name in simulation.nodes:
            for topic in TOPICS:
                json.dumps(simulation.query(name, topic), allow_nan=False)
            for topic in ALGORITHM_TOPICS:
                with suppress(InputError):
                    json.dumps(simulation.query(name, topic, destination="e"), allow_nan=False)
            drops.update(simulation.query(name, "counters")["drops"])
    assert drops["malformed_message"]


@pytest.mark.parametrize("routing", ["cpn", "cpn-classic"])
def test_no_query_breaks_a_node(seeded_runs, routing):
    for random in seeded_runs(1):
        simulation, search, refused = start(routing, random), GeneticSearch(random), 0
        node = simulation.nodes["a"]
        simulation.hosts["a"].stop_ga()
        for _ in range(30):
            simulation.run(0.1)
            now = simulation._clock.now
            request = json.loads(json.dumps(search.request(now)))
            search.absorb(node.query("ga-exchange", request, now), now)
            selection = {"destination": "e", "class": "voice"}
            queries = [(topic, selection) for topic in (*TOPICS, *ALGORITHM_TOPICS)]
            for topic, arguments in queries + [("ga-exchange", request)] * 10:
                damaged = msgspec.json.decode(msgspec.json.encode(mutate_value(random, arguments)))
                try:
                    answer = node.query(topic, damaged if isinstance(damaged, dict) else {}, now)
                    json.dumps(answer, allow_nan=False)
                except InputError:
                    refused += 1
        assert refused
