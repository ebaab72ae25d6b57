"""Runs trials, each on a network of its own."""

import multiprocessing
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, nullcontext
from typing import NamedTuple

from cpnlab.benchmarks.links.loads import Figures, Setting
from cpnlab.benchmarks.links.trials import Trial
from cpnlab.benchmarks.links.tunnels import TUNNELS, Site
from cpnlab.netns import LabError, wait_until
from cpnlab.netns.namespace import call_libc
from cpnlab.netns.traffic import Traffic
from cpnlab.netns.transfers import Transfers

CONTACT_TIMEOUT_S = 60
LEAD_TIME_S = 0.05
PR_SET_PDEATHSIG = 1


class Run(NamedTuple):
    trial: Trial
    tunnel: str
    congestion_control: str | None
    seed: int
    seconds: float
    realtime: bool


def run_all(runs: Sequence[Run], jobs: int) -> Iterator[Figures | LabError]:
    """The outcome of each, in order. Runs side by side each have a process."""
    if jobs == 1:
        yield from map(_attempt, runs)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("fork"), _end_with_parent)
    try:
        yield from pool.map(_attempt, runs)
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    call_libc("prctl", PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)  # a rig's janitor then cleans up
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _attempt(run: Run) -> Figures | LabError:
    try:
        return _measure(run)
    except LabError as error:
        return error


def _measure(run: Run) -> Figures:
    trial = run.trial
    with (
        TUNNELS[run.tunnel].start(trial.network, run.seed) as site,
        closing(Traffic(run.seed)) as traffic,
        closing(Transfers()) as transfers,
    ):
        _await_contact(site)
        rig, origin = site.underlay.rig, time.monotonic() + LEAD_TIME_S
        further_s = (run.seed - 1) * run.seconds
        rig.restart_links(origin - (further_s if trial.phase_s is None else trial.phase_s))
        with rig.realtime() if run.realtime else nullcontext():
            return trial.load(
                Setting(site, traffic, transfers, origin, run.seconds, run.congestion_control)
            )


def _await_contact(site: Site) -> None:
    def answers() -> bool:
        ping = "ping", "-c1", "-W1", site.addresses[1]
        return not site.client.run(*ping, check=False).returncode

    wait_until(answers, "a ping through the tunnel", CONTACT_TIMEOUT_S)
