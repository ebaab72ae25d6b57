"""Names the causes of trouble, as far as this host can tell them."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from cpnd.common.background import in_thread
from cpnd.config import split_endpoint
from cpnd.daemon.client import Json
from cpnd.daemon.service import Service
from cpnd.diagnosis import REMOVED, finding
from cpnd.diagnosis.gateway import check_forwarding
from cpnd.diagnosis.links import check_links
from cpnd.diagnosis.overlaps import check_overlaps
from cpnd.diagnosis.peers import check_far_nodes, check_shared_keys
from cpnd.diagnosis.probes import check_exit, check_gateways
from cpnd.diagnosis.underlay import check_nat, check_ways_out
from cpnd.host.dns import literal

_TELLING_DROPS = {
    "foreign_source": "came from an address that is not among this node's addresses or subnets",
    "spoofed_source": "came from a member that does not own their source; do all files agree?",
    "no_destination": "were for an address that no node owns",
    "tunnel_loop": "were the tunnel's own, sent while another program had flushed cpnd's rules",
    "send_failed": "could not be sent: a firewall forbade it, or there was no route",
    "overload": "were shed, because the forwarder could not keep up",
}


async def diagnose(
    service: Service, snapshot: Callable[[], Json], trace: Callable[[Json], Awaitable[Json]]
) -> list[Json]:
    network, own, keeper, state = service.network, service.own, service.keeper, snapshot()
    if state["status"].get("is_removed"):
        return [finding("membership", "problem", REMOVED)]
    split = keeper.outcome.split
    assert split is not None

    def mark_of(row: Json) -> int:
        return service.endpoints.sockets.mark_of(int((row["local"] or ":0").rpartition(":")[2]))

    def write_packet(packet: bytes) -> None:
        with service.driver.entered():
            service.engine.write_packet(packet)

    remotes = (split_endpoint(r["remote"])[0] for r in state["links"] if r["up"] and r["remote"])
    peers = dict.fromkeys(filter(None, map(literal, remotes)))
    links, far_nodes, forwarding, exits, subnets = await asyncio.gather(
        check_links(snapshot, mark_of),
        check_far_nodes(network, own, state, trace),
        check_forwarding(keeper.guard, keeper.outcome, write_packet),
        check_exit(own, split, peers, state["status"].get("exit_paused_s", 0)),
        check_gateways(network, split),
    )
    state = snapshot()
    if not links and sum(node.runs_cpnd for node in network.nodes) > 1:
        cause = "this node has none: add a [[link]], or give a node an endpoint"
        links = [finding("links", "problem", cause)]
    return [
        *_daemon(state),
        *check_overlaps(network, split),
        *forwarding,
        *check_shared_keys(state),
        *await in_thread(partial(list, check_ways_out(state["links"], mark_of))),
        *links,
        *far_nodes,
        *exits,
        *subnets,
        *check_nat(state),
        *_drops(state),
    ]


def _daemon(state: Json) -> Iterator[Json]:
    status = state["status"]
    yield finding("daemon", "ok", f"running as {status['name']} on {status['interface']}")
    if status["engine"] == "python":
        yield finding(
            "engine", "warning", "it runs uncompiled, which is for debugging and far slower"
        )
    for problem in status["problems"]:
        yield finding("host", "warning", problem)
    for warning in status.get("warnings", ()):
        yield finding("files", "warning", warning)
    if count := state["counters"]["internal_errors"]:
        yield finding("daemon", "problem", f"{count} internal errors; the log has the details")
    if count := state["counters"]["interface_repairs"]:
        detail = (
            f"another program has changed {status['interface']} or its rules; "
            f"cpnd repaired them {count} times"
        )
        yield finding("host", "warning", detail)


def _drops(state: Json) -> Iterator[Json]:
    for reason, meaning in _TELLING_DROPS.items():
        if count := state["drops"].get(reason):
            yield finding("drops", "warning", f"{count} packets ({reason}) {meaning}")
