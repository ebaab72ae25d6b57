"""What the holder of the administrator's key does: review a change, sign it, and keep it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

from pydantic import ValidationError

from cpnd.access.changes import access_changes
from cpnd.common.background import in_thread
from cpnd.config import NodeConfig
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError, validation_problems
from cpnd.membership.changes.difference import changes, describe
from cpnd.membership.changes.document import File
from cpnd.membership.changes.editing import spare_stand_ins, without_nodes
from cpnd.membership.changes.review import FIRST_RELEASE, Finding, Proposal, review
from cpnd.membership.daemon.edits import Edit, without_barred, won_back
from cpnd.membership.daemon.follower import Membership
from cpnd.membership.daemon.presence import Roll
from cpnd.membership.protocol.versions import MAX_MERGED, NO_VERSION, Provenance, Version, sign

CATCH_UP_S, CATCH_UP_STEP_S = 5.0, 0.05
REVIEW_CALLS = 2
ROLL_LIFE_S = 2.0  # a change follows its review at once, unless somebody is asked

log = logging.getLogger(__name__)


class Consent(NamedTuple):
    """To which hazards. With no `Consent` at all, a change is only reviewed."""

    to_all: bool = False
    to: Collection[str] = ()


class Administrator:
    """Its calls raise InputError or DaemonError. The key is read at each, so it may come and go."""

    def __init__(self, membership: Membership) -> None:
        self._membership, self._service = membership, membership.service
        self._roll, self._rolled_at = Roll({}, {}), -ROLL_LIFE_S

    @contextlib.asynccontextmanager
    async def acting(self, mends: bool = False) -> AsyncIterator[File]:
        """The file to start from, which must be the newest that this host has heard of.

        Only a change that `mends` may replace a version that does not load here.
        """
        membership = self._membership
        self._admin_key()
        for _ in range(round(CATCH_UP_S / CATCH_UP_STEP_S)):
            async with membership.lock:
                if self._has_caught_up():
                    if (
                        membership.file_number != (number := membership.held.head.number)
                        and not mends
                    ):
                        cause = "`cpnctl status` says why, and `cpnctl rollback` replaces it"
                        raise DaemonError(f"version {number} does not run here; {cause}")
                    try:
                        yield membership.file
                    except ValidationError as error:
                        place, cause = validation_problems(error)[0]
                        raise InputError(f"{place[0]}: {cause}" if place else cause) from None
                    return
            await asyncio.sleep(CATCH_UP_STEP_S)
        raise DaemonError("this host is still catching up; try again in a moment")

    def _has_caught_up(self) -> bool:
        held = self._membership.held
        with self._membership.entered() as member:
            return (
                held != NO_VERSION and max(member.fetcher.target, member.version.head) == held.head
            )

    def _admin_key(self) -> bytes:
        state = self._membership.state
        if key := state.admin_key(self._membership.network_key):
            return key
        raise DaemonError(
            f"this host lacks the administrator's key, {state.admin_key_file}; "
            "run this on the host that has it"
        )

    async def change(
        self, make: Callable[[File], Edit], consent: Consent | None, mends: bool = False
    ) -> Json:
        membership = self._membership
        self._admin_key()
        if consent is None or time.monotonic() > self._rolled_at + ROLL_LIFE_S:
            self._roll = await membership.presence.roll_call(calls=REVIEW_CALLS)
            self._rolled_at = time.monotonic()
        async with self.acting(mends) as file:
            edit, held = await in_thread(partial(make, file)), membership.held.head.number
            new = await in_thread(partial(self.check, edit.text))
            is_new = new.text != file.text or membership.file_number != held
            difference, findings = await in_thread(partial(self._review, file, new, edit))
            hazards = [each.text for each in findings if each.is_hazard]
            if consent and is_new:
                if unaccepted := [h for h in hazards if not consent.to_all and h not in consent.to]:
                    raise DaemonError(
                        "\n".join([*unaccepted, "nothing changed; add --yes to go on"])
                    )
                await self.issue(new, edit.action)
                membership.notice = None
        return {
            "version": held + is_new,
            "is_new": is_new,
            "replaces": held,
            "difference": difference,
            "notes": edit.notes,
            "hazards": hazards,
            "warnings": [each.text for each in findings],
        }

    def _review(self, file: File, new: File, edit: Edit) -> tuple[list[str], list[Finding]]:
        membership, old = self._membership, file.network
        proposal = Proposal(
            old,
            new.network,
            changes(old, new.network),
            membership.own_key,
            {*edit.intended, *membership.ledger.barred},
            membership.ledger.removed,
            self._roll.rows.keys(),
            {node.id or 0: membership.presence.release(node) for node in old.nodes},
            {node_id: report.networks for node_id, report in self._roll.reports.items()},
        )
        findings = [*edit.findings, *review(proposal)]
        if membership.file_number != (held := membership.held.head.number):
            cause = f"version {held} does not load here, so this drops whatever it changed"
            findings.append(Finding(cause, True))
        difference = describe(old, new.network, proposal.changes)
        return [*difference, *access_changes(old, new.network)], findings

    def outdated(self) -> list[NodeConfig]:
        nodes, presence = self._membership.file.network.nodes, self._membership.presence
        return [node for node in nodes if presence.release(node) == FIRST_RELEASE]

    def check(self, text: str) -> File:
        """The next version's file, as this host would load it. It blocks."""
        membership = self._membership

        def load(text: str) -> File:
            number = membership.held.head.number + 1
            return File(text, membership.state.check(text, number, membership.key)[0])

        file = without_barred(load(text), membership.ledger.barred, load)
        spare = spare_stand_ins(file.network)
        return load(without_nodes(file, spare)) if spare else file

    async def issue(self, file: File, action: str, ephemeral: Mapping[int, float] = {}) -> None:
        """Sign a file that has been through `check`, while `acting`."""
        membership, admin_key = self._membership, self._admin_key()

        def signed() -> Version:
            held, ids = membership.held, {node.id for node in file.network.nodes}
            marked = held.provenance().ephemeral | dict(ephemeral)
            merged = held.provenance().merged
            if rival := membership.rival:
                merged = [*dict.fromkeys([*merged, *rival.provenance().merged, rival.head.mark])]
            provenance = Provenance(
                membership.own.name,
                round(time.time()),
                action,
                held.heritage(),
                {node_id: away_s for node_id, away_s in marked.items() if node_id in ids},
                merged[-MAX_MERGED:],
            )
            return sign(admin_key, held.head.number + 1, file.text, provenance)

        await membership.issue(await in_thread(signed), file)

    async def win_back(self) -> None:
        """Another host has signed in ignorance of a version. Sign again what that one changed."""
        membership = self._membership
        if (lost := membership.rival) is None:
            return
        is_ours = lost.provenance().signer == membership.own.name
        if not (is_ours or membership.admin_key()):
            return
        try:
            async with self.acting() as file:
                outcome = await self._merge(lost, file) if membership.rival is lost else None
        except (InputError, DaemonError) as error:
            outcome = f"the newest lacks what that one did ({lost.provenance().action}): {error}"
            if not membership.ledger.barred:  # or it must still be shown to the others
                membership.note_rival(None)
        if outcome:
            membership.notice = f"another host signed a version {lost.head.number} too; {outcome}"
            log.warning("%s", membership.notice)
            self._service.events.add("rival_version", {"number": lost.head.number}, logged=False)
        await membership.storage.save()

    async def _merge(self, lost: Version, file: File) -> str | None:
        membership = self._membership
        parts = membership.storage.archive, lost, membership.held, file, self.check
        text, dropped = await in_thread(partial(won_back, *parts))
        new = await in_thread(partial(self.check, text))
        if new.text != file.text:
            ids = {node.id for node in file.network.nodes}
            marks = {i: away_s for i, away_s in lost.provenance().ephemeral.items() if i not in ids}
            await self.issue(new, f"merged a rival version {lost.head.number}", marks)
        membership.note_rival(None)
        if new.text == file.text and not dropped:
            return None
        outcome = f"version {membership.held.head.number} has the changes of both"
        return outcome + f", but for its change to {'; '.join(dropped)}" * bool(dropped)
