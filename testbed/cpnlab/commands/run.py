"""cpnlab run and cpnlab sim: a scenario on real daemons, or in virtual time."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from cpnd.files import InputError
from cpnlab import flags
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.runs import brief_document
from cpnlab.report.terminal import print_document
from cpnlab.results import Result
from cpnlab.scenario import load_scenario

PcapOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Record every node's packets in this file.")
]


@flags.with_overrides
def run(
    file: flags.ScenarioFile,
    overrides: flags.Overrides,
    hosts: flags.Hosts = None,
    ssh: flags.Ssh = None,
    engine: flags.Engine = flags.EngineName.AUTO,
    ipv6: flags.Ipv6 = False,
    realtime: flags.Realtime = False,
    pcap: PcapOption = None,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Run a scenario on real daemons, in network namespaces, as root; or on --hosts."""
    from cpnlab.netns import runner
    from cpnlab.remote.hosts import load_machines

    scenario, loaded = load_scenario(file, **overrides)
    runs: Callable[..., Result] = runner.run
    if machines := load_machines(hosts, ssh):
        from cpnlab.remote.runner import run as run_on_machines

        if pcap:
            raise InputError("--pcap needs one machine; on a host, use `cpnctl capture`")
        runs = partial(run_on_machines, machines=machines)
    starting = f"Starting {len(loaded.nodes)} daemons"
    with _recording(pcap) as recording, _progress(starting, scenario.seconds) as show:
        result = runs(
            scenario,
            loaded,
            engine=engine,
            ipv6=ipv6,
            realtime=realtime,
            progress=lambda now, _: show(now),
            **recording,
        )
    _finish(result, as_json, report)


@flags.with_overrides
def sim(
    file: flags.ScenarioFile,
    overrides: flags.Overrides,
    plain: Annotated[
        bool, typer.Option("--plain", help="Run a tunnel like WireGuard, and no cpnd.")
    ] = False,
    pcap: PcapOption = None,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Run a scenario in virtual time, on the daemon's own code. A seed repeats its run."""
    from cpnlab.sim import simulate

    scenario, loaded = load_scenario(file, **overrides)
    if plain and pcap:
        raise InputError("--pcap records cpnd's packets, and --plain runs no cpnd")
    starting = f"Starting {len(loaded.nodes)} nodes"
    with _recording(pcap) as recording, _progress(starting, scenario.seconds) as show:
        result = simulate(scenario, loaded, plain=plain, progress=show, **recording)
    _finish(result, as_json, report)


@contextmanager
def _recording(path: Path | None) -> Iterator[dict[str, Any]]:
    """The argument that makes a runner record."""
    if path is None:
        yield {}
        return
    from cpnlab.pcap import Writer

    with Writer(path) as pcap:
        yield {"pcap": pcap}
    print(pcap.summary(), file=sys.stderr)


@contextmanager
def _progress(starting: str, seconds: float) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(starting, total=None)
        yield lambda now: bar.update(
            task, description=f"{now:.0f} of {seconds:g} s", completed=now, total=seconds
        )


def _finish(result: Result, as_json: bool, report: list[Path] | None) -> None:
    if as_json:
        print(json.dumps(result))
    else:
        print_document(brief_document(result))
    write_reports(report, result)
