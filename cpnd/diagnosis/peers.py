"""Whether the other nodes' keys work from end to end, and whether each key is on one host."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator

from cpnd.config import Network, NodeConfig
from cpnd.daemon.client import DaemonError, Json
from cpnd.diagnosis import finding
from cpnd.files import InputError

MAX_TRACED = 24  # each may cost a flood


async def check_far_nodes(
    network: Network, own: NodeConfig, state: Json, trace: Callable[[Json], Awaitable[Json]]
) -> list[Json]:
    """A link that is up has proved its peer's key. The others are traced, those in use first."""

    async def ask(name: str) -> Json:
        try:
            return await trace({"destination": name})
        except (InputError, DaemonError):
            return {}

    linked = {row["peer"] for row in state["links"] if row["up"]}
    exits = [network.node(name).name for name in own.use_exit]
    in_use = [row["destination"] for row in state["routes"]]
    ordered = dict.fromkeys(
        [*exits, *in_use, *(node.name for node in network.nodes if node.runs_cpnd)]
    )
    far = [name for name in ordered if name not in linked and name != own.name]
    names = far[:MAX_TRACED] if linked else []
    answers = dict(zip(names, await asyncio.gather(*map(ask, names)), strict=True))
    reached = {name for name, answer in answers.items() if answer.get("reached")}
    causes = {name: cause for name, answer in answers.items() if (cause := answer.get("cause"))}
    found = [finding(f"node {n}", "problem", f"wrong key: {cause}") for n, cause in causes.items()]
    if reached:
        detail = f"{len(reached)} of the {len(far)} nodes beyond the links answered, with good keys"
        found.append(finding("far nodes", "ok", detail))
    unheard = [name for name in names if name not in reached and name not in causes]
    if away := [name for name in unheard if network.node(name).may_be_away]:
        found.append(finding("far nodes", "ok", f"away: {', '.join(away)}"))
    if silent := [name for name in unheard if name not in away]:
        detail = (
            f"no path to {', '.join(silent)}: down, or cut off, or this node is not in its file"
        )
        found.append(finding("far nodes", "warning", detail))
    return found


def check_shared_keys(state: Json) -> Iterator[Json]:
    hosts = {row.get("shared_key_of"): row.get("shared_key_hosts") for row in state["links"]}
    for owner in filter(None, hosts):
        detail = (
            f"duplicate key: the hosts at {' and '.join(hosts[owner] or ())} both run as {owner}; "
            "give one of them a new key (`cpnctl genkey`) and a [[node]] of its own"
        )
        yield finding(f"node {owner}", "problem", detail)
