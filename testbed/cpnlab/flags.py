"""The flags that several commands share, so that they agree."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class EngineName(StrEnum):
    AUTO = "auto"
    COMPILED = "compiled"
    PYTHON = "python"


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int | None, typer.Option(help="Use this seed, not the scenario's.")]
Seconds = Annotated[float | None, typer.Option(help="Run this long, not as the scenario says.")]
Settle = Annotated[
    str | None,
    typer.Option(metavar="SECONDS|paper", help="First run this long with no traffic."),
]
Warmup = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Run the flows this long before anything is measured."),
]
Routing = Annotated[str | None, typer.Option(metavar="NAME", help="Use this routing algorithm.")]
NetworkName = Annotated[
    str | None,
    typer.Option("--network", metavar="NETWORK", help="Use this file or built-in network."),
]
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
