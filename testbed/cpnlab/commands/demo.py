"""cpnlab demo."""

import json
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from cpnlab import flags
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import cell_text


def demo(
    simulated: Annotated[
        bool, typer.Option("--sim", help="Use the simulator, even as root.")
    ] = False,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Watch a flow leave a slow link and a cut one. Without root, this uses the simulator."""
    from cpnlab.demo import play

    console = Console(stderr=as_json, highlight=False)
    result = play(console, simulated)
    flow, engine = result["flows"][0], result["engine"]
    where = "in the simulator" if engine == "simulator" else f"on the {engine} engine"
    summary = (
        f"\n{flow['received']:,} of {flow['sent']:,} packets arrived, "
        f"in {cell_text(flow['delay_ms']['mean'])} ms on average, {where}."
    )
    console.print(Text(summary, "bold"), soft_wrap=True)
    if as_json:
        print(json.dumps(result))
    write_reports(report, result)
    if not flow["received"]:
        raise typer.Exit(1)
