"""Runs trials, each on a network of its own."""

import multiprocessing
import os
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from typing import NamedTuple

from cpnlab.benchmarks.links.loads import Figures
from cpnlab.benchmarks.links.settings import RealSetting, SimulatedSetting
from cpnlab.benchmarks.links.targets import Case
from cpnlab.benchmarks.links.trials import Trial
from cpnlab.benchmarks.links.tunnels import TUNNELS
from cpnlab.netns import LabError
from cpnlab.netns.loads.traffic import Traffic
from cpnlab.netns.loads.transfers import Transfers
from cpnlab.netns.namespace import call_libc
from cpnlab.sweep.workers import Workers

CONTACT_WAIT_S = 2  # longer than any line's round trip
LEAD_TIME_S = 0.05
SET_UP_S = 2.5
MAX_JOBS = 64
SHARE_OF_CORES = 0.75  # the rest keeps a run from waiting for another
PR_SET_PDEATHSIG = 1

# Daemons start with a burst of work, so runs take turns at that.
_turn_to_start: AbstractContextManager[object] = nullcontext()


class Run(NamedTuple):
    trial: Trial
    tunnel: str
    congestion_control: str | None
    seed: int
    seconds: float
    realtime: bool

    @property
    def case(self) -> Case:
        return Case(self.trial.name, self.congestion_control)

    @property
    def phase_s(self) -> float:
        further_s = (self.seed - 1) * self.seconds
        return further_s if self.trial.phase_s is None else self.trial.phase_s

    def __str__(self) -> str:
        return f"{self.case}, {self.tunnel}, seed {self.seed}"


def simulate_all(runs: Sequence[Run], jobs: int | None) -> Iterator[tuple[Run, Figures]]:
    for index, figures in Workers(jobs).finished(simulate, runs):
        yield runs[index], figures


def simulate(run: Run) -> Figures:
    return run.trial.load(
        SimulatedSetting(
            run.trial.network,
            run.seconds,
            run.congestion_control,
            run.tunnel,
            run.seed,
            run.phase_s,
        )
    )


def _room(jobs: int | None) -> float:
    return jobs or SHARE_OF_CORES * len(os.sched_getaffinity(0))


def _need(run: Run, jobs: int | None) -> float:
    return 1 if jobs else min(run.trial.cores, _room(jobs))


def duration_s(runs: Sequence[Run], jobs: int | None) -> float:
    """About how long `run_all` takes."""
    work = sum((run.seconds + SET_UP_S) * _need(run, jobs) for run in runs)
    return max(work / _room(jobs), *(run.seconds + SET_UP_S for run in runs))


def run_all(runs: Sequence[Run], jobs: int | None) -> Iterator[tuple[Run, Figures | LabError]]:
    """Each run with its outcome, as it ends. Without `jobs`, as many run as the cores allow."""
    context = multiprocessing.get_context("fork")
    turns = context.Semaphore(jobs or max(1, int(_room(jobs))))
    workers = min(jobs or MAX_JOBS, len(runs))
    waiting = sorted(runs, key=lambda run: -run.seconds)  # so that no long run is left to the end
    running: dict[Future[Figures | LabError], Run] = {}
    pool = ProcessPoolExecutor(workers, context, _become_worker, (turns,))
    try:
        while waiting or running:
            needed = sum(_need(run, jobs) for run in (*running.values(), *waiting[:1]))
            if waiting and len(running) < workers and needed <= _room(jobs) + 1e-9:
                run = waiting.pop(0)
                running[pool.submit(_attempt, run)] = run
            else:
                for ended in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(ended), ended.result()
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.terminate()  # or a run of ten minutes would hold up the end
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _become_worker(turn_to_start: AbstractContextManager[object]) -> None:
    global _turn_to_start
    _turn_to_start = turn_to_start
    call_libc("prctl", PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)  # a rig's janitor then cleans up
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _attempt(run: Run) -> Figures | LabError:
    try:
        return _measure(run)
    except (LabError, OSError) as error:
        return LabError(str(error))
    except SystemExit:  # a rig has cleaned up after a signal, and the pool would carry on
        os._exit(1)


def _measure(run: Run) -> Figures:
    trial = run.trial
    with ExitStack() as stack:
        with _turn_to_start:
            site = stack.enter_context(TUNNELS[run.tunnel].start(trial.network, run.seed))
        traffic = stack.enter_context(closing(Traffic(run.seed)))
        transfers = stack.enter_context(closing(Transfers(run.seed)))
        first, *_, last = site.underlay.hosts
        site.underlay.hosts[first].await_contact(site.inside[last], CONTACT_WAIT_S)
        rig, origin = site.underlay.rig, time.monotonic() + LEAD_TIME_S
        rig.restart_links(origin - run.phase_s)
        senders = traffic, transfers
        with rig.realtime() if run.realtime else nullcontext():
            return trial.load(
                RealSetting(
                    trial.network, run.seconds, run.congestion_control, site, senders, origin
                )
            )
