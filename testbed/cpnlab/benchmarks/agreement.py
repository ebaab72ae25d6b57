"""cpnlab bench agreement: the same scenarios in the simulator and on real daemons."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cpnd.config import Network
from cpnlab import flags
from cpnlab.netns import runner
from cpnlab.networks import resolve_network, sketch
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import Cell, Claim, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.results import Result, flow_path, is_tcp
from cpnlab.scenario import Scenario, bind, load_scenario
from cpnlab.sim import simulate

EXAMPLE = "sudo cpnlab bench agreement etc/scenarios/failover.toml"
TOLERANCE_SHARE = 0.1
TOLERANCE_MS = 2
TCP_TOLERANCE_SHARE = 0.2
TCP_FIGURES = ("goodput_mbps", "round_trip_ms")
TCP_LINES: dict[str, dict[str, float]] = {
    "clean": {"capacity_mbps": 20, "delay_ms": 15},
    "lossy": {"capacity_mbps": 20, "delay_ms": 15, "loss_percent": 1},
    "bloated": {"capacity_mbps": 10, "delay_ms": 10, "queue_ms": 600},
    "shallow": {"capacity_mbps": 20, "delay_ms": 40, "queue_ms": 8},
    "long": {"capacity_mbps": 10, "delay_ms": 150, "queue_ms": 300},
}

SCENARIOS: dict[str, dict[str, Any]] = {
    "failover": {
        "network": "diamond",
        "seconds": 15,
        "flow": [{"from": "a", "to": "d", "pps": 200}],
        "event": [{"at": 5, "link": ["b", "d"], "delay_ms": 65}],
    },
    "queues": {
        "network": "diamond",
        "seconds": 15,
        "background_mbps": 2,
        "flow": [{"from": "a", "to": "d", "pps": 100, "pattern": "poisson"}],
        "event": [{"node": relay, "rate_mbps": 5} for relay in "bc"],
    },
    "backbone": {
        "network": "abilene",
        "seconds": 15,
        "flow": [
            {"from": "New York", "to": "Sunnyvale"},
            {"from": "Seattle", "to": "Atlanta"},
        ],
        "event": [{"at": 5, "link": ["Denver", "Kansas City"], "state": "down"}],
    },
}


def command(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[SCENARIO]...", show_default="the built-in scenarios"),
    ] = None,
    realtime: flags.Realtime = False,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Check that the simulator and real daemons agree on paths, delays and TCP. Needs root."""
    cases = {str(file): load_scenario(file) for file in files or ()}
    cases = cases or {name: _built_in(name) for name in SCENARIOS} | {
        control: tcp_scenario(control) for control in ("cubic", "bbr")
    }
    document = Document("The simulator against real daemons")
    rows: list[list[Cell]] = []
    tcp_rows: list[list[Cell]] = []
    for name, (scenario, network) in cases.items():
        typer.echo(f"Running {name}", err=True)
        real = runner.run(scenario, network, realtime=realtime)
        simulated = simulate(scenario, network)
        document.runs |= {f"{name}, real": real, f"{name}, simulated": simulated}
        for flows in zip(real["flows"], simulated["flows"], strict=True):
            label = f"{name}: {flows[0]['from']} → {flows[0]['to']}"
            if is_tcp(flows[0]):
                tcp_rows.append([label, *(flow[key] for key in TCP_FIGURES for flow in flows)])
                document.claims.append(judge_tcp(label, *flows))
                continue
            delays = [flow["delay_ms"]["mean"] for flow in flows]
            losses = [flow["loss_percent"] for flow in flows]
            rows.append([label, flows[0]["path"] == flows[1]["path"], *delays, *losses])
            document.claims.append(judge(label, *flows))
    columns = ["flow", "same_path", "real_ms", "simulated_ms"]
    columns += ["real_loss_percent", "simulated_loss_percent"]
    document.tables.append(Table("The path at the end, mean delay and loss", columns, rows))
    if tcp_rows:
        columns = [f"{run}_{key}" for key in TCP_FIGURES for run in ("real", "simulated")]
        document.tables.append(Table("TCP", ["flow", *columns], tcp_rows))
    document.seeds = sorted({scenario.seed for scenario, _ in cases.values()})
    print_document(document, as_json)
    write_reports(report, document)


def _built_in(name: str) -> tuple[Scenario, Network]:
    scenario = Scenario.model_validate(SCENARIOS[name])
    return bind(scenario, resolve_network(scenario.network))


def tcp_scenario(control: str) -> tuple[Scenario, Network]:
    """An upload on each kind of line. They are outside the tunnel, so only TCP is compared."""
    keys = {"from": "sender", "protocol": "tcp", "congestion_control": control, "outside": True}
    flows = [keys | {"to": name} for name in TCP_LINES]
    scenario = Scenario.model_validate({"seconds": 20, "ga": False, "flow": flows})
    return bind(scenario, sketch(("sender", name, None, line) for name, line in TCP_LINES.items()))


def judge_tcp(label: str, real: Result, simulated: Result) -> Claim:
    text = f"{label}: goodput within {TCP_TOLERANCE_SHARE:.0%} of the kernel's"
    if not real["goodput_mbps"]:
        return Claim(text, "on real daemons, nothing arrived", False)
    error = simulated["goodput_mbps"] / real["goodput_mbps"] - 1
    return Claim(text, f"{error:+.0%}", abs(error) <= TCP_TOLERANCE_SHARE)


def judge(label: str, real: Result, simulated: Result) -> Claim:
    text = f"{label}: one path, and mean delay within {TOLERANCE_SHARE:.0%} or {TOLERANCE_MS} ms"
    real_ms, simulated_ms = real["delay_ms"]["mean"], simulated["delay_ms"]["mean"]
    if real_ms is None or simulated_ms is None:
        return Claim(text, "in one of the runs, no packet arrived", False)
    paths = dict.fromkeys(map(flow_path, (real, simulated)))
    close = abs(real_ms - simulated_ms) <= max(TOLERANCE_MS, TOLERANCE_SHARE * real_ms)
    measured = f"{' against '.join(paths)}; {real_ms - simulated_ms:+.2f} ms on real daemons"
    return Claim(text, measured, close and len(paths) == 1)
