"""Many destinations for one real daemon: a hub and its leaves, all in this one process.

They are whole nodes on compiled engines, but throw away what they would write to a TUN device.
"""

import asyncio
import os
import socket
import sys
import time
from random import Random

from cpnd.config import DEFAULT_PORT, LinkConfig, Network
from cpnd.daemon.driver import Driver
from cpnd.host.forwarder import HostEngine, Offloads, Tun, open_socket
from cpnd.protocol.node import Node
from cpnd.protocol.plan import link_plans
from cpnlab.generate import complete
from cpnlab.networks import sketch

SOURCE, HUB = "n1", "n2"
READY = "ready"
_LOOPBACK = "127.0.0.1"
_SEED = 1
_HUB_NICENESS = -15
_READY_POLL_S = 0.1


def directory(nodes: int) -> tuple[Network, dict[str, bytes]]:
    """The source's file, and every key. The source has one link, whatever the number of nodes."""
    names = (f"n{number}" for number in range(1, nodes + 1))
    return complete(sketch([(SOURCE, HUB)], nodes=names), _SEED)


def destination_names(count: int) -> list[str]:
    """One destination is the hub itself, so that two nodes are enough for it."""
    return [HUB] if count == 1 else [f"n{3 + index}" for index in range(count)]


def _start(network: Network, name: str, key: bytes, sink: socket.socket) -> Node:
    def port_of(node: int) -> int:
        return DEFAULT_PORT + node - 2

    own = network.node(name).id or 0
    device = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    device.connect(sink.getsockname())
    engine = HostEngine(own, network.cipher, Tun(device.detach(), name), Offloads())
    engine.add_socket(open_socket(port_of(own)))
    node = Node(
        network, name, key, engine, now=time.monotonic(), random=Random(), entropy=os.urandom
    )
    with Driver(node, engine, sys.exit).entered() as (_, now):
        for plan in link_plans(network, name):
            remote = None if plan.peer_name == SOURCE else (_LOOPBACK, port_of(plan.peer))
            node.set_link_addresses(plan.hop, remote, ("", port_of(own)), now)
    return node


async def _serve(destinations: int) -> None:
    network, keys = directory(destinations + 2)
    leaves = [name for name in destination_names(destinations) if name != HUB]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind((_LOOPBACK, 0))
        for leaf in leaves:
            known = [network.node(name) for name in (SOURCE, HUB, leaf)]
            own = network.replace(nodes=known, links=[LinkConfig(between=(HUB, leaf))])
            _start(own, leaf, keys[leaf], sink)
        # Or the leaves' many threads starve this one and the hub's, and the source sees congestion.
        os.setpriority(os.PRIO_PROCESS, 0, _HUB_NICENESS)
        links = [LinkConfig(between=(HUB, peer)) for peer in (SOURCE, *leaves)]
        hub = _start(network.replace(links=links), HUB, keys[HUB], sink)
        while hub.query("status", {}, time.monotonic())["links_up"] < len(leaves):
            await asyncio.sleep(_READY_POLL_S)
        print(READY, flush=True)
        await asyncio.Event().wait()


def serve(destinations: int) -> None:
    """Print READY, and run until killed."""
    asyncio.run(_serve(destinations))


def command(destinations: int) -> list[str]:
    return [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({destinations:d})"]
