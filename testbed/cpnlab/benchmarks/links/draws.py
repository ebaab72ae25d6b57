"""A line and a mixed load that nobody chose, drawn from a seed."""

import math
from collections.abc import Iterator
from random import Random
from typing import Any, NamedTuple

from cpnd.config import Network
from cpnlab.benchmarks.links.loads import CALL, GAME, TCP, WARM_UP_S
from cpnlab.scenario import Scenario

MAX_MBPS = 500
SECONDS, ROUND_TRIPS = 12, 20  # a run lasts the sum
FRAME_ALLOWANCE_MS = 150  # beyond the line's delay
STREAM_SHARE = 0.6  # of the line at its slowest; a stream that cannot fit says nothing of a tunnel
FRAMES_PER_S, FRAME_PACKET_BYTES, MAX_FRAME_PACKETS = 30, 1200, 30
MAX_FLOOD_MBPS = 60

Table = dict[str, Any]


class Draw(NamedTuple):
    """Its scenario and network files, as tables. The first line is the fastest."""

    scenario: Table
    network: Table

    def parsed(self) -> tuple[Scenario, Network]:
        return Scenario.model_validate(self.scenario), Network.model_validate(self.network)


class _Dice(Random):
    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def spread(self, least: float, most: float) -> float:
        """Each order of magnitude is as likely as the next."""
        return _short(math.exp(self.uniform(math.log(least), math.log(max(least, most)))))


def _short(value: float) -> float:
    return float(f"{value:.3g}")


def draw(seed: int, max_mbps: float = MAX_MBPS) -> Draw:
    dice = _Dice(f"draw {seed}")
    (count,) = dice.choices((1, 2, 3, 4), (60, 25, 8, 7))
    mbps, delay_ms = dice.spread(1, max_mbps), dice.spread(1, 300)
    shares = (1 / dice.spread(2, 12), 1) if dice.chance(0.4) else (1, 1)
    lines = [_line(dice, mbps, shares, delay_ms)]
    for _ in range(count - 1):
        other_ms = min(300, max(1, _short(delay_ms * dice.spread(0.5, 5))))
        lines.append(_line(dice, mbps / dice.spread(1, 20), shares, other_ms))
    if count > 1 and dice.chance(0.15):
        lines[1] = lines[0] = lines[0] | {"bottleneck": "modem"}
    seconds = round(SECONDS + ROUND_TRIPS * 2 * delay_ms / 1000)
    events = list(_changes(dice, lines, seconds, max_mbps))
    own = [event for event in events if event["number"] == 0]
    slowest_ms = max([delay_ms, *(event.get("delay_ms", 0) for event in own)])
    flows: list[Table] = []
    while all(each.get("outside") for each in flows):
        for ends, way in (("a", "b"), lines[0]), (("b", "a"), lines[0]["back"]):
            rates = [e.get("capacity_mbps", math.inf) for e in own if e["link"] == ends]
            least_mbps = min(way["capacity_mbps"], way.get("policer_mbps", math.inf), *rates)
            load = _load(dice, way["capacity_mbps"], least_mbps, slowest_ms)
            flows += [{"from": ends[0], "to": ends[1]} | each for each in load]
    scenario = {"seconds": seconds, "seed": seed, "ga": False, "flow": flows, "event": events}
    return Draw(scenario, {"node": [{"name": "a"}, {"name": "b"}], "link": lines})


def _line(dice: _Dice, mbps: float, shares: tuple[float, float], delay_ms: float) -> Table:
    out, back = ({"capacity_mbps": max(1, _short(mbps * share))} for share in shares)
    line: Table = {"between": ("a", "b"), "delay_ms": delay_ms, "queue_ms": dice.spread(5, 1000)}
    if dice.chance(0.35):
        line["loss_percent"] = dice.spread(0.05, 5)
        if dice.chance(0.3):
            line["loss_burst_ms"] = dice.spread(2, 50)
    if dice.chance(0.15):
        line["jitter_ms"] = min(dice.spread(0.5, 15), delay_ms / 2)
    if dice.chance(0.1):
        line |= {"wander_ms": dice.spread(3, 50), "wander_every_s": dice.spread(0.2, 3)}
    if dice.chance(0.1):
        line |= {"reorder_percent": dice.spread(0.2, 10), "reorder_ms": dice.spread(1, 30)}
    if dice.chance(0.12):
        line["aggregation_ms"] = dice.spread(2, 20)
    if dice.chance(0.08):
        fault = dice.choice(("stall", "dropout"))
        line |= {f"{fault}_ms": dice.spread(20, 400), f"{fault}_every_s": dice.spread(2, 8)}
    if dice.chance(0.08):
        line["policer_kb"] = dice.spread(10, 500)
        for way in out, back:
            way["policer_mbps"] = way["capacity_mbps"]
            way["capacity_mbps"] = _short(4 * way["capacity_mbps"])
    return line | out | {"back": back}


def _changes(dice: _Dice, lines: list[Table], seconds: float, max_mbps: float) -> Iterator[Table]:
    for number, line in enumerate(lines):
        ways = (("a", "b"), line), (("b", "a"), line["back"])
        event = {"at": round(dice.uniform(WARM_UP_S, seconds - 3), 1), "link": ("a", "b")}
        event["number"] = number
        (kind,) = dice.choices(
            ("", "rate", "rates", "delay", "loss", "down"), (60, 12, 8, 10, 5, 5)
        )
        if kind == "delay":
            yield event | {"delay_ms": min(300, _short(line["delay_ms"] * dice.spread(0.3, 5)))}
        elif kind == "loss":
            yield event | {"loss_percent": dice.spread(0.2, 5)}
        elif kind == "down" and number:
            yield event | {"state": "down"}
        elif kind in ("rate", "rates"):
            for at in [event["at"]] if kind == "rate" else range(2, int(seconds), 2):
                factor = dice.spread(0.2, 3)
                for ends, way in ways:
                    mbps = _short(min(max(1, way["capacity_mbps"] * factor), 4 * max_mbps))
                    yield event | {"at": at, "link": ends, "one_way": True, "capacity_mbps": mbps}
        if dice.chance(0.12):
            ends, way = dice.choice(ways)
            others = _short(way["capacity_mbps"] * dice.uniform(0.1, 0.5))
            yield event | {"at": 0, "link": ends, "one_way": True, "background_mbps": others}


def _load(dice: _Dice, mbps: float, least_mbps: float, delay_ms: float) -> Iterator[Table]:
    """The flows of one direction."""
    if dice.chance(0.65):
        transfer = _transfer(dice, 100)
        if dice.chance(0.15):
            transfer |= {"on_s": dice.spread(0.3, 4), "off_s": dice.spread(0.3, 2)}
        elif dice.chance(0.18):
            transfer |= {
                "transfer_bytes": int(dice.spread(1e4, 3e6)),
                "off_s": dice.spread(0.01, 1),
            }
        yield transfer
    if dice.chance(0.45):
        room = STREAM_SHARE * least_mbps * 125_000 / (FRAMES_PER_S * FRAME_PACKET_BYTES)
        packets = int(dice.spread(2, min(room, MAX_FRAME_PACKETS) + 1))
        video = {
            "pps": FRAMES_PER_S * packets,
            "bytes": FRAME_PACKET_BYTES,
            "frame_packets": packets,
        }
        yield dice.choice((CALL, GAME, video, video)) | {
            "start": round(dice.uniform(0, WARM_UP_S), 1),
            "deadline_ms": round(delay_ms + FRAME_ALLOWANCE_MS, 2),
        }
    if dice.chance(0.05) and mbps <= MAX_FLOOD_MBPS:
        yield {"pps": _short(mbps * dice.uniform(0.8, 2) * 125_000 / 1200), "bytes": 1200}
    if dice.chance(0.1):
        yield _transfer(dice, 4) | {"outside": True}


def _transfer(dice: _Dice, most: int) -> Table:
    connections = 1 if dice.chance(0.35) else round(dice.spread(1, most))
    control = "cubic" if dice.chance(0.7) else "bbr"
    return TCP | {"connections": connections, "congestion_control": control}
