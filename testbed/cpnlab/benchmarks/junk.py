"""cpnlab bench junk: a node carries a flow while its port gets datagrams that it must drop.

The junk comes from the address of the node's own neighbour, so no rule by address can stop it.
"""

import itertools
import random
import socket
import time
from collections import Counter
from contextlib import suppress
from typing import Annotated

import typer

from cpnd.config import DEFAULT_PORT
from cpnd.engine import wire
from cpnlab import flags
from cpnlab.netns import End, LabError
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.report.document import Cell, Claim, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.results import Result
from cpnlab.scenario import Flow

EXAMPLE = "sudo cpnlab bench junk --seconds 5"
FLOW_PPS = 200
LOSS_TARGET_PERCENT = 1
MIN_RATE_SHARE = 0.98  # of the rate that was asked for; a slower sender proves nothing
BURST_S = 0.001
SAMPLES = 500
HANDSHAKE_SENDER_BYTES = 7  # these name a real neighbour, so the node must check the rest
ETH_P_ALL = 3
IP_AND_UDP_BYTES = 28


def command(
    rate: Annotated[int, typer.Option(min=1, max=1_000_000, help="Datagrams a second.")] = 20_000,
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="For each kind.")] = 10,
    engine: flags.Engine = flags.EngineName.AUTO,
    as_json: flags.Json = False,
) -> None:
    """Measure a flow through a node whose port gets junk and replays. Needs root."""
    print_document(measure(rate, seconds, engine), as_json)


def measure(rate: int, seconds: float, engine: str) -> Document:
    rows: list[list[Cell]] = []
    claims = []
    with Lab(sketch("a-b b-c"), ga=False, engine=engine, adjustable=False) as lab:
        for kind, datagrams in _kinds(_overhear(lab)).items():
            typer.echo(f"Sending {kind}", err=True)
            flow, sent_pps, cpu_percent, drops = _trial(lab, datagrams, rate, seconds)
            loss = flow["loss_percent"]
            reason = drops.most_common(1)[0][0] if drops else None
            figures = [round(sent_pps), loss, flow["delay_ms"]["p99"], round(cpu_percent)]
            rows.append([kind, *figures, drops.total(), reason])
            if datagrams:
                text = f"Under {rate:,} a second of {kind}, the flow loses under 1%"
                holds = loss < LOSS_TARGET_PERCENT and sent_pps >= MIN_RATE_SHARE * rate
                claims.append(Claim(text, f"{loss:.2f}% at {sent_pps:,.0f} a second", holds))
    columns = ["kind", "per_second", "loss_percent", "p99_ms", "cpu_percent", "dropped", "reason"]
    title = f"{FLOW_PPS} packets/s through a relay on the {lab.engine} engine"
    return Document("Junk", [Table(title, columns, rows)], claims)


def _overhear(lab: Lab) -> list[bytes]:
    """What a sends to b as it restarts, shakes hands and starts a flow."""
    near = lab.link("a", "b").ends[0]
    lab.stop_node("a")
    heard: list[bytes] = []
    with near.namespace.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind((near.device, ETH_P_ALL))
        tap.setblocking(False)
        lab.start_node("a")
        lab.wait_until_up()
        lab.add_flow(Flow(source="a", destination="c", pps=FLOW_PPS, stop=lab.now + 0.5))
        lab.run(0.6)
        with suppress(BlockingIOError):
            while len(heard) < SAMPLES:
                packet, (_, _, direction, *_) = tap.recvfrom(65535)
                if direction == socket.PACKET_OUTGOING and packet[0] == 0x45 and packet[9] == 17:
                    heard.append(packet[IP_AND_UDP_BYTES:])
    return heard


def _kinds(heard: list[bytes]) -> dict[str, list[bytes]]:
    rng = random.Random(1)
    frames = [each for each in heard if each[0] == wire.TRANSPORT]
    handshakes = [each for each in heard if each[0] in (wire.INITIATION, wire.RESPONSE)]
    if not frames or not handshakes:
        raise LabError("no handshake and traffic crossed the link, so there is nothing to replay")

    def forged(originals: list[bytes], kept_bytes: int) -> list[bytes]:
        chosen = rng.choices(originals, k=SAMPLES)
        return [each[:kept_bytes] + rng.randbytes(len(each) - kept_bytes) for each in chosen]

    # A live session and an unseen counter, so that each one costs the node a decryption.
    fresh = [each[:4] + (1 << 30).to_bytes(4) + each[8:] for each in frames]
    return {
        "nothing": [],
        "random bytes": [rng.randbytes(rng.randint(1, 1400)) for _ in range(SAMPLES)],
        "forged frames": forged(fresh, wire.FRAME_HEADER.size),
        "replayed frames": frames,
        "forged handshakes": forged(handshakes, HANDSHAKE_SENDER_BYTES),
        "replayed handshakes": handshakes,
    }


def _trial(
    lab: Lab, datagrams: list[bytes], rate: int, seconds: float
) -> tuple[Result, float, float, Counter[str]]:
    """The flow's summary, the junk's rate, and the relay's CPU share and drops."""
    relay = lab.daemons["b"]
    drops_before, cpu_before = _drops(lab), relay.cpu_s()
    record = lab.add_flow(Flow(source="a", destination="c", pps=FLOW_PPS, stop=lab.now + seconds))
    sent = _send(*lab.link("a", "b").ends, datagrams, rate if datagrams else 0, seconds)
    cpu_percent = 100 * (relay.cpu_s() - cpu_before) / seconds
    lab.run(0.3)
    lab.nodes["b"].check()
    return record.summary(), sent / seconds, cpu_percent, _drops(lab) - drops_before


def _send(near: End, far: End, datagrams: list[bytes], rate: int, seconds: float) -> int:
    sent, start, supply = 0, time.monotonic(), itertools.cycle(datagrams)
    with near.namespace.socket() as sender:
        sender.connect((far.address, DEFAULT_PORT))
        while (elapsed := time.monotonic() - start) < seconds:
            if sent < rate * elapsed:
                with suppress(OSError):
                    sender.send(next(supply))
                    sent += 1
            else:
                time.sleep(BURST_S)
    return sent


def _drops(lab: Lab) -> Counter[str]:
    return Counter(lab.query("b", "counters")["drops"])
