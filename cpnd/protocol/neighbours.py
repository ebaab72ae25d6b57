"""A node's links: dials each one, keeps its session fresh, and gives it a monitor."""

import math
from collections.abc import Callable, Sequence

from cpnd.config import endpoint_text
from cpnd.engine.events import Handshake
from cpnd.engine.interface import Address, Scope
from cpnd.protocol.context import Context
from cpnd.protocol.messages import Feature, Goodbye, SharedKey
from cpnd.protocol.monitor import LinkMonitor, Policy
from cpnd.protocol.monitor.detours import Detours, Follow
from cpnd.protocol.plan import LinkPlan
from cpnd.protocol.sessions import Channel, Keyring
from cpnd.protocol.timers import Timer
from cpnd.protocol.twins import Incarnations
from cpnd.routing.base import Link

FIRST_RETRY_S = 0.25  # it doubles
MAX_RETRY_S = 4.0
UNLISTED_RETRY_S = 1.0  # when the peer cannot call us, its restart waits for our call
REVIEW_S = 5.0
DIAL_SPACING_S = 0.001
SILENT_BEFORE_DIAL_S = 0.5


class Neighbour:
    def __init__(self, plan: LinkPlan, channel: Channel, monitor: LinkMonitor) -> None:
        self.plan, self.channel, self.monitor, self.link = plan, channel, monitor, monitor.link
        self.remote: Address | None = None  # from the file; the engine may have seen it move
        self.local: Address | None = None
        self.incarnations = Incarnations()
        self.features = Feature.NONE
        self.tries = 0
        self.is_retired = False
        self.timer: Timer | None = None
        self.counts_sent_at = self.dialled_at = -math.inf


class Neighbours:
    def __init__(
        self,
        context: Context,
        keyring: Keyring,
        on_state: Callable[[Link], object],
        on_quality: Callable[[Link], object],
        follow: Follow,
    ) -> None:
        self._context, self._keyring, self._engine = context, keyring, context.engine
        self._on_state, self._on_quality = on_state, on_quality
        self.by_hop: dict[int, Neighbour] = {}
        self.links: dict[int, Link] = {}
        self.unlisted: set[int] = set()  # hops that an extension added
        self.busy: set[int] = set()
        self.wanted_at = -math.inf
        self.policy, self._own_name = Policy(), ""
        self._detours = Detours(context.timers, self.links, follow)

    def configure(self, plans: Sequence[LinkPlan], policy: Policy, own_name: str) -> None:
        """Add and change links. Call `remove` first for those that go."""
        old, self.policy, self._own_name = self.policy, policy, own_name
        for plan in plans:
            self.unlisted.discard(plan.hop)
            neighbour = self.by_hop.get(plan.hop) or self._add(plan)
            neighbour.plan, neighbour.link.rate_bps = plan, plan.rate_bps
            neighbour.link.backup = plan.backup
        for neighbour in self.by_hop.values():
            self._apply_policy(neighbour)
            if policy.tunnel_mtu != old.tunnel_mtu:
                neighbour.monitor.mtu.restart()
            if policy != old:
                neighbour.monitor.check()

    def _add(self, plan: LinkPlan) -> Neighbour:
        link = self.links[plan.hop] = Link(plan.hop, plan.peer, plan.rate_bps, backup=plan.backup)
        channel = self._keyring.open(Scope.LINK, plan.hop)
        self.by_hop[plan.hop] = Neighbour(plan, channel, LinkMonitor(self._context, link, self))
        return self.by_hop[plan.hop]

    def add_unlisted(self, plan: LinkPlan) -> Neighbour:
        if plan.hop in self.by_hop or not self._keyring.knows(plan.peer):
            raise ValueError(f"cannot add a link to {plan.peer_name!r}")
        self.unlisted.add(plan.hop)
        self._apply_policy(neighbour := self._add(plan))
        return neighbour

    def _apply_policy(self, neighbour: Neighbour) -> None:
        link = neighbour.link
        link.layered = self.policy.wants_layer
        knows_parity = Feature.PARITY in neighbour.features
        self._engine.set_link_layer(link.hop, link.layered, link.rate_bps or 0.0, knows_parity)

    def on_resume(self) -> None:
        """The host has slept, so its sessions may have expired and its peers given it up."""
        for neighbour in self.by_hop.values():
            neighbour.tries = 0
            self._review(neighbour)
            neighbour.monitor.check()

    def on_demand(self) -> None:
        """A flow needs a route, so a link that has long been down is worth trying now."""
        now = self._context.timers.now
        for neighbour in self.by_hop.values():
            if not neighbour.monitor.is_alive:
                neighbour.monitor.wake()
                if FIRST_RETRY_S * 2 ** min(neighbour.tries, 8) > MAX_RETRY_S:
                    retry_s = UNLISTED_RETRY_S * neighbour.monitor.pace.slowdown
                    self._review_in(neighbour, neighbour.dialled_at + retry_s - now)

    def renew_sessions(self) -> None:
        """Only a handshake tells a peer of new features."""
        for neighbour in self.by_hop.values():
            if neighbour.channel.current:
                self._dial(neighbour)

    def retire(self, hop: int) -> None:
        neighbour = self.by_hop[hop]
        neighbour.is_retired = True
        neighbour.monitor.fail()
        neighbour.monitor.pause()
        if neighbour.timer:
            neighbour.timer.cancel()

    def remove(self, hop: int) -> None:
        neighbour = self.by_hop[hop]
        self.say_goodbye(neighbour)
        self.retire(hop)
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

    def rebind(self, hop: int) -> None:
        """Forget the source address, which may be gone, and be heard from the new one."""
        if (neighbour := self.by_hop.get(hop)) is None:
            return
        if known := self._engine.link_addresses(hop):
            self._engine.set_link_addresses(hop, known[0], neighbour.local or ("", known[1][1]))
        if neighbour.channel.current:
            neighbour.monitor.check()
        if not neighbour.link.up:
            neighbour.tries = 0
            self._review_in(neighbour, 0)

    def dial_all(self, hop: int, remotes: Sequence[Address], local: Address) -> None:
        neighbour = self.by_hop.get(hop)
        if neighbour and remotes and (message := self._keyring.initiate(neighbour.channel)):
            for remote in remotes:
                self._engine.send_datagram(message, remote, local)

    # What monitors ask and tell

    def has_detour(self, link: Link) -> bool:
        return self._detours.exists(link)

    def on_state(self, link: Link) -> None:
        neighbour = self.by_hop[link.hop]
        neighbour.tries = 0
        self._review_in(neighbour, REVIEW_S if link.up else FIRST_RETRY_S)
        if not link.up:
            self._detours.on_link_down(link)
        self._on_state(link)

    def on_quality(self, link: Link) -> None:
        self._on_quality(link)

    # Sessions

    def _review_in(self, neighbour: Neighbour, delay: float) -> None:
        if neighbour.timer:
            neighbour.timer.cancel()
        neighbour.timer = self._context.timers.after(delay, lambda: self._review(neighbour))

    def _review(self, neighbour: Neighbour) -> None:
        if neighbour.is_retired:
            return
        channel, monitor, pace = neighbour.channel, neighbour.monitor, neighbour.monitor.pace
        self._keyring.expire(channel)
        if channel.current is None:
            monitor.pause()
            monitor.fail()
        now = self._context.timers.now
        is_silent = now - monitor.liveness.answered_at > SILENT_BEFORE_DIAL_S
        is_lost = channel.current is None or (is_silent and not monitor.is_alive)
        is_resting = channel.current is not None and pace.data_at < channel.current.made_at
        if is_lost or self._keyring.needs_rekey(channel, is_resting):
            self._dial(neighbour)
            longest = MAX_RETRY_S if neighbour.plan.local else UNLISTED_RETRY_S
            if is_lost and neighbour.plan.local:
                # A peer that starts will call, so ours need only find a line that has healed.
                longest = max(longest, pace.absent_interval_s(now - monitor.changed_at, now))
            retry_s = min(FIRST_RETRY_S * 2 ** min(neighbour.tries, 8), longest)
            neighbour.tries += 1
            self._review_in(neighbour, retry_s * pace.slowdown)
        else:
            neighbour.tries = 0
            self._review_in(neighbour, REVIEW_S if neighbour.link.up else FIRST_RETRY_S)

    def _dial(self, neighbour: Neighbour) -> None:
        """Call where the peer was last heard and, if that fails, where the file says it is."""
        known = self._engine.link_addresses(neighbour.link.hop)
        listed = (neighbour.remote, neighbour.local) if neighbour.remote else None
        use_listed = listed and ((not neighbour.link.up and neighbour.tries % 4 != 3) or not known)
        addresses = listed if use_listed else known
        if addresses and addresses[1] and (message := self._keyring.initiate(neighbour.channel)):
            self._engine.send_datagram(message, addresses[0], addresses[1])
        neighbour.dialled_at = self._context.timers.now

    def on_handshake(self, event: Handshake) -> None:
        outcome = self._keyring.receive(Scope.LINK, event.datagram)
        if outcome is None:
            return
        if outcome.response:
            self._engine.send_datagram(outcome.response, event.remote, event.local)
            return
        if not self.links[outcome.channel.peer].up:
            self._engine.set_link_addresses(outcome.channel.peer, event.remote, event.local)
        self.on_session(outcome.channel, event.remote)

    def on_session(self, channel: Channel, remote: Address) -> None:
        neighbour, session = self.by_hop[channel.peer], channel.current
        assert session
        if neighbour.is_retired:
            return
        restarted, twins = neighbour.incarnations.add(
            session.peer_incarnation, endpoint_text(remote)
        )
        if twins:
            self._on_shared_key(neighbour, neighbour.plan.peer_name, twins)
            neighbour.monitor.send(SharedKey(twins))
        features = session.peer_features
        if features != neighbour.features:
            neighbour.monitor.fail()  # so that all who use the link look at it afresh
            neighbour.features = features
            self._apply_policy(neighbour)
        neighbour.monitor.on_session(restarted)
        if not neighbour.link.up:
            self._review_in(neighbour, SILENT_BEFORE_DIAL_S + UNLISTED_RETRY_S)

    def on_own_key_shared(self, neighbour: Neighbour, message: SharedKey) -> None:
        self._on_shared_key(neighbour, self._own_name, message.hosts)

    def _on_shared_key(self, neighbour: Neighbour, name: str, hosts: list[str]) -> None:
        now = self._context.timers.now
        if not neighbour.incarnations.shared_key(now):
            self._context.listener("shared_key", {"owner": name, "hosts": sorted(hosts)})
        neighbour.incarnations.note_shared_key(name, hosts, now)
