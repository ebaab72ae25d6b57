"""What the holder of the administrator's key does: invite, admit, remove and publish."""

import contextlib
import logging
import os
from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

from pydantic import ValidationError

from cpnd.config import Network, NodeConfig
from cpnd.daemon.background import in_thread
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.identity import endpoints_inside
from cpnd.daemon.membership.follower import Membership
from cpnd.daemon.membership.ledger import MAX_OPEN, Invitation, Ledger, Moment
from cpnd.daemon.state import text_of
from cpnd.dump import dump_network
from cpnd.files import InputError, validation_problems
from cpnd.keys import encode_key, public_key
from cpnd.membership.editing import Edit, choose_place, cut_off, with_node, without_node
from cpnd.membership.letters import Correspondent
from cpnd.membership.messages import Have, Refusal, Welcome
from cpnd.membership.tokens import SECRET_BYTES, Token
from cpnd.membership.versions import NO_VERSION, Version, sign
from cpnd.routing.base import Message

MAX_CAUSE_BYTES = 300

log = logging.getLogger(__name__)


class _Draft(NamedTuple):
    version: Version
    network: Network
    own: NodeConfig


class Administrator:
    """Its calls raise InputError or DaemonError. The key is read at each, so it may come and go."""

    def __init__(self, membership: Membership) -> None:
        self._membership, self._state = membership, membership.state
        self._service = membership.service
        self._admitting: set[bytes] = set()
        membership.on_join = self._on_join
        try:
            self._listen(ledger := Ledger.read(self._state))
            if ledger.note_joined(self._service.network):  # a crash came before that was written
                ledger.write(self._state)
        except InputError as error:
            log.error("%s", error)

    def _listen(self, ledger: Ledger) -> None:
        with self._membership.entered() as member:
            member.letters.accept([member.network_key, *(i.secret for i in ledger.invitations)])

    async def _record(self, ledger: Ledger) -> None:
        await in_thread(partial(ledger.write, self._state))
        self._listen(ledger)

    @contextlib.asynccontextmanager
    async def _acting(self) -> AsyncIterator[Ledger]:
        async with self._membership.lock:
            self._admin_key()
            try:
                yield Ledger.read(self._state)
            except ValidationError as error:
                place, cause = validation_problems(error)[0]
                raise InputError(f"{place[-1]}: {cause}" if place else cause) from None

    def _admin_key(self) -> bytes:
        if key := self._state.admin_key(self._membership.network_key):
            return key
        raise DaemonError(
            f"this host lacks the administrator's key, {self._state.admin_key_file}; "
            "run this on the host that has it"
        )

    def _current(self) -> tuple[str, Network]:
        """What an edit starts from, which must be the newest that this host has heard of."""
        stored = self._membership.stored
        with self._membership.entered() as member:
            newest = max(member.fetcher.target, member.version.head)
            if stored == NO_VERSION or newest != stored.head:
                raise DaemonError("this host is still catching up; try again in a moment")
            if member.running != stored.head.number:
                cause = "`cpnctl status` says why, and `cpnctl publish` can replace it"
                raise DaemonError(f"version {stored.head.number} does not run here; {cause}")
        return text_of(stored), self._service.network

    # Inviting

    async def invite(self, name: str, endpoint: str | None, lifetime_s: float) -> Json:
        async with self._acting() as ledger:
            (_, network), own = self._current(), self._service.own
            if own.endpoint is None:
                raise InputError(f"{own.name} has no endpoint for a joiner to call; publish one")
            node = NodeConfig(name=name, endpoint=endpoint)
            _refuse_taken_name(network, node.name)
            _withdraw(ledger, node.name)
            if len(ledger.open()) >= MAX_OPEN:
                raise InputError(f"{MAX_OPEN} tokens are open already; wait, or remove some names")
            secret, now = os.urandom(SECRET_BYTES), Moment.now()
            invitation = Invitation(secret, node.name, 0, (), node.endpoint, now, lifetime_s)
            await in_thread(partial(self._place, invitation, ledger))
            ledger.invitations.append(invitation)
            await self._record(ledger)
        ways_in = self._service.endpoints.ways_in()
        token = Token(public_key(self._membership.key), secret, own.endpoint, *ways_in)
        details = {"name": node.name, "id": invitation.id, "addresses": invitation.addresses}
        self._service.events.add("invited", details)
        return {"token": token.text(), **details, "expires_in_s": lifetime_s}

    def _place(self, invitation: Invitation, ledger: Ledger) -> None:
        network = self._service.network
        reserved = [each.node() for each in ledger.open() if each is not invitation]
        invitation.id, invitation.addresses = choose_place(
            network, self._service.own, ledger.last_id, reserved
        )
        ledger.last_id = invitation.id
        # What would stop the join is best said now, to the one who can mend it.
        trial = network.replace(nodes=(*network.nodes, invitation.node()))
        for _, cause in endpoints_inside(trial):
            raise InputError(cause)

    def _on_join(self, joiner: Correspondent) -> None:
        """A joiner asks again and again. While it must wait, it is only shown a sign of life."""
        if joiner.secret in self._admitting:
            with self._membership.entered() as member:
                member.send(joiner, Have(b""))
        else:
            self._admitting.add(joiner.secret)
            self._service.spawn(self._answer(joiner))

    async def _answer(self, joiner: Correspondent) -> None:
        answer: Message
        try:
            await self._admit(joiner.secret, encode_key(joiner.key))
            answer = Welcome(self._membership.network_key, self._membership.stored.head.pack())
        except (InputError, DaemonError) as error:
            log.warning("a host at %s may not join: %s", joiner.remote[0], error)
            answer = Refusal(str(error).encode()[:MAX_CAUSE_BYTES].decode(errors="ignore"))
        finally:
            self._admitting.discard(joiner.secret)
        with self._membership.entered() as member:
            member.send(joiner, answer)

    async def _admit(self, secret: bytes, key: str) -> None:
        """The token is bound to the key before the version is made, so a crash frees neither."""
        async with self._acting() as ledger:
            invitation = next((i for i in ledger.invitations if i.secret == secret), None)
            if invitation and invitation.used_by not in (None, key):
                raise InputError("this token has been used; ask for a new one")
            if invitation is None or invitation.is_withdrawn:
                raise InputError("this token has been withdrawn; ask for a new one")
            text, network = self._current()
            if any(node.public_key == key for node in network.nodes):
                if invitation.used_by:
                    return  # the answer was lost
                raise InputError("this host's key is in the network already")
            if invitation.has_joined:
                raise InputError("this token has been used, by a node that was removed since")
            if invitation.has_expired(Moment.now()):
                raise InputError("this token has expired; ask for a new one")
            _refuse_taken_name(network, invitation.name)
            if _clashes(network, invitation):
                await in_thread(partial(self._place, invitation, ledger))
            invitation.used_by, own = key, self._service.own
            node = invitation.node().model_copy(update={"area": own.area})
            draft = await in_thread(lambda: self._sign_edit(with_node(text, network, node, own)))
            await self._record(ledger)
            try:
                await self._membership.issue(*draft)
            finally:
                if self._membership.stored is draft.version and ledger.note_joined(draft.network):
                    await self._record(ledger)
            self._service.events.add("joined", {"name": node.name, "id": node.id})

    # Removing and publishing

    async def remove(self, name: str) -> Json:
        async with self._acting() as ledger:
            (text, network), own = self._current(), self._service.own
            if _withdraw(ledger, name) and not _has_name(network, name):
                await self._record(ledger)
                return {"withdrawn": name}
            try:
                gone = network.node(name)
            except ValueError as error:
                raise InputError(str(error)) from None
            if gone is own:
                raise InputError(f"{own.name} is this host; move the administrator's key first")
            edit = await in_thread(partial(without_node, text, network, gone))
            draft = await in_thread(partial(self._sign_edit, edit))
            lost = await in_thread(partial(cut_off, network, draft.network, own.public_key))
            await self._record(ledger)
            await self._membership.issue(*draft)
        others = [line for line in lost if not line.startswith(f"{gone.name} is cut off")]
        return {"removed": gone.name, **_outcome(draft, [*others, *edit.warnings])}

    async def publish(self, text: str, replaces: int | None) -> Json:
        """Without `replaces`, the number that a trial gave, this is only a trial."""
        async with self._acting() as ledger:
            stored, network = self._membership.stored, self._service.network
            if replaces not in (None, stored.head.number):
                raise DaemonError("the network has just changed; look at it again, and retry")
            draft = await in_thread(partial(self._sign, text))
            if text == text_of(stored) and not self._service.reload_error:
                return {"version": stored.head.number, "is_new": False, "warnings": []}
            lost = await in_thread(partial(cut_off, network, draft.network, draft.own.public_key))
            removed = set(ledger.removed) - {node.public_key for node in network.nodes}
            back = [node.name for node in draft.network.nodes if node.public_key in removed]
            if replaces is not None:
                await self._membership.issue(*draft)
        warnings = lost + [f"{name} was removed, and this lets it back in" for name in back]
        return _outcome(draft, warnings) | {"replaces": stored.head.number}

    def _sign(self, text: str) -> _Draft:
        admin_key, stored = self._admin_key(), self._membership.stored
        if stored == NO_VERSION:
            raise DaemonError("this host is still catching up; try again in a moment")
        number = stored.head.number + 1
        network, own = self._state.check(text, number, self._membership.key)
        return _Draft(sign(admin_key, number, text), network, own)

    def _sign_edit(self, edit: Edit) -> _Draft:
        """In a layout that defeats editing in place, the file is written anew without comments."""
        with contextlib.suppress(InputError):
            if (draft := self._sign(edit.text)).network.model_dump() == edit.network.model_dump():
                return draft
        return self._sign(dump_network(edit.network))


def _outcome(draft: _Draft, warnings: list[str]) -> Json:
    return {"version": draft.version.head.number, "is_new": True, "warnings": warnings}


def _has_name(network: Network, name: str) -> bool:
    return any(node.name.casefold() == name.casefold() for node in network.nodes)


def _refuse_taken_name(network: Network, name: str) -> None:
    if _has_name(network, name):
        raise InputError(f"a node is named {name!r} already; choose another name, or remove it")


def _withdraw(ledger: Ledger, name: str) -> bool:
    found = [each for each in ledger.open() if each.name.casefold() == name.casefold()]
    for each in found:
        each.is_withdrawn = True
    return bool(found)


def _clashes(network: Network, invitation: Invitation) -> bool:
    """Whether a file that was published since has taken its id or an address."""
    prefixes = set(invitation.node().prefixes)
    return any(n.id == invitation.id or prefixes.intersection(n.prefixes) for n in network.nodes)
