"""Whether a flow keeps a clean direct link from its start, and leaves it for real loss."""

from cpnlab.networks import sketch
from cpnlab.sdn.fabric import Fabric

HOSTS = ("n1", "n2")
NETWORK = sketch("n1-n2:5 n1-n3:5 n3-n2:5")
WATCH_S = 7
PING_INTERVALS_S = (0.01, 0.02, 0.05)
LOSS_PERCENT = 5
LOSS_PING_INTERVAL_S = 0.02
PATIENCE_S = 30
POLL_S = 0.1


def stays_direct(fabric: Fabric, ping_interval_s: float) -> bool:
    """The hard case is a ping that begins before discovery ends: its packets wait, then burst."""
    fabric.start_ping(*HOSTS, ping_interval_s)
    fabric.run(WATCH_S)
    rows = fabric.query("paths")["paths"]
    return len(rows) == 2 and all(len(row["path"]) == 2 and not row["changes"] for row in rows)


def seconds_to_leave_loss(fabric: Fabric) -> float | None:
    """Until both directions take the detour; None if they do not."""
    fabric.start_ping(*HOSTS, LOSS_PING_INTERVAL_S)
    fabric.run(WATCH_S)
    fabric.set_link(*HOSTS, loss_percent=LOSS_PERCENT)
    started_at = fabric.now
    while fabric.now < started_at + PATIENCE_S:
        fabric.run(POLL_S)
        if [len(row["path"]) for row in fabric.query("paths")["paths"]] == [3, 3]:
            return fabric.now - started_at
    return None
