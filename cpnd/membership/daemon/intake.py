"""The hosts that one version admits."""

import itertools
import re
from collections.abc import Collection

from cpnd.config import NodeConfig, parse_network
from cpnd.files import InputError
from cpnd.membership.changes.difference import tables_of
from cpnd.membership.changes.document import File, Values
from cpnd.membership.changes.editing import with_nodes, with_settings
from cpnd.membership.changes.places import Places
from cpnd.membership.changes.review import uses_new_keys
from cpnd.membership.daemon.edits import refuse_taken_name
from cpnd.membership.daemon.ledger import Invitation, Moment
from cpnd.membership.protocol.messages import Join


class Intake:
    """`reserved` has the names that open tokens will give."""

    def __init__(
        self, file: File, inviter: NodeConfig, places: Places, reserved: Collection[str]
    ) -> None:
        self._file, self._inviter, self._places = file, inviter, places
        nodes, tables = file.network.nodes, tables_of(file.network)
        self._by_key = {node.public_key: node for node in nodes}
        self._ids, self._prefixes = {n.id for n in nodes}, {p for n in nodes for p in n.prefixes}
        self._has_new_keys = any(uses_new_keys(kind, t) for kind in tables for t in tables[kind])
        # A host that named itself after a word in a rule would get what the rule gives.
        words = (w for rule in tables.get("allow", ()) for w in (*rule["from"], *rule["to"]))
        tags = (tag for node in nodes for tag in node.tags)
        self._taken = {w.casefold() for w in (*reserved, *words, *tags, *(n.name for n in nodes))}
        self._now = Moment.now()
        self._nodes: list[NodeConfig] = []
        self._settings: dict[int, Values] = {}
        self.joined: dict[str, int] = {}  # ids, by name
        self.ephemeral: dict[int, float] = {}

    def add(self, invitation: Invitation | None, key: str, request: Join) -> None:
        """Raises InputError, with what to tell the host."""
        if invitation and invitation.used_by not in (None, key):
            raise InputError("this token has been used; ask for a new one")
        if invitation is None or invitation.is_withdrawn:
            raise InputError("this token has been withdrawn; ask for a new one")
        has_joined = invitation.has_admitted(key)
        if key in self._by_key:
            if has_joined is None:
                raise InputError("this host's key is in the network already")
            return  # the answer was lost
        if has_joined and (invitation.name or not invitation.away_s):
            raise InputError("this token has been used, by a node that was removed since")
        if invitation.has_expired(self._now):
            raise InputError("this token has expired; ask for a new one")
        if has_joined is not False and invitation.uses_left <= 0:
            raise InputError(
                f"this token has been used {invitation.uses} time(s); ask for a new one"
            )
        if not request.release and (self._has_new_keys or invitation.tags or not invitation.name):
            raise InputError("this host's release is too old for this network; upgrade cpnd")
        node = (
            self._heir(invitation, key)
            if invitation.replaces
            else self._new(invitation, key, request)
        )
        invitation.bind(key)
        self._by_key[key], self.joined[node.name] = node, node.id or 0
        self._taken.add(node.name.casefold())
        if invitation.away_s:
            self.ephemeral[node.id or 0] = invitation.away_s

    def _heir(self, invitation: Invitation, key: str) -> NodeConfig:
        if (node := self._by_key.get(invitation.replaces)) is None:
            raise InputError(f"{invitation.name} has been removed or replaced since this token")
        changes: Values = {"public_key": key, "endpoint": invitation.endpoint}
        changes["tags"] = invitation.tags and [*dict.fromkeys(node.tags + invitation.tags)]
        self._settings[node.id or 0] = {name: value for name, value in changes.items() if value}
        return node

    def _new(self, invitation: Invitation, key: str, request: Join) -> NodeConfig:
        name, place = invitation.name, (invitation.id, invitation.addresses)
        if name:
            refuse_taken_name(self._file.network, name)
        else:
            name = self._free_name(request)
        # A file that was published since the invitation may have taken its place.
        is_free = invitation.name and self._prefixes.isdisjoint(invitation.node().prefixes)
        node_id, addresses = place if is_free and place[0] not in self._ids else self._places.take()
        node = NodeConfig(
            id=node_id,
            name=name,
            public_key=key,
            addresses=addresses,
            endpoint=invitation.endpoint,
            tags=invitation.tags,
            area=self._inviter.area,
        )
        self._nodes.append(node)
        return node

    def _free_name(self, request: Join) -> str:
        """Hosts from one image often share a name, so that one gets a number."""
        name = request.name
        if request.is_default_name:
            stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:56] or "host"
            names = itertools.chain([stem], (f"{stem}-{i}" for i in itertools.count(2)))
            return next(each for each in names if each.casefold() not in self._taken)
        if not re.fullmatch(r"(?![\d.]+$)\w[\w.-]{0,62}", name):
            raise InputError("a name here is 1 to 63 letters, digits, dots and dashes")
        if name.casefold() in self._taken:
            raise InputError(f"the name {name!r} is taken; give another with --name")
        return name

    def text(self) -> str:
        file = self._file
        if self._settings:
            file = File(
                text := with_settings(file, self._settings), parse_network(text, "the file")
            )
        return with_nodes(file, self._nodes, self._inviter)
