"""Chooses the ids and addresses of new nodes."""

from collections.abc import Collection, Iterator, Sequence
from ipaddress import ip_address, ip_interface, ip_network
from itertools import chain

from cpnd.config import NodeConfig, Prefix
from cpnd.files import InputError

MAX_ID = 65535


class Places:
    """`freed` has the addresses that nodes have given up, the earliest first.

    An address that was never used goes first, and then the one that has been free longest: rules
    and programs elsewhere may still take it for the node that had it.
    """

    def __init__(
        self, nodes: Collection[NodeConfig], model: NodeConfig, last_id: int, freed: Sequence[str]
    ) -> None:
        self._ids = {node.id or 0 for node in nodes}
        self.last_id = max(last_id, *self._ids)
        self._taken = {ip_interface(each).ip for node in nodes for each in node.addresses}
        self._subnets = {ip_network(each) for node in nodes for each in node.subnets}
        self._prefixes, self._freed = _prefixes(model), dict.fromkeys(map(ip_address, freed))

    def take(self) -> tuple[int, tuple[str, ...]]:
        """An id, and an address in each prefix of the model. Raises InputError."""
        node_id = next((i for i in _from(self.last_id + 1, MAX_ID) if i not in self._ids), 0)
        if not node_id:
            raise InputError(f"a network holds at most {MAX_ID} nodes")
        addresses = tuple(self._address(prefix, node_id) for prefix in self._prefixes)
        self._ids.add(node_id)
        self.last_id = node_id
        return node_id, addresses

    def _address(self, prefix: Prefix, node_id: int) -> str:
        lans = [each for each in self._subnets if each.prefixlen > prefix.prefixlen]
        hosts = (prefix[i] for i in _from(node_id, min(prefix.num_addresses - 2, 4 * MAX_ID)))
        unused = (host for host in hosts if host not in self._freed)
        for host in chain(unused, (host for host in self._freed if host in prefix)):
            if host not in self._taken and not any(host in lan for lan in lans):
                self._taken.add(host)
                return f"{host}/{prefix.prefixlen}"
        raise InputError(f"{prefix} is full; publish a file with shorter prefixes")


def _from(first: int, last: int) -> Iterator[int]:
    yield from range(first, last + 1)
    yield from range(1, min(first, last + 1))


def _prefixes(node: NodeConfig) -> list[Prefix]:
    """A lone address, written with no length, stands for the usual subnet around it."""
    prefixes = []
    for prefix in (ip_interface(each).network for each in node.addresses):
        usual = 24 if prefix.version == 4 else 64
        prefixes.append(prefix.supernet(new_prefix=usual) if prefix.num_addresses == 1 else prefix)
    return list(dict.fromkeys(prefixes))
