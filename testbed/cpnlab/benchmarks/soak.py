"""cpnlab bench soak: ten daemons under random faults and traffic, watched for leaks."""

import random
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import typer

from cpnd.config import Network
from cpnlab import flags
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import Cell, Claim, Curve, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.results import FlowRecord
from cpnlab.scenario import Flow

EXAMPLE = "sudo cpnlab bench soak --minutes 2 --report soak.html"
NAMES = [f"n{number}" for number in range(10)]
RESTARTED = NAMES[-3:]  # the others run throughout, or a restart would hide a leak
STEP_S = 2  # each brings a fault, a flow and a sample
FAULT_S = (1, 10)
FLOW_S = (2, 20)
WARM_UP_SHARE = 0.25
WINDOW_SHARE = 0.1  # of the samples, whose median stands for a moment
MEMORY_SLACK_BYTES = 1 << 20  # one arena of Python's allocator
MOST_MEMORY_BYTES = 80e6
SETTLE_S = 10
LINK_FAULTS: dict[str, dict[str, Any]] = {
    "cut": {"up": False},
    "delay": {"delay_ms": 60, "jitter_ms": 10},
    "loss": {"loss_percent": 15},
    "thin link": {"rate_mbps": 0.5},
}


class Sample(NamedTuple):
    at: float
    memory_bytes: int
    open_files: int


def command(
    minutes: Annotated[float, typer.Option(min=0.1, max=240, help="How long.")] = 20,
    seed: Annotated[int, typer.Option(help="Chooses the faults and the traffic.")] = 1,
    engine: flags.Engine = flags.EngineName.AUTO,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Run ten daemons under random faults, and watch their memory and files. Needs root."""
    rng = random.Random(seed)
    with Lab(_petersen_graph(rng), seed=seed, engine=engine) as lab:
        soak = _Soak(lab, rng)
        soak.run(60 * minutes)
        unconnected = soak.unconnected_pairs()
        logs = [path.read_text(errors="replace") for path in lab.rig.directory.glob("*/*.log")]
    failed_logs = [log for log in logs if "Traceback" in log]
    document = _document(soak, unconnected, failed_logs)
    document.seeds = [seed]
    print_document(document, as_json)
    write_reports(report, document)
    if failed_logs:
        raise typer.Exit(1)


def _petersen_graph(rng: random.Random) -> Network:
    pairs = [p for i in range(5) for p in ((i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5))]
    links = [(NAMES[a], NAMES[b], rng.randint(1, 10)) for a, b in pairs]
    voice = {"name": "voice", "goal": "jitter", "dscp": 46, "copies": 2}
    return sketch(links, nodes=NAMES, classes=[voice])


class _Soak:
    def __init__(self, lab: Lab, rng: random.Random) -> None:
        self.faults: Counter[str] = Counter()
        self.samples: dict[str, list[Sample]] = defaultdict(list)
        self.packets: Counter[str] = Counter()
        self._lab, self._rng = lab, rng
        self._repairs: dict[object, tuple[float, Callable[[], object]]] = {}  # by what is broken

    def run(self, seconds: float) -> None:
        lab, flows, minute = self._lab, [], 0
        while lab.now < seconds:
            self._repair(lab.now)
            self._break_something()
            flows.append(self._start_flow())
            lab.run(STEP_S)
            self._sample()
            if lab.now >= 60 * (minute + 1):
                minute += 1
                typer.echo(f"{minute} min: {self._progress()}", err=True)
        self._repair(float("inf"))
        lab.drain()
        for record in flows:
            self.packets.update(
                sent=record.sent_count, received=record.received_count, twice=record.duplicates
            )

    def _progress(self) -> str:
        daemons = (each for name, each in self.samples.items() if name.startswith("cpnd on"))
        sizes = " ".join(f"{samples[-1].memory_bytes / 2**20:.1f}" for samples in daemons)
        return f"{self.faults.total()} faults so far; the daemons' MiB: {sizes}"

    def _break_something(self) -> None:
        lab, rng = self._lab, self._rng
        kind = rng.choice([*LINK_FAULTS, "killed node", "reload"])
        name, config = rng.choice(RESTARTED), rng.choice(lab.network.all_links())
        link, until = lab.link(*config.between), lab.now + rng.uniform(*FAULT_S)
        if kind in LINK_FAULTS and link not in self._repairs:
            before = {key: getattr(link.shapes[0], key) for key in LINK_FAULTS[kind]}
            self._repairs[link] = until, partial(link.set, **before)
            link.set(**LINK_FAULTS[kind])
        elif kind == "killed node" and name not in self._repairs:
            self._repairs[name] = until, partial(lab.start_node, name)
            lab.stop_node(name)
        elif kind == "reload":
            voice, *extra = lab.network.classes
            classes = [voice] if extra else [voice, {"name": "bulk", "goal": "loss", "dscp": 8}]
            lab.reload(lab.network.replace(classes=classes))
        else:
            return
        self.faults[kind] += 1

    def _repair(self, now: float) -> None:
        for broken in [key for key, (until, _) in self._repairs.items() if until <= now]:
            self._repairs.pop(broken)[1]()

    def _start_flow(self) -> FlowRecord:
        rng = self._rng
        source, destination = rng.sample(NAMES, 2)
        flow = Flow(
            source=source,
            destination=destination,
            pps=rng.choice([10, 50, 200]),
            bytes=rng.choice([64, 1024, 3000]),
            class_name=rng.choice([each.name for each in self._lab.network.classes] + ["default"]),
            stop=self._lab.now + rng.uniform(*FLOW_S),
        )
        return self._lab.add_flow(flow)

    def _sample(self) -> None:
        for name, node in self._lab.nodes.items():
            node.check()
            for program, process in ("cpnd", node.process), ("cpnd-ga", node.ga):
                if process and name not in RESTARTED:
                    sample = Sample(self._lab.now, process.memory_bytes(), process.open_files())
                    self.samples[f"{program} on {name}"].append(sample)

    def unconnected_pairs(self) -> int:
        """Once all is mended, how many ordered pairs of nodes cannot pass a packet."""
        lab = self._lab
        lab.wait_until_up()
        records = [
            lab.add_flow(Flow(source=a, destination=b, pps=1, bytes=64))
            for a in NAMES
            for b in NAMES
            if a != b
        ]
        deadline = lab.now + SETTLE_S
        while lab.now < deadline and not all(record.received_count for record in records):
            lab.run(0.5)
        return sum(not record.received_count for record in records)


def _before_and_after(samples: list[Sample], field: str) -> tuple[int, int]:
    values = [getattr(sample, field) for sample in samples[int(WARM_UP_SHARE * len(samples)) :]]
    window = max(1, int(WINDOW_SHARE * len(samples)))
    return statistics.median_low(values[:window]), statistics.median_low(values[-window:])


def _document(soak: _Soak, unconnected: int, failed_logs: list[str]) -> Document:
    memory = {name: _before_and_after(s, "memory_bytes") for name, s in soak.samples.items()}
    files = {name: _before_and_after(s, "open_files") for name, s in soak.samples.items()}
    rows: list[list[Cell]] = [
        [name, *(round(size / 2**20, 2) for size in memory[name]), *files[name]] for name in memory
    ]
    columns = ["process", "warm_MiB", "final_MiB", "warm_files", "final_files"]
    grown_bytes, grown_files = (max(b - a for a, b in each.values()) for each in (memory, files))
    most_bytes = max(each.memory_bytes for samples in soak.samples.values() for each in samples)
    twice, pairs = soak.packets["twice"], len(NAMES) * (len(NAMES) - 1)
    claims = [
        Claim("No daemon crashes or logs an exception", f"{len(failed_logs)} did", not failed_logs),
        Claim(
            f"After warm-up, memory grows by under {MEMORY_SLACK_BYTES >> 20} MiB",
            f"at most {grown_bytes / 2**20:+.2f} MiB",
            grown_bytes < MEMORY_SLACK_BYTES,
        ),
        Claim(
            f"A daemon stays under {MOST_MEMORY_BYTES / 1e6:g} MB",
            f"at most {most_bytes / 1e6:.1f} MB",
            most_bytes < MOST_MEMORY_BYTES,
        ),
        Claim("Open files do not grow", f"at most {grown_files:+}", grown_files <= 0),
        Claim("No packet arrives twice", f"{twice} of {soak.packets['received']:,}", not twice),
        Claim(
            "Every pair connects at the end", f"{pairs - unconnected} of {pairs}", not unconnected
        ),
    ]
    series = {
        name: [
            (round(each.at), each.memory_bytes / 2**20)
            for each in samples[:: len(samples) // 200 + 1]
        ]
        for name, samples in soak.samples.items()
    }
    tables = [
        Table("Processes that ran throughout", columns, rows),
        Table("Faults", ["fault", "times"], sorted(soak.faults.items())),
    ]
    notes = [f"{soak.packets['received']:,} of {soak.packets['sent']:,} packets arrived."]
    notes += [log[log.index("Traceback") :][:2000] for log in failed_logs[:3]]
    curve = Curve("Resident memory", "seconds", "MiB", series)
    return Document("Soak", tables, claims, [curve], notes)
