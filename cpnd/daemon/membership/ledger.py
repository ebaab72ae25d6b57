"""The invitations that this host has issued, and the removals that it has seen."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec

from cpnd.config import Network, NodeConfig
from cpnd.daemon.state import State
from cpnd.files import InputError, read_text

MAX_OPEN = 1000
MAX_KEPT = 2000  # a spent one is kept so that its holder is told why it is refused
MAX_REMOVED = 2000


class Moment(msgspec.Struct, frozen=True):
    boot: str
    since_boot_s: float
    wall_s: float

    @classmethod
    def now(cls) -> "Moment":
        boot = ""
        with contextlib.suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return cls(boot, time.clock_gettime(time.CLOCK_BOOTTIME), time.time())

    def since(self, earlier: "Moment") -> float:
        """The wall clock counts only across a reboot, where there is no other."""
        if self.boot and self.boot == earlier.boot:
            return self.since_boot_s - earlier.since_boot_s
        return self.wall_s - earlier.wall_s


class Invitation(msgspec.Struct):
    secret: bytes
    name: str
    id: int
    addresses: tuple[str, ...]
    endpoint: str | None
    made: Moment
    lifetime_s: float
    used_by: str | None = None  # a public key
    has_joined: bool = False  # a stored version has had that key
    is_withdrawn: bool = False

    def has_expired(self, now: Moment) -> bool:
        return not 0 <= now.since(self.made) < self.lifetime_s

    def is_open(self, now: Moment) -> bool:
        return not (self.has_joined or self.is_withdrawn or self.has_expired(now))

    def node(self) -> NodeConfig:
        return NodeConfig(
            id=self.id,
            name=self.name,
            public_key=self.used_by,
            addresses=self.addresses,
            endpoint=self.endpoint,
        )


class Ledger(msgspec.Struct):
    last_id: int = 0
    invitations: list[Invitation] = []
    removed: list[str] = []  # public keys, so that an old copy of the file brings none back unseen

    @classmethod
    def read(cls, state: State) -> "Ledger":
        """Raises InputError."""
        if not (path := _path(state)).exists():
            return cls()
        try:
            return msgspec.json.decode(read_text(path), type=cls)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: {error}; delete it, which voids all tokens") from None

    def write(self, state: State) -> None:
        now = Moment.now()
        self.invitations = sorted(self.invitations, key=lambda each: each.is_open(now))[-MAX_KEPT:]
        self.removed = self.removed[-MAX_REMOVED:]
        state.write(_path(state), msgspec.json.encode(self))

    @staticmethod
    def discard(state: State) -> None:
        _path(state).unlink(missing_ok=True)

    def note_joined(self, network: Network) -> bool:
        """Spend the tokens of the hosts that are in this network. Returns whether any was new."""
        keys = {node.public_key for node in network.nodes}
        joined = [i for i in self.invitations if i.used_by in keys and not i.has_joined]
        for each in joined:
            each.has_joined = True
        return bool(joined)

    def note_removed(self, nodes: Sequence[NodeConfig]) -> None:
        self.removed += [node.public_key for node in nodes if node.public_key]
        self.last_id = max(self.last_id, *(node.id or 0 for node in nodes))

    def open(self) -> list[Invitation]:
        now = Moment.now()
        return [each for each in self.invitations if each.is_open(now)]


def _path(state: State) -> Path:
    return state.directory / "invitations.json"
