"""Which nodes answer, what they say of themselves, and when each was last seen from here."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from ipaddress import ip_network
from typing import NamedTuple

import msgspec

from cpnd import __version__
from cpnd.common.background import in_thread
from cpnd.config import Network, NodeConfig
from cpnd.daemon.client import Json
from cpnd.daemon.service import Service
from cpnd.files import InputError, read_text
from cpnd.host.netlink import Netlink
from cpnd.membership.changes.review import FIRST_RELEASE
from cpnd.membership.protocol.member import Member
from cpnd.membership.protocol.messages import MAX_FAULT_BYTES, MAX_NETWORKS, Present, Report
from cpnd.membership.protocol.rollcall import Row
from cpnd.membership.state import State

ROLL_CALLS = 6
ROLL_CALL_S = 0.35
SAVE_EVERY_S = 600.0


class Roll(NamedTuple):
    """By id, the nodes that answered."""

    rows: dict[int, Row]
    reports: dict[int, Report]


class _Seen(msgspec.Struct, array_like=True):
    time: float = 0.0
    release: str = ""


class Presence:
    def __init__(
        self,
        state: State,
        service: Service,
        entered: Callable[[], AbstractContextManager[Member]],
        faults: Callable[[], list[str]],
    ) -> None:
        self._state, self._service, self._entered, self._faults = state, service, entered, faults
        self._seen: dict[str, _Seen] = {}  # by public key
        with contextlib.suppress(InputError, ValueError):
            self._seen = msgspec.json.decode(read_text(state.seen_file), type=dict[str, _Seen])
        with entered() as member:
            member.roll.own_report = self._own_report

    def _own_report(self) -> Report:
        service, networks = self._service, list[str]()
        with contextlib.suppress(OSError), contextlib.closing(Netlink()) as netlink:
            for each in (each.address for each in netlink.addresses()):
                is_local = each.ip.is_loopback or each.ip.is_link_local
                if not is_local and str(each) not in service.own.addresses:
                    networks.append(str(each.network))
        faults = [*self._faults(), *filter(None, [service.reload_error])]
        fault = "; ".join(faults).encode()[:MAX_FAULT_BYTES].decode(errors="ignore")
        shown = [*dict.fromkeys(networks)][:MAX_NETWORKS]
        return Report(service.own.id or 0, __version__, fault, shown)

    async def roll_call(self, until_version: int = 0, calls: int = ROLL_CALLS) -> Roll:
        """It ends early once all run at least this version."""
        roll, all_here = Roll({}, {}), asyncio.Event()
        nodes = {node.id: node for node in self._service.network.nodes if node.runs_cpnd}
        awaited = set(nodes)

        def on_answer(answer: Present) -> None:
            roll.rows.update((row[0], row) for row in answer.rows if row[0] in nodes)
            roll.reports.update((r.node, r) for r in answer.reports if _is_sound(r))
            awaited.difference_update(row[0] for row in answer.rows if row[1] >= until_version)
            if not awaited:
                all_here.set()

        for _ in range(calls):
            with self._entered() as member:
                member.roll.call(on_answer)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(all_here.wait(), ROLL_CALL_S)
                break
        for node_id in roll.rows:
            report = roll.reports.get(node_id)
            self.note(nodes[node_id].public_key, report.release if report else "")
        return Roll(dict(roll.rows), dict(roll.reports))

    def note(self, key: str | None, release: str) -> None:
        """A relay of the first release drops reports, so the lack of one unsays no other."""
        seen = self._seen.setdefault(key or "", _Seen())
        seen.time, seen.release = time.time(), release or seen.release or FIRST_RELEASE

    def look(self) -> None:
        """Bring `last_seen` up to date with the links."""
        with self._entered() as member:
            now, links = member.port.now, member.port.links.values()
            heard = member.lost_at | {link.peer: now for link in links if link.up}
            member.lost_at.clear()
        for node in self._service.network.nodes:
            if node.id in heard:
                seen = self._seen.setdefault(node.public_key or "", _Seen())
                seen.time = max(seen.time, time.time() - (now - heard[node.id]))

    def last_seen(self, node: NodeConfig) -> float | None:
        return round(self._seen.get(node.public_key or "", _Seen()).time, 3) or None

    def release(self, node: NodeConfig) -> str | None:
        return self._seen.get(node.public_key or "", _Seen()).release or None

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(SAVE_EVERY_S)
            await in_thread(partial(self._save, self._encode()))

    def close(self) -> None:
        self._save(self._encode())

    def _encode(self) -> bytes:
        self.look()
        keys = {node.public_key for node in self._service.network.nodes}
        self._seen = {key: seen for key, seen in self._seen.items() if key in keys}
        return msgspec.json.encode(self._seen)

    def _save(self, data: bytes) -> None:
        with contextlib.suppress(InputError):
            self._state.write(self._state.seen_file, data)


def mark_absent(links: list[Json], network: Network, presence: Presence | None) -> None:
    """Add to rows of links whether each peer is merely away, and when it was last seen."""
    reached, now = {row["peer"] for row in links if row["up"]}, time.time()
    for row in links:
        node, heard_s_ago = network.node(row["peer"]), row["heard_s_ago"]
        heard = (
            None
            if heard_s_ago is None or not row["received_bytes"]
            else round(now - heard_s_ago, 3)
        )
        row["away"] = node.may_be_away and row["peer"] not in reached
        row["last_seen"] = heard or (presence.last_seen(node) if presence else None)


def _is_sound(report: Report) -> bool:
    try:
        return all(map(ip_network, report.networks))
    except ValueError:
        return False
