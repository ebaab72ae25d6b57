"""The flags that several commands share, so that they agree."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer


class EngineName(StrEnum):
    AUTO = "auto"
    COMPILED = "compiled"
    PYTHON = "python"


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Routing = Annotated[str | None, typer.Option(metavar="NAME", help="Use this routing algorithm.")]
ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario file.")]
Seeds = Annotated[
    int, typer.Option(min=1, max=10_000, help="Repeat with this many seeds, counting from --seed.")
]
Jobs = Annotated[
    int | None,
    typer.Option(min=1, max=1024, help="Local processes.", show_default="one for each core"),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
Hosts = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Run real daemons on these machines, over SSH."),
]
Ssh = Annotated[
    str | None,
    typer.Option(metavar="COMMAND", help="Log in to the hosts with this.", show_default="ssh"),
]
Engine = Annotated[
    EngineName, typer.Option(case_sensitive=False, help="The daemons' forwarding engine.")
]
Ipv6 = Annotated[bool, typer.Option("--ipv6", help="Carry the links over IPv6, not IPv4.")]
Realtime = Annotated[
    bool,
    typer.Option("--realtime", help="Use real-time priority, so that other work adds no delay."),
]

Overrides = dict[str, Any]
"""For `load_scenario`."""

_OVERRIDES = {
    "seed": Annotated[int | None, typer.Option(help="Use this seed, not the scenario's.")],
    "seconds": Annotated[float | None, typer.Option(help="Run this long, not as the file says.")],
    "settle_s": Annotated[
        str | None,
        typer.Option("--settle", metavar="SECONDS|paper", help="First idle for this long."),
    ],
    "warmup_s": Annotated[
        float | None,
        typer.Option("--warmup", metavar="SECONDS", help="First run the flows, unmeasured."),
    ],
    "routing": Routing,
    "network": Annotated[
        str | None,
        typer.Option("--network", metavar="NETWORK", help="Use this file or built-in network."),
    ],
}


def with_overrides(command: Callable[..., None]) -> Callable[..., None]:
    """Put the flags that override a scenario in place of a command's second parameter."""
    file, slot, *rest = inspect.signature(command).parameters.values()
    keys = [key for key in _OVERRIDES if all(key != each.name for each in rest)]

    @wraps(command)
    def gathered(**given: Any) -> None:
        command(overrides={key: given.pop(key) for key in keys}, **given)

    added = [slot.replace(name=key, annotation=_OVERRIDES[key], default=None) for key in keys]
    vars(gathered)["__signature__"] = inspect.Signature([file, *added, *rest])
    return gathered
