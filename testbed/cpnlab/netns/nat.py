"""Puts hosts behind real nftables NATs, which meet at one router that stands for the Internet."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from cpnd.config import Network
from cpnd.files import InputError
from cpnlab.generate import is_hidden
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.rig import Rig

_RULES = """
table ip lab_nat {{
    chain leaving {{
        type nat hook postrouting priority srcnat
        oifname "{outside}" masquerade {flags}
        oifname != "lan" ip saddr 100.64.0.0/16 snat to {address} {flags}
    }}
    chain unsolicited {{
        type filter hook input priority filter
        iifname != "lan" ct state new {verdict}
    }}
}}
"""


class Lan:
    """A bridge behind a row of NATs. `edge` is the outermost, and `address` is its public one.

    The kinds stand from the inside out: "masquerade" is Linux's plain one, "firewall" also drops
    unsolicited input, and "random" picks a new port for each destination. None does hairpinning.
    """

    def __init__(self, rig: Rig, internet: Namespace, kinds: Sequence[str]) -> None:
        self._rig, self._depth, self._hosts = rig, 0, 0
        for kind in reversed(kinds):
            router = rig.namespace(f"{kind} NAT")
            if self._depth:
                outside, address = self.join(router)
            else:
                near, far = rig.connect(router, internet).ends
                router.ip(f"route add default via {far.address}")
                self.edge, self.address = router, near.address
                outside, address = near.device, near.address
            self.router, self._depth, self._hosts = router, self._depth + 1, 0
            router.ip(
                "link add lan type bridge",
                f"address add {self._inside(1)}/24 dev lan",
                "link set lan up",
            )
            router.forward()
            flags = "fully-random" if kind == "random" else ""
            verdict = "drop" if kind == "firewall" else "accept"
            rules = _RULES.format(outside=outside, address=address, flags=flags, verdict=verdict)
            router.run("nft", "-f", "-", stdin=rules)

    def _inside(self, host: int) -> str:
        return f"100.64.{self._depth}.{host}"  # alike on every LAN, as in people's homes

    def join(self, host: Namespace) -> tuple[str, str]:
        """Plug a host in. Returns its device and its address."""
        self._hosts += 1
        near, far = self._rig.connect(host, self.router, addressed=False).ends
        self.router.ip(f"link set {far.device} master lan")
        address = self._inside(1 + self._hosts)
        host.ip(
            f"address add {address}/24 dev {near.device}",
            f"route add default via {self._inside(1)}",
        )
        return near.device, address


class Nats:
    """The LANs of a network file's nodes."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.lans: dict[str, Lan] = {}  # by node

    @cached_property
    def _internet(self) -> Namespace:
        internet = self._rig.namespace("internet")
        internet.forward()
        return internet

    def build(self, network: Network, hosts: Mapping[str, Namespace], is_ipv6: bool) -> None:
        """Plug in the hidden nodes that are new. Raises InputError."""
        hidden = {node.name: node for node in network.nodes if is_hidden(node)}
        if hidden and is_ipv6:
            raise InputError(f"node {next(iter(hidden))!r}: the lab's NATs need an IPv4 underlay")
        for link in network.links:
            if all(network.node(name).name in hidden for name in link.between):
                raise InputError(
                    f"link {' to '.join(link.between)}: two nodes behind NAT cannot call each "
                    "other; remove it, and write mesh = true to let them seek a direct link"
                )
        for node in (node for name, node in hidden.items() if name not in self.lans):
            mates = [n for n in hidden.values() if n.lan == node.lan] if node.lan else [node]
            kinds = next((each.nat for each in mates if each.nat), ("masquerade",))
            shared = next((self.lans[each.name] for each in mates if each.name in self.lans), None)
            self.lans[node.name] = shared or Lan(self._rig, self._internet, kinds)
            self.lans[node.name].join(hosts[node.name])
