"""What an administrator must hear before a change is signed. Each check is a function in CHECKS."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from ipaddress import ip_interface, ip_network
from typing import NamedTuple

from cpnd.config import Network, NodeConfig, Prefix
from cpnd.files import some
from cpnd.membership.changes.difference import TOP, Change
from cpnd.membership.changes.exposure import exposures, survivors

FIRST_RELEASE = "0.1.0"  # whose nodes do not tell theirs
MAX_NEW_SUBNETS = 64  # that are compared with all else

# A node refuses a file with any key that it does not know. These are the first release's.
_OLD_KEYS = {
    TOP: "format routing cipher mtu mesh direct_links link_layer keepalive_s parameters",
    "node": "id name public_key addresses endpoint subnets exit use_exit uplinks backup_uplinks "
    "direct_links area latitude longitude nat lan",
    "link": "between number endpoints back rate_mbps delay_ms jitter_ms loss_percent queue_ms "
    "capacity_mbps loss_burst_ms dropout_ms dropout_every_s stall_ms stall_every_s wander_ms "
    "wander_every_s capacity_trace delay_trace loss_trace trace_step_ms",
    "class": "name goal dscp protocol ports sources destinations max_delay_ms max_jitter_ms "
    "max_loss_percent max_hops copies repair_ms outer_dscp avoid_nodes avoid_links path",
}


class Proposal(NamedTuple):
    old: Network
    new: Network
    changes: list[Change]
    own_key: str | None
    intended: Collection[str | None]  # the keys that the command is asked to remove
    removed: Collection[str]  # the keys that were ever removed
    present: Collection[int]  # the ids of the nodes that answer now
    releases: Mapping[int, str | None]  # by id; None for a node that was never heard from
    attached: Mapping[int, list[str]]  # by id, the networks that a node is attached to

    def survivors(self) -> Iterator[tuple[NodeConfig, NodeConfig]]:
        return survivors(self.old, self.new)


class Finding(NamedTuple):
    text: str
    is_hazard: bool = False  # it cuts a node off or exposes traffic, and so needs --yes


def review(proposal: Proposal) -> list[Finding]:
    return [finding for check in CHECKS for finding in check(proposal)]


def _cut_off(proposal: Proposal) -> Iterator[Finding]:
    old, new, own_key = proposal.old, proposal.new, proposal.own_key
    keys = {node.public_key for node in new.nodes}
    stranded = _reachable(old, own_key) - _reachable(new, own_key)
    for node in old.nodes:
        if node.is_stand_in or node.public_key in proposal.intended:
            continue
        if node.public_key not in keys:
            cause = "its key changes" if new.find(node.name) else "the file leaves it out"
        elif node.public_key in stranded:
            cause = "no chain of links with endpoints leads to it"
        else:
            continue
        yield Finding(f"{node.name} is cut off: {cause}", True)
    if {node.endpoint for node in old.nodes} & {node.endpoint for node in new.nodes} <= {None}:
        absent = [n for n, _ in proposal.survivors() if n.id not in proposal.present]
        callers = [n.name for n in absent if n.runs_cpnd and not n.endpoint]
        if callers and any(node.endpoint for node in old.nodes):
            cause = "away now, and every endpoint that it knows changes"
            yield Finding(f"{some(callers)} may be cut off: {cause}", True)


def _reachable(network: Network, start_key: str | None) -> set[str | None]:
    start = next(node for node in network.nodes if node.public_key == start_key)
    if network.is_mesh and any(node.endpoint for node in network.nodes):
        return {node.public_key for node in network.nodes}
    reached, waiting = {start_key}, [start]
    while waiting:
        for link in network.links_of(waiting.pop().name):
            ends = [network.node(name) for name in link.between]
            if link.endpoints or any(end.endpoint for end in ends):
                waiting += [end for end in ends if end.public_key not in reached]
                reached.update(end.public_key for end in ends)
    return reached


def _readmitted(proposal: Proposal) -> Iterator[Finding]:
    barred = set(proposal.removed) - {node.public_key for node in proposal.old.nodes}
    for node in proposal.new.nodes:
        if node.public_key in barred:
            yield Finding(f"{node.name} was removed, and this lets it back in", True)


def _exposed(proposal: Proposal) -> Iterator[Finding]:
    return (Finding(text, True) for text in exposures(proposal.old, proposal.new))


def _stopped(proposal: Proposal) -> Iterator[Finding]:
    """Traffic that will have no way left."""
    old, new = proposal.old, proposal.new

    def has_exit(network: Network, node: NodeConfig) -> bool:
        return any(not network.node(name).is_stand_in for name in node.use_exit)

    for before, after in proposal.survivors():
        if before.prefixes and not after.prefixes:
            yield Finding(f"{after.name} is cut off: it has no address left", True)
        if after.use_exit and has_exit(old, before) and not has_exit(new, after):
            fate = "falls back to its own line" if after.exit_fallback else "the Internet"
            remedy = f"`cpnctl set {after.name} use_exit=NAME` gives it another"
            yield Finding(f"{after.name} loses its only exit, and {fate}; {remedy}", True)
    if _has_hub(old) and not _has_hub(new) and new.is_mesh:
        callers = [node.name for node in new.nodes if node.runs_cpnd and not node.endpoint]
        if len(callers) > 1 and any(node.endpoint for node in new.nodes):
            cause = "no node with an endpoint relays"
            yield Finding(f"{some(callers)} may be cut off from each other: {cause}", True)
    for each in new.classes:
        if any(new.node(name).is_stand_in and not old.find(name) for name in each.path):
            cause = "its traffic stops until the file gives it another"
            yield Finding(f"class {each.name} loses a node of its fixed path; {cause}", True)


def _has_hub(network: Network) -> bool:
    return any(node.endpoint and node.relay is not False for node in network.nodes)


def _overlaps(proposal: Proposal) -> Iterator[Finding]:
    old, new = ({p: n.name for n in each.nodes for p in n.subnets} for each in proposal[:2])
    added = [ip_network(p) for p in new if p not in old and not p.endswith("/0")][:MAX_NEW_SUBNETS]
    others = [*_other_prefixes(proposal)] if added else []
    for subnet in added:
        gateways = {node.name for node in proposal.new.nodes if str(subnet) in node.subnets}
        clashes = [
            f"{prefix} ({what})"
            for prefix, name, what in others
            if name not in gateways and prefix.version == subnet.version and prefix.overlaps(subnet)
        ]
        if clashes:
            yield Finding(f"{new[str(subnet)]}'s subnet {subnet} overlaps {some(clashes)}")


def _other_prefixes(proposal: Proposal) -> Iterator[tuple[Prefix, str, str]]:
    """Each with the node that it belongs to, and what it is."""
    nodes = proposal.new.nodes
    for prefix in dict.fromkeys(ip_interface(a).network for n in nodes for a in n.addresses):
        yield prefix, "", "the overlay's own"
    for node in nodes:
        for text in (each for each in node.subnets if not each.endswith("/0")):
            yield ip_network(text), node.name, f"a subnet of {node.name}"
        for text in proposal.attached.get(node.id or 0, ()):
            yield ip_network(text), node.name, f"a network that {node.name} is attached to"


def _devices(proposal: Proposal) -> Iterator[Finding]:
    """A device's file is not updated with the network's."""

    def printed(network: Network, node: NodeConfig) -> object:
        gateway = network.gateway_of(node)
        return gateway.public_key, gateway.endpoint, node.addresses, bool(node.use_exit)

    devices = ((a, b) for a, b in proposal.survivors() if b.wireguard_gateway)
    if names := [
        b.name for a, b in devices if printed(proposal.old, a) != printed(proposal.new, b)
    ]:
        remedy = "`cpnctl invite NAME --wireguard --replace` prints one"
        yield Finding(f"{some(names)} will need a new WireGuard file; {remedy}")


def uses_new_keys(kind: str, keys: Iterable[str]) -> bool:
    """Whether release 0.1.0 refuses a file that has such a table."""
    return not set(keys) <= set(_OLD_KEYS.get(kind, "").split())


def _outdated_nodes(proposal: Proposal) -> Iterator[Finding]:
    written = ((c.kind, set(c.keys) & set(c.new)) for c in proposal.changes if c.new is not None)
    if not any(uses_new_keys(*each) for each in written):
        return
    releases = {
        after.name: proposal.releases.get(before.id or 0)
        for before, after in proposal.survivors()
        if after.runs_cpnd
    }
    if names := [name for name, release in releases.items() if release == FIRST_RELEASE]:
        cause = "too old to read this file: there, no rule or removal in it or after it applies"
        yield Finding(
            f"{some(names)} must be upgraded from {FIRST_RELEASE}, which is {cause}", True
        )
    if names := [name for name, release in releases.items() if release is None]:
        yield Finding(
            f"{some(names)} has not told its release; {FIRST_RELEASE} cannot read this file"
        )


CHECKS: list[Callable[[Proposal], Iterator[Finding]]] = [
    _cut_off,
    _readmitted,
    _exposed,
    _stopped,
    _overlaps,
    _devices,
    _outdated_nodes,
]
