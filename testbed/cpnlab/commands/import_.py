"""cpnlab import: print any topology as a network file."""

import json
import math
import sys
from enum import StrEnum
from typing import Annotated

import typer

from cpnd.files import InputError
from cpnlab import flags


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


def import_(
    source: Annotated[
        str | None,
        typer.Argument(metavar="FILE", help="A topology file, or a built-in name."),
    ] = None,
    delay_ms: Annotated[
        float | None,
        typer.Option(min=0, max=60_000, help="The delay of links whose length is unknown."),
    ] = None,
    rate_mbps: Annotated[
        float | None,
        typer.Option(min=0.001, max=10_000_000, help="The rate of links that have none."),
    ] = None,
    areas: Annotated[
        int | None, typer.Option(min=1, max=65_535, help="Split it into this many connected areas.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The file's code page, such as cp1251.")
    ] = None,
    decimal: Annotated[
        Decimal | None, typer.Option(help="The decimal mark, if the file leaves it in doubt.")
    ] = None,
    show_list: Annotated[bool, typer.Option("--list", help="List the built-in names.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Print a topology as a network file, and say what was assumed."""
    from cpnlab.networks import built_in, dump_network
    from cpnlab.networks.resolve import Hints, import_network

    if show_list:
        names = built_in.listing()
        print(json.dumps({"networks": names}) if as_json else "\n".join(names))
        return
    if source is None:
        raise InputError("name a file or a built-in network; --list shows the latter")
    if math.isnan((delay_ms or 0) + (rate_mbps or 0)):
        raise InputError("--delay-ms and --rate-mbps need numbers")
    mark = {Decimal.POINT: ".", Decimal.COMMA: ",", None: None}[decimal]
    spec = f"{source}:areas={areas}" if areas else source
    imported = import_network(spec, hints=Hints(encoding, mark, delay_ms, rate_mbps))
    print(imported.summary(), file=sys.stderr)
    if as_json:
        network = imported.network.model_dump(mode="json", exclude_none=True)
        print(json.dumps(network | {"assumptions": imported.assumptions}))
    else:
        # A network file is UTF-8, whatever the terminal's locale.
        typer.echo(dump_network(imported.network).encode(), nl=False)
