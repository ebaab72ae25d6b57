"""Presents one run's result as tables and charts. Older result files lack some fields."""

from pathlib import PurePath

from cpnlab.report.document import Cell, Curve, Document, Table, cell_text
from cpnlab.results import Result, flow_label, flow_path, host_notes, is_tcp

MAX_FLOWS_CHARTED = 10
MAX_LINKS_CHARTED = 24
_NAMES = ("from", "to", "class")
_COUNTS = ("sent", "received", "loss_percent", "reordered")
_COLUMNS = (*_COUNTS, "mean_ms", "p50_ms", "p99_ms", "jitter_ms", "switches")
_TCP_FIGURES = ("congestion_control", "goodput_mbps", "round_trip_ms", "bytes", "retransmitted")
_NOT_ON_TERMINAL = {"received", "p50_ms", "jitter_ms", "bytes"}


def run_document(result: Result) -> Document:
    streams = [flow for flow in result["flows"] if not is_tcp(flow)]
    transfers = [flow for flow in result["flows"] if is_tcp(flow)]
    tables = [_stream_table(streams)] if streams or not transfers else []
    if len(streams) > 1 and (whole := result.get("overall")):
        tables.append(Table("Overall", ["flows", *_COLUMNS], [[len(streams), *_figures(whole)]]))
    tables += [_transfer_table(transfers)] if transfers else []
    if hosts := result.get("hosts"):
        tables.append(Table("Hosts", list(hosts[0]), [list(host.values()) for host in hosts]))
    return Document(
        title=f"{result['routing']} on {network_name(result)}",
        tables=tables,
        notes=host_notes(result),
        runs={result["routing"]: result},
        seeds=[result["seed"]],
        scenario=result["scenario"],
    )


def brief_document(result: Result) -> Document:
    """For the terminal: fewer columns, so that a row fits a line, and what the run cost."""
    whole, data, control = run_document(result), result["data_bytes"], result["control_bytes"]
    share = f" ({control / data:.1%} of the data)" if data else ""
    cost = (
        f"{result['seconds']:g} s, routing {result['routing']}, engine {result['engine']}, "
        f"seed {result['seed']}: {data:,} data bytes, {control:,} control bytes{share}"
    )
    return Document(
        tables=[table.without(_NOT_ON_TERMINAL) for table in whole.tables if table.rows],
        notes=[*filter(None, map(_load_note, result["flows"])), *whole.notes, cost],
    )


def _load_note(flow: Result) -> str:
    if frames := flow.get("frames"):
        return (
            f"{flow_label(flow)}: {frames['on_time']:,} of {frames['sent']:,} frames whole "
            f"within {frames['deadline_ms']:g} ms"
        )
    if transfers := flow.get("transfers"):
        return (
            f"{flow_label(flow)}: {transfers['completed']:,} transfers, half within "
            f"{cell_text(transfers['p50_ms'])} ms and 95% within {cell_text(transfers['p95_ms'])}"
        )
    return ""


def _stream_table(flows: list[Result]) -> Table:
    errors = ["clock_error_ms"] * any(flow.get("clock_error_ms") for flow in flows)
    rows = [
        [
            *(flow[key] for key in _NAMES),
            *_figures(flow),
            flow_path(flow),
            *(flow[key] for key in errors),
        ]
        for flow in flows
    ]
    return Table("Flows", [*_NAMES, *_COLUMNS, "last_path", *errors], rows)


def _figures(flow: Result) -> list[Cell]:
    delays = (flow["delay_ms"][key] for key in ("mean", "p50", "p99"))
    return [*(flow[key] for key in _COUNTS), *delays, flow["jitter_ms"], flow["switches"]]


def _transfer_table(flows: list[Result]) -> Table:
    keys = (*_NAMES, *_TCP_FIGURES, "switches")
    rows = [[*(flow[key] for key in keys), flow_path(flow)] for flow in flows]
    return Table("TCP flows", [*keys, "last_path"], rows)


def network_name(result: Result) -> str:
    return PurePath(result["scenario"]["network"]).name or "a network"


def busiest_links(result: Result) -> list[Result]:
    """Each direction of each link, with a label. The fullest come first."""
    ways = result.get("links", [])
    parallel = {(way["from"], way["to"]) for way in ways if way["number"]}
    labelled = []
    for way in ways:
        number = f" #{way['number']}" if (way["from"], way["to"]) in parallel else ""
        labelled.append(way | {"label": f"{way['from']} → {way['to']}{number}"})
    return sorted(labelled, key=lambda way: (-(way["utilisation_percent"] or 0), -way["mbps"]))


def run_curves(result: Result) -> list[Curve]:
    """The distribution of the first flows' delays, and the use of the busiest links."""
    curves = []
    flows = [each for each in enumerate(result["flows"], 1) if each[1].get("delay_quantiles")]
    if flows:
        series = {
            f"{number}. {flow_label(flow)}": [
                (point["delay_ms"], point["percent"]) for point in flow["delay_quantiles"]
            ]
            for number, flow in flows[:MAX_FLOWS_CHARTED]
        }
        curves.append(Curve("Delays", "Delay (ms)", "Packets within this delay (%)", series))
    if ways := busiest_links(result)[:MAX_LINKS_CHARTED]:
        is_limited = all(way["utilisation_percent"] is not None for way in ways)
        key = "utilisation_percent" if is_limited else "mbps"
        title = "Utilisation (%)" if is_limited else "Load (Mbit/s)"
        curves.append(Curve("Links", "Link", title, {"": [(w["label"], w[key]) for w in ways]}))
    return curves
