"""One try at a direct link: swap addresses, open the NATs, and then call.

Linux's masquerade tracks even a datagram that it does not forward. If the peer's arrives before
ours has left, ours is given another port and neither gets through. So each end first sends one
that passes its own NATs and expires short of the other's, and nobody calls until both have.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from cpnd.engine.interface import Address
from cpnd.protocol.direct.messages import (
    MAX_LOCAL_ADDRESSES,
    MAX_PUBLIC_ADDRESSES,
    Nat,
    Offer,
    callable_addresses,
    pack_address,
)
from cpnd.protocol.direct.mirror import Mirror
from cpnd.protocol.endtoend.signalling import Signalling
from cpnd.protocol.extensions import Port
from cpnd.protocol.plan import LinkPlan

ROUND_S = 0.25
LOOK_S = 0.02  # between looks for the neighbours' answers
LONGEST_LOOK_S = 0.7
PATIENCE_S = 8.0
# For each round of calls, whether the lower id sends the handshake. The other end only knocks,
# to open its firewall: two handshakes could cross on different paths, and never settle on one.
LOWER_CALLS = (True, True, True, True, False, False, False)
LAST_ANSWER_S = 2.0
KNOCK = b"\0"


class Underlay(Protocol):
    """What direct links need of the host. A device of "" stands for any."""

    def socket_of(self, device: str) -> int:
        """The UDP port from which to call."""

    def hosts_of(self, device: str) -> list[str]:
        """Its IP addresses, likeliest first."""

    def open_nat(self, socket: int, remotes: Sequence[Address], done: Callable[[], None]) -> None:
        """Send each remote a datagram that does not quite reach it, and call back."""


class Attempt:
    """`on_failure` is given the cause. The owner calls `cancel` when the link has come up."""

    def __init__(
        self,
        port: Port,
        signalling: Signalling,
        underlay: Underlay,
        mirror: Mirror,
        plan: LinkPlan,
        on_failure: Callable[[str], None],
    ) -> None:
        self._port, self._signalling, self._underlay, self._mirror = (
            port,
            signalling,
            underlay,
            mirror,
        )
        self._plan, self._on_failure = plan, on_failure
        self._socket = underlay.socket_of(plan.device)
        self._ours: Offer | None = None
        self._theirs: Offer | None = None
        self._hosts: list[str] = []
        self._deadline, self._rounds = port.now + PATIENCE_S, 0
        self._is_over = False
        mirror.refresh(self._socket)
        self._look(port.now + LONGEST_LOOK_S)

    def cancel(self) -> None:
        self._is_over = True
        self._timer.cancel()

    def is_outdated(self, hosts: Sequence[str]) -> bool:
        """Whether none of the addresses that it has offered is the host's any more."""
        return self._ours is not None and set(self._hosts).isdisjoint(hosts)

    def on_offer(self, offer: Offer) -> None:
        """The first offer's addresses stand, or a peer could have us call without end."""
        if self._theirs is None:
            self._theirs = offer
            self._port.add_link(self._plan)
            self._begin()
        elif offer.is_open:
            self._theirs.is_open = True

    def _look(self, until: float) -> None:
        port, mirror, socket = self._port, self._mirror, self._socket
        if not mirror.is_fresh(socket) and port.now < until:
            self._timer = port.after(LOOK_S, lambda: self._look(until))
            return
        hosts = self._hosts = self._underlay.hosts_of(self._plan.device)
        public = list(dict.fromkeys(mirror.public(socket, hosts)))
        self._ours = Offer(
            self._plan.hop >> 16,
            port.random.getrandbits(32),
            tuple(pack_address((host, socket)) for host in hosts[:MAX_LOCAL_ADDRESSES]),
            tuple(map(pack_address, public[:MAX_PUBLIC_ADDRESSES])),
            mirror.nat(socket, hosts),
            is_open=False,
        )
        self._round()
        self._begin()

    def _begin(self) -> None:
        """With both ends' addresses, try the local ones at once, and open the way to the rest."""
        ours, theirs = self._ours, self._theirs
        if ours is None or theirs is None:
            return
        self._signalling.send(self._plan.peer, ours)
        self._call(callable_addresses(theirs.local), self._port.id < self._plan.peer)
        self._underlay.open_nat(self._socket, callable_addresses(theirs.public), self._on_open)

    def _on_open(self) -> None:
        if self._ours and not self._is_over:
            self._ours.is_open = True
            self._signalling.send(self._plan.peer, self._ours)

    def _round(self) -> None:
        port, ours, theirs = self._port, self._ours, self._theirs
        assert ours
        if port.now >= self._deadline:
            self._on_failure(self._cause())
            return
        self._timer = port.after(ROUND_S, self._round)
        if self._rounds < len(LOWER_CALLS):
            self._signalling.send(self._plan.peer, ours)
            if theirs and theirs.is_open and ours.is_open:
                is_caller = LOWER_CALLS[self._rounds] == (port.id < self._plan.peer)
                self._call(callable_addresses([*theirs.local, *theirs.public]), is_caller)
                self._rounds, self._deadline = self._rounds + 1, port.now + LAST_ANSWER_S

    def _call(self, remotes: Sequence[Address], is_caller: bool) -> None:
        local, own_hosts = ("", self._socket), self._underlay.hosts_of("")
        remotes = [each for each in remotes if each[0] not in own_hosts]  # as on two like LANs
        if is_caller:
            self._port.dial(self._plan.hop, remotes, local)
        else:
            for remote in remotes:
                self._port.engine.send_datagram(KNOCK, remote, local)

    def _cause(self) -> str:
        ours, theirs, peer = self._ours, self._theirs, self._plan.peer_name
        if ours is None or theirs is None:
            return f"{peer} did not answer: it is down, or has direct links off"
        for kind, verb in (Nat.RANDOM_PORTS, "picks"), (Nat.CHANGED_PORT, "seems to pick"):
            if ours.nat == theirs.nat == kind:
                return f"the NAT at each end {verb} ports at random"
            if kind in (ours.nat, theirs.nat):
                whose = "this host's" if ours.nat == kind else f"{peer}'s"
                return f"{whose} NAT {verb} ports at random"
        if Nat.UNKNOWN in (ours.nat, theirs.nat):
            return "no neighbour tells one end its outside address; upgrade the public nodes"
        return "no handshake got through: a firewall blocks UDP between the two"
