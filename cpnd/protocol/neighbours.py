"""A node's links: dials each one, keeps its session fresh, and gives it a monitor."""

import math
from collections.abc import Callable, Sequence

from cpnd.protocol.context import Context
from cpnd.protocol.engine import Address, Handshake, Layer
from cpnd.protocol.messages import Feature, Goodbye
from cpnd.protocol.monitor import LinkMonitor
from cpnd.protocol.plan import LinkPlan
from cpnd.protocol.sessions import Channel, Keyring
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link

FIRST_RETRY_S = 0.25  # it doubles
MAX_RETRY_S = 4.0
UNLISTED_RETRY_S = 1.0  # when the peer cannot call us, its restart waits for our call
REVIEW_S = 5.0
DIAL_SPACING_S = 0.001
SILENT_BEFORE_DIAL_S = 0.5
QUIET_LINKS = 50  # a node with more links than this pings and dials each less often
BUSY_LINKS = 10


class Neighbour:
    def __init__(self, plan: LinkPlan, channel: Channel, monitor: LinkMonitor) -> None:
        self.plan, self.channel, self.monitor, self.link = plan, channel, monitor, monitor.link
        self.remote: Address | None = None  # from the file; the engine may have seen it move
        self.local: Address | None = None
        self.peer_life: int | None = None
        self.features = Feature.NONE
        self.tries = 0
        self.timer: Timer | None = None
        self.counts_sent_at = -math.inf


class Neighbours:
    def __init__(
        self,
        context: Context,
        keyring: Keyring,
        on_state: Callable[[Link], object],
        on_quality: Callable[[Link], object],
    ) -> None:
        self._context, self._keyring, self._engine = context, keyring, context.engine
        self._on_state, self._on_quality = on_state, on_quality
        self.by_hop: dict[int, Neighbour] = {}
        self.links: dict[int, Link] = {}
        self.unlisted: set[int] = set()  # hops that an extension added
        self._wants_layer = False
        self.busy: set[int] = set()
        self.tunnel_mtu = 0

    def configure(self, plans: Sequence[LinkPlan], tunnel_mtu: int) -> None:
        """Add and change links. Call `remove` first for those that go."""
        for plan in plans:
            neighbour = self.by_hop.get(plan.hop)
            self.unlisted.discard(plan.hop)
            if neighbour is None:
                neighbour = self._add(plan)
            elif tunnel_mtu != self.tunnel_mtu:
                neighbour.monitor.mtu.restart()
            neighbour.plan, neighbour.link.rate_bps = plan, plan.rate_bps
            neighbour.link.backup = plan.backup
        self.tunnel_mtu = tunnel_mtu

    def _add(self, plan: LinkPlan) -> Neighbour:
        link = self.links[plan.hop] = Link(plan.hop, plan.peer, plan.rate_bps, backup=plan.backup)
        channel = self._keyring.open(Layer.LINK, plan.hop)
        self.by_hop[plan.hop] = Neighbour(plan, channel, LinkMonitor(self._context, link, self))
        return self.by_hop[plan.hop]

    def add_unlisted(self, plan: LinkPlan) -> Neighbour:
        if plan.hop in self.by_hop or not self._keyring.knows(plan.peer):
            raise ValueError(f"cannot add a link to {plan.peer_name!r}")
        self.unlisted.add(plan.hop)
        return self._add(plan)

    def set_policy(self, wants_layer: bool) -> None:
        """Take what the network file and the routing algorithm ask of all links."""
        self._wants_layer = wants_layer
        for neighbour in self.by_hop.values():
            self._apply_policy(neighbour)

    def _apply_policy(self, neighbour: Neighbour) -> None:
        link = neighbour.link
        link.layered = self._wants_layer and Feature.LINK_LAYER in neighbour.features
        self._engine.set_link_layer(link.hop, link.layered, link.rate_bps or 0.0)

    def renew_sessions(self) -> None:
        """Only a handshake tells a peer of new features."""
        for neighbour in self.by_hop.values():
            if neighbour.channel.current:
                self._dial(neighbour)

    def remove(self, hop: int) -> None:
        neighbour = self.by_hop[hop]
        self.say_goodbye(neighbour)
        neighbour.monitor.fail()
        neighbour.monitor.pause()
        if neighbour.timer:
            neighbour.timer.cancel()
        self._keyring.close(neighbour.channel)
        self._engine.remove_link(hop)
        self.unlisted.discard(hop)
        del self.by_hop[hop], self.links[hop]

    def say_goodbye(self, neighbour: Neighbour) -> None:
        if neighbour.channel.current:
            neighbour.monitor.send(Goodbye())

    def set_addresses(self, hop: int, remote: Address | None, local: Address) -> None:
        neighbour = self.by_hop.get(hop)
        if neighbour is None or (neighbour.remote, neighbour.local) == (remote, local):
            return
        moved_here = neighbour.local not in (None, local)
        neighbour.remote, neighbour.local, neighbour.tries = remote, local, 0
        known = self._engine.link_addresses(hop)
        target = remote or (known[0] if known else None)
        if target and (moved_here or not neighbour.link.up):
            self._engine.set_link_addresses(hop, target, local)
        spread_s = DIAL_SPACING_S * (len(self.by_hop) - 1) * self._context.random.random()
        self._review_in(neighbour, spread_s)

    def rouse(self, hop: int) -> None:
        """Forget the source address, which may be gone, and be heard from the new one."""
        if (neighbour := self.by_hop.get(hop)) is None:
            return
        if known := self._engine.link_addresses(hop):
            self._engine.set_link_addresses(hop, known[0], neighbour.local or ("", known[1][1]))
        if neighbour.channel.current:
            neighbour.monitor.on_session(peer_restarted=False)
        if not neighbour.link.up:
            neighbour.tries = 0
            self._review_in(neighbour, 0)

    def dial_once(self, hop: int, remotes: Sequence[Address], local: Address) -> None:
        neighbour = self.by_hop.get(hop)
        is_due = neighbour and remotes and not neighbour.channel.current
        if neighbour and is_due and (message := self._keyring.initiate(neighbour.channel)):
            for remote in remotes:
                self._engine.send_datagram(message, remote, local)

    # What monitors ask and tell

    def slowdown(self, busy: bool) -> float:
        return max(1.0, len(self.busy) / BUSY_LINKS if busy else len(self.by_hop) / QUIET_LINKS)

    def on_state(self, link: Link) -> None:
        neighbour = self.by_hop[link.hop]
        neighbour.tries = 0
        self._review_in(neighbour, REVIEW_S if link.up else FIRST_RETRY_S)
        self._on_state(link)

    def on_quality(self, link: Link) -> None:
        self._on_quality(link)

    # Sessions

    def _review_in(self, neighbour: Neighbour, delay: float) -> None:
        if neighbour.timer:
            neighbour.timer.cancel()
        neighbour.timer = self._context.timers.after(delay, lambda: self._review(neighbour))

    def _review(self, neighbour: Neighbour) -> None:
        channel, monitor = neighbour.channel, neighbour.monitor
        self._keyring.expire(channel)
        silent = self._context.timers.now - monitor.answered_at > SILENT_BEFORE_DIAL_S
        if (silent and not neighbour.link.up) or self._keyring.needs_rekey(channel):
            self._dial(neighbour)
            longest = MAX_RETRY_S if neighbour.plan.local else UNLISTED_RETRY_S
            retry_s = min(FIRST_RETRY_S * 2 ** min(neighbour.tries, 8), longest)
            neighbour.tries += 1
            self._review_in(neighbour, retry_s * self.slowdown(False))
        else:
            neighbour.tries = 0
            self._review_in(neighbour, REVIEW_S if neighbour.link.up else FIRST_RETRY_S)
        if channel.current is None:
            monitor.pause()
            monitor.fail()

    def _dial(self, neighbour: Neighbour) -> None:
        """Call where the peer was last heard and, if that fails, where the file says it is."""
        known = self._engine.link_addresses(neighbour.link.hop)
        listed = (neighbour.remote, neighbour.local) if neighbour.remote else None
        use_listed = listed and ((not neighbour.link.up and neighbour.tries % 4 != 3) or not known)
        addresses = listed if use_listed else known
        if addresses and addresses[1] and (message := self._keyring.initiate(neighbour.channel)):
            self._engine.send_datagram(message, addresses[0], addresses[1])

    def on_handshake(self, event: Handshake) -> None:
        outcome = self._keyring.receive(Layer.LINK, event.datagram)
        if outcome is None:
            return
        if outcome.response:
            self._engine.send_datagram(outcome.response, event.remote, event.local)
            return
        if not self.links[outcome.channel.peer].up:
            self._engine.set_link_addresses(outcome.channel.peer, event.remote, event.local)
        self.on_session(outcome.channel)

    def on_session(self, channel: Channel) -> None:
        neighbour = self.by_hop[channel.peer]
        life = channel.current.peer_life if channel.current else None
        restarted, neighbour.peer_life = neighbour.peer_life not in (None, life), life
        features = channel.current.peer_features if channel.current else Feature.NONE
        if features != neighbour.features:
            neighbour.monitor.fail()  # so that all who use the link look at it afresh
            neighbour.features = features
        self._apply_policy(neighbour)
        neighbour.monitor.on_session(restarted)
        if not neighbour.link.up:
            self._review_in(neighbour, SILENT_BEFORE_DIAL_S + UNLISTED_RETRY_S)
