"""How this host's links leave it: by which device, and through what NAT."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from cpnd.common.logs import link_name
from cpnd.config import split_endpoint
from cpnd.daemon.client import Json
from cpnd.diagnosis import finding
from cpnd.host.dns import literal
from cpnd.host.guard import standing_blocks
from cpnd.host.netlink import Netlink
from cpnd.host.routes import Host
from cpnd.host.rtnetlink import FAMILIES

_NATS = {
    "none": "none: the neighbours see this host's own address",
    "stable port": "it keeps one outside port, which suits direct links",
    "changed port": "it changes the port, maybe at random; a second public node would tell",
    "random ports": "it picks ports at random, so peers behind other NATs stay relayed",
}


def check_nat(state: Json) -> Iterator[Json]:
    for row in state["nat"]:
        if detail := _NATS.get(row["nat"]):
            seen = f"; seen as {', '.join(row['seen_as'])}" if row["seen_as"] else ""
            yield finding(f"NAT {row['uplink'] or ''}".strip(), "ok", detail + seen)
    for row in state["relayed"]:
        again = f"; the next try is in {row['retry_in_s']} s" if row["retry_in_s"] else ""
        detail = f"none, so traffic takes another path: {row['cause']}{again}"
        yield finding(f"direct link {link_name(row)}", "warning", detail)


def check_ways_out(links: Sequence[Json], mark_of: Callable[[Json], int]) -> Iterator[Json]:
    """Links that name no uplink leave as the host's routes say, whatever was meant."""
    hint = "; name the devices in `uplinks`, in place of a [[link]] for each"
    with contextlib.suppress(OSError), contextlib.closing(Netlink()) as netlink:
        names = {device.number: device.name for device in netlink.devices()}
        holders = {each.address.ip: each.device for each in netlink.addresses()}
        providers = {device for version in FAMILIES for device in netlink.default_devices(version)}
        first_by_way: dict[tuple[str, int, int], Json] = {}
        for row in links:
            remote, local = (_host_of(row[key]) for key in ("remote", "local"))
            if row["uplink"] or row["transport"] != "udp" or not remote or len(providers) < 2:
                continue
            source = local if local in holders and local.version == remote.version else None
            device = netlink.way_out(remote, source, mark_of(row))
            if device not in providers:
                continue
            first = first_by_way.setdefault((row["peer"], remote.version, device), row)
            if source and holders[source] in providers - {device}:
                detail = (
                    f"link {link_name(row)} has the address of {names[holders[source]]}, but "
                    f"leaves by {names[device]}, whose provider may drop it"
                )
                yield finding("uplinks", "warning", detail + hint)
            elif first is not row:
                both = f"links {link_name(first)} and {link_name(row)}"
                detail = f"{both} both leave by {names[device]}, and will fail together"
                yield finding("uplinks", "warning", detail + hint)


def _host_of(endpoint: str | None) -> Host | None:
    return literal(split_endpoint(endpoint)[0]) if endpoint and endpoint[0] != "*" else None


def check_block() -> Iterator[Json]:
    with contextlib.suppress(OSError), contextlib.closing(Netlink()) as netlink:
        if standing_blocks(netlink):
            detail = (
                "traffic for members, subnets and any exit is blocked while cpnd is stopped; "
                "start it, or lift the block with `cpnctl down`"
            )
            yield finding("block", "warning", detail)
