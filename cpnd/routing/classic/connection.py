"""What a source keeps for each class and destination that it sends to."""

from dataclasses import dataclass, field

from cpnd.routing.base import Timer
from cpnd.routing.classic.packets import WORD
from cpnd.routing.goals import Quality, forward_loss
from cpnd.routing.paths import Path

LOSS_MEMORY = 1 - 1 / 256  # for each packet sent, so N settles at 256


class PathLoss:
    """N and A of equation 8. Both fade, which keeps the estimate recent.

    N comes from the sequence numbers in ACKs, so that packets in flight do not count as lost.
    Where ACKs are given with their path, both start again with each route.
    """

    def __init__(self) -> None:
        self.next_sequence = 0
        self._path: Path = ()
        self._sent = self._acknowledged = 0.0

    def acknowledge(self, sequence: int, path: Path = ()) -> int:
        """Returns how many more packets this ACK shows to have been sent."""
        advance = sequence + 1 - self.next_sequence & WORD
        if advance > WORD // 2:  # overtaken
            if path == self._path:
                self._acknowledged += LOSS_MEMORY ** (WORD + 1 - advance)
            return 0
        self.next_sequence = sequence + 1 & WORD
        if path != self._path:
            self._path, self._sent, self._acknowledged = path, 1.0, 1.0
            return advance
        kept = LOSS_MEMORY**advance
        self._sent = self._sent * kept + (1 - kept) / (1 - LOSS_MEMORY)
        self._acknowledged = self._acknowledged * kept + (advance > 0)
        return advance

    @property
    def loss(self) -> float:
        return forward_loss(self._sent, self._acknowledged)


@dataclass(slots=True, eq=False)
class Connection:
    destination: int
    class_id: int
    active_at: float  # when it was last seen to have packets
    path: Path = ()  # empty while there is no route
    quality: Quality | None = None
    found_by: str = ""
    switches: int = 0
    path_loss: PathLoss = field(default_factory=PathLoss)
    smart_credit: float = 0.0  # smart packets that the dumb ones have earned
    searched_at: float = float("-inf")
    packets: int = 0  # that the route had carried at the last check
    awaiting_ack: bool = False  # since the last check
    broken: bool = False  # a whole retry interval brought no ACK over `path`
    answered_at: float = 0.0  # when it last had no ACK overdue
    timer: Timer | None = None
