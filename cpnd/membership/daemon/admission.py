"""Tokens, the hosts that come with them, and the ephemeral ones that go."""

import asyncio
import contextlib
import logging
import os
import time
from functools import partial

from cpnd.common.background import in_thread
from cpnd.common.identity import endpoints_inside
from cpnd.config import Network, NodeConfig
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError, some
from cpnd.keys import encode_key, public_key
from cpnd.membership.changes.document import File, Values
from cpnd.membership.changes.editing import with_nodes, with_settings, without_nodes
from cpnd.membership.changes.places import Places
from cpnd.membership.daemon.administrator import Administrator
from cpnd.membership.daemon.edits import find_node, refuse_taken_name
from cpnd.membership.daemon.follower import Membership
from cpnd.membership.daemon.intake import Intake
from cpnd.membership.daemon.ledger import MAX_OPEN, Invitation, Moment
from cpnd.membership.protocol.messages import Have, Join, Refusal, Welcome
from cpnd.membership.protocol.out_of_band import Correspondent
from cpnd.membership.protocol.tokens import SECRET_BYTES, Token, parse_token
from cpnd.routing.base import Message

MAX_CAUSE_BYTES = 300
MAX_WAITING = 2000  # joiners; the rest ask again
LONGEST_SWEEP_S = 60.0

log = logging.getLogger(__name__)


class Admission:
    """Its calls raise InputError or DaemonError."""

    def __init__(self, membership: Membership, administrator: Administrator) -> None:
        self._membership, self._administrator = membership, administrator
        self._service, self._ledger = membership.service, membership.ledger
        self._waiting: dict[tuple[bytes, bytes], tuple[Correspondent, Join]] = {}
        self._is_sweeping = False
        membership.on_join = self._on_join
        self._listen()

    def _listen(self) -> None:
        secrets = (each.secret for each in self._ledger.invitations)
        with self._membership.entered() as member:
            member.out_of_band.accept([member.network_key, *secrets])

    # Tokens

    async def invite(self, invitation: Invitation, replace: bool) -> Json:
        if invitation.tags:  # to learn which releases run
            await self._membership.presence.roll_call(calls=1)
        async with self._administrator.acting() as (_, network):
            own, ledger = self._membership.own, self._ledger
            if own.endpoint is None:
                raise InputError(f"{own.name} has no endpoint for a joiner to call; publish one")
            if len(ledger.open()) >= MAX_OPEN:
                raise InputError(f"{MAX_OPEN} tokens are open already; withdraw some")
            wished = NodeConfig(
                name=invitation.name or "any", endpoint=invitation.endpoint, tags=invitation.tags
            )
            invitation.name, invitation.tags = invitation.name and wished.name, wished.tags
            invitation.endpoint, invitation.secret = wished.endpoint, os.urandom(SECRET_BYTES)
            if invitation.tags and (outdated := self._administrator.outdated()):
                names = some(node.name for node in outdated)
                raise InputError(f"{names} must first be upgraded from 0.1.0, which reads no tags")
            earlier = self._open_for(invitation.name)
            if replace:
                self._take_over(network, invitation)
            elif invitation.name:
                refuse_taken_name(network, invitation.name)
                await in_thread(partial(self._reserve, network, invitation, earlier))
            for each in earlier:
                each.is_withdrawn = True
            ledger.invitations.append(invitation)
            try:
                await self._membership.storage.record()
            except DaemonError:
                invitation.is_withdrawn = True
                raise
            self._listen()
        ways_in = self._service.endpoints.ways_in()
        token = Token(public_key(self._membership.key), invitation.secret, own.endpoint, *ways_in)
        details = {"name": invitation.name or None, "id": invitation.id or None}
        self._service.events.add("invited", details | {"addresses": invitation.addresses})
        return {"token": token.text(), **details, **_row(invitation, invitation.made)}

    def _take_over(self, network: Network, invitation: Invitation) -> None:
        node = find_node(network, invitation.name)
        if node.public_key == self._membership.own_key:
            raise InputError(f"{node.name} is this host; move the administrator's key first")
        if node.wireguard_gateway:
            raise InputError(f"{node.name} is a WireGuard device; add --wireguard")
        invitation.name, invitation.replaces = node.name, node.public_key
        invitation.id, invitation.addresses = node.id or 0, node.addresses

    def _reserve(self, network: Network, invitation: Invitation, earlier: list[Invitation]) -> None:
        places = self._places(network, earlier)
        invitation.id, invitation.addresses = places.take()
        # What would stop the join is best said now, to the one who can mend it.
        for _, cause in endpoints_inside(
            network.replace(nodes=(*network.nodes, invitation.node()))
        ):
            raise InputError(cause)
        self._ledger.last_id = places.last_id

    def _places(self, network: Network, ignored: list[Invitation]) -> Places:
        ledger = self._ledger
        reserved = [each.node() for each in ledger.open() if each.name and each not in ignored]
        return Places(
            [*network.nodes, *reserved], self._membership.own, ledger.last_id, ledger.freed
        )

    def _open_for(self, name: str) -> list[Invitation]:
        return [i for i in self._ledger.open() if name and i.name.casefold() == name.casefold()]

    def tokens(self) -> Json:
        return {"tokens": [_row(each, Moment.now()) for each in self._ledger.open()]}

    def find_tokens(self, word: str) -> list[Invitation]:
        """The open ones of this label, name or text."""
        with contextlib.suppress(InputError):
            secret = parse_token(word).secret
            return [each for each in self._ledger.open() if each.secret == secret]
        labelled = [each for each in self._ledger.open() if each.label == word.strip().lower()]
        return labelled or self._open_for(word.strip())

    async def withdraw(self, invitations: list[Invitation]) -> None:
        """It needs no administrator's key, and holds from memory if the disk is full."""
        async with self._membership.lock:
            for each in invitations:
                each.is_withdrawn = True
            await self._membership.storage.save()

    def token_of(self, node: NodeConfig) -> Invitation | None:
        """The token with which this node came, if it could come again with it."""
        return next((i for i in self._ledger.open() if node.public_key in i.holders), None)

    # WireGuard devices, which need no token

    async def add_device(self, wished: Values, replace: bool) -> Json:
        """`wished` has keys of its [[node]]. With `replace`, only those change."""
        from cpnd.devices.profile import profile

        administrator, own = self._administrator, self._membership.own
        await self._membership.presence.roll_call(calls=1)  # to learn which releases run
        async with administrator.acting() as file:
            if outdated := administrator.outdated():
                names = some(node.name for node in outdated)
                raise InputError(f"{names} must first be upgraded from 0.1.0, which has no devices")
            node = NodeConfig.model_validate({"wireguard_gateway": own.name} | wished)
            if node.public_key in self._ledger.removed:
                raise InputError("that key was removed from the network; make a new one")
            text = await in_thread(partial(self._with_device, file, node, wished, replace))
            new = await in_thread(partial(administrator.check, text))
            node = new.network.node(node.name)
            self._ledger.last_id = self._ledger.last_id if replace else node.id or 0
            await self._membership.storage.record()
            await administrator.issue(new, f"{'rekeyed' if replace else 'added'} {node.name}")
        details = {"name": node.name, "id": node.id, "addresses": node.addresses}
        self._service.events.add("invited", details)
        gateway = new.network.gateway_of(node).name
        return details | {"gateway": gateway, "profile": profile(new.network, node)}

    def _with_device(self, file: File, node: NodeConfig, wished: Values, replace: bool) -> str:
        network, own = file.network, self._membership.own
        gateway = find_node(network, node.wireguard_gateway or "")
        if not gateway.endpoint and (not replace or "wireguard_gateway" in wished):
            raise InputError(f"{gateway.name} has no endpoint to call; name another with --gateway")
        for each in (find_node(network, name) for name in node.use_exit):
            if not each.exit:
                raise InputError(f"{each.name} is no exit; run `cpnctl set {each.name} exit=true`")
        if replace:
            if not (old := find_node(network, node.name)).wireguard_gateway:
                raise InputError(f"{old.name} runs cpnd; leave --wireguard out")
            changes = node.model_dump(mode="json", include=wished.keys() - {"name"})
            return with_settings(file, {old.id or 0: changes})
        refuse_taken_name(network, node.name)
        if self._open_for(node.name):
            raise InputError(f"a token is open for {node.name!r}; `cpnctl withdraw` ends it")
        node_id, addresses = self._places(network, []).take()
        node = node.model_copy(update={"id": node_id, "addresses": addresses})
        return with_nodes(file, [node], own)

    # Joining

    def _on_join(self, joiner: Correspondent, request: Join) -> None:
        """A joiner asks again and again. While it must wait, it is only shown a sign of life."""
        if (joiner.secret, joiner.key) in self._waiting or len(self._waiting) >= MAX_WAITING:
            with self._membership.entered() as member:
                member.send(joiner, Have(b""))
            return
        if not self._waiting:
            self._service.spawn(self._answer_all())
        self._waiting[joiner.secret, joiner.key] = joiner, request

    async def _answer_all(self) -> None:
        """All who have come while one version was made are admitted by the next."""
        while joiners := [*self._waiting.values()]:
            try:
                refusals = await self._admit(joiners)
            except (InputError, DaemonError) as error:
                refusals = {joiner: str(error) for joiner, _ in joiners}
            held = self._membership.held
            with self._membership.entered() as member:
                member.promised[held.head.root] = held
                for joiner, _ in joiners:
                    answer: Message = Welcome(member.network_key, held.head.pack())
                    if cause := refusals.get(joiner):
                        log.warning("a host at %s may not join: %s", joiner.remote[0], cause)
                        answer = Refusal(cause.encode()[:MAX_CAUSE_BYTES].decode(errors="ignore"))
                    member.send(joiner, answer)
                    del self._waiting[joiner.secret, joiner.key]

    async def _admit(self, joiners: list[tuple[Correspondent, Join]]) -> dict[Correspondent, str]:
        """Tokens are bound to keys before the version is made, so a crash frees neither."""
        administrator, refusals = self._administrator, {}
        invitations = {each.secret: each for each in self._ledger.invitations}
        async with administrator.acting() as file:
            places = await in_thread(partial(self._places, file.network, []))
            reserved = {each.name for each in self._ledger.open()}
            intake = await in_thread(partial(Intake, file, self._membership.own, places, reserved))
            for joiner, request in joiners:
                try:
                    intake.add(invitations.get(joiner.secret), encode_key(joiner.key), request)
                    self._membership.presence.note(encode_key(joiner.key), request.release)
                except InputError as error:
                    refusals[joiner] = str(error)
            if intake.joined:
                new = await in_thread(lambda: administrator.check(intake.text()))
                self._ledger.last_id = places.last_id
                await self._membership.storage.record()
                await administrator.issue(new, f"admitted {some(intake.joined)}", intake.ephemeral)
        for name, node_id in intake.joined.items():
            self._service.events.add("joined", {"name": name, "id": node_id})
        return refusals

    # Leaving

    def watch_ephemeral(self) -> None:
        if not self._is_sweeping:
            self._is_sweeping = True
            self._service.spawn(self._sweep())

    async def _sweep(self) -> None:
        """Absence counts only while this host runs, and is not the one that is cut off."""
        membership, missed_since = self._membership, dict[int, float]()
        while allowed := membership.held.provenance().ephemeral:
            await asyncio.sleep(min(LONGEST_SWEEP_S, max(1.0, min(allowed.values()) / 4)))
            if membership.admin_key() is None:
                missed_since = {}
                continue
            began, (present, _) = time.monotonic(), await membership.presence.roll_call()
            others = [n for n in membership.file.network.nodes if n.id != membership.own.id]
            if len(present) < 2 and any(n.endpoint and n.id not in allowed for n in others):
                missed_since = {}
                continue
            missed_since = {i: missed_since.get(i, began) for i in allowed if i not in present}
            if overdue := {i for i, since in missed_since.items() if began - since >= allowed[i]}:
                # Without a gateway, its subnets' traffic would leave in clear. That takes --yes.
                gone = (node for node in others if node.id in overdue and not node.subnets)
                await self._expel({node.public_key for node in gone})
        self._is_sweeping = False

    async def _expel(self, keys: set[str | None]) -> None:
        administrator = self._administrator
        try:
            async with administrator.acting() as file:
                if gone := [node for node in file.network.nodes if node.public_key in keys]:
                    new = await in_thread(lambda: administrator.check(without_nodes(file, gone)))
                    names = some(node.name for node in gone)
                    await administrator.issue(new, f"removed {names}, which stayed away")
        except (InputError, DaemonError) as error:
            log.warning("cannot remove the ephemeral hosts that are away: %s", error)


def _row(invitation: Invitation, now: Moment) -> Json:
    return {
        "label": invitation.label,
        "name": invitation.name or None,
        "addresses": invitation.addresses,
        "uses_left": invitation.uses_left,
        "tags": invitation.tags,
        "ephemeral_s": invitation.away_s or None,
        "replaces": invitation.replaces,
        "expires_in_s": round(invitation.lifetime_s - now.since(invitation.made), 3),
    }
