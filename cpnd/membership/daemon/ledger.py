"""The invitations that this host has issued, and the removals that it has seen."""

import contextlib
import hashlib
import time
from pathlib import Path

import msgspec

from cpnd.config import Network, NodeConfig
from cpnd.files import InputError, read_text
from cpnd.membership.state import State

MAX_OPEN = 1000
MAX_KEPT = 2000  # a spent one is kept so that its holder is told why it is refused
MAX_HOLDERS = 4096  # that are remembered of one token
MAX_REMOVED = 2000
MAX_FREED = 4096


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
    """With a name it is for one host, whose place it reserves. Without, each joiner brings one."""

    secret: bytes
    name: str
    id: int
    addresses: tuple[str, ...]
    endpoint: str | None
    made: Moment
    lifetime_s: float
    used_by: str | None = None  # a public key, if it has a name
    has_joined: bool = False  # a stored version has had that key
    is_withdrawn: bool = False
    tags: tuple[str, ...] = ()
    away_s: float = 0.0  # after which its hosts are removed
    replaces: str | None = None  # the public key of the node whose place it gives
    uses: int = 1
    used: int = 0
    holders: dict[str, bool] = {}  # without a name: by public key, whether it has joined

    @property
    def label(self) -> str:
        return hashlib.sha256(self.secret).hexdigest()[:8]

    @property
    def uses_left(self) -> int:
        return int(not self.has_joined) if self.name else self.uses - self.used

    def has_expired(self, now: Moment) -> bool:
        return not 0 <= now.since(self.made) < self.lifetime_s

    def is_open(self, now: Moment) -> bool:
        return self.uses_left > 0 and not (self.is_withdrawn or self.has_expired(now))

    def has_admitted(self, key: str) -> bool | None:
        """None if it was never shown with this key, and False if that join did not finish."""
        return self.has_joined if key == self.used_by else self.holders.get(key)

    def bind(self, key: str) -> None:
        if self.name:
            self.used_by = key
            return
        self.used += self.holders.pop(key, True)
        self.holders[key] = False
        if len(self.holders) > MAX_HOLDERS:
            del self.holders[next(iter(self.holders))]

    def node(self) -> NodeConfig:
        return NodeConfig(
            id=self.id,
            name=self.name,
            addresses=self.addresses,
            endpoint=self.endpoint,
            tags=self.tags,
        )


class Ledger(msgspec.Struct):
    """Every member keeps one, as the administrator's key may move to any."""

    last_id: int = 0
    invitations: list[Invitation] = []
    removed: list[str] = []  # public keys, so that an old copy of the file brings none back unseen
    freed: list[str] = []  # addresses, the one that has been free longest first
    barred: list[str] = []  # removed keys that are in the file only because its signer did not know
    rival: tuple[int, bytes] | None = None  # the number and mark of the version that it passed over

    @classmethod
    def read(cls, state: State) -> "Ledger":
        """Raises InputError."""
        if not (path := state.ledger_file).exists():
            return cls()
        try:
            return msgspec.json.decode(read_text(path), type=cls)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: {error}") from None

    def encode(self) -> bytes:
        now = Moment.now()
        self.invitations = sorted(self.invitations, key=lambda each: each.is_open(now))[-MAX_KEPT:]
        return msgspec.json.encode(self)

    def note_joined(self, network: Network) -> None:
        """Spend the tokens of the hosts that are in this network."""
        keys = {node.public_key for node in network.nodes}
        for each in self.invitations:
            each.has_joined |= each.used_by in keys
            each.holders.update((key, True) for key in keys & each.holders.keys() if key)

    def note_change(self, old: Network, new: Network) -> None:
        keys = {node.public_key for node in new.nodes}
        gone = [n for n in old.nodes if n.public_key not in keys and not n.is_stand_in]
        self.removed = [*self.removed, *(n.public_key or "" for n in gone)][-MAX_REMOVED:]
        self.last_id = max([self.last_id, *(node.id or 0 for node in gone)])
        before, after = (
            dict.fromkeys(a.partition("/")[0] for node in each.nodes for a in node.addresses)
            for each in (old, new)
        )
        self.freed = [each for each in (*self.freed, *before) if each not in after][-MAX_FREED:]
        self.note_joined(new)

    def open(self) -> list[Invitation]:
        now = Moment.now()
        return [each for each in self.invitations if each.is_open(now)]
