"""A sweep on a real Dask scheduler and two worker processes, all on loopback."""

import json
import signal
import socket
import subprocess
import sys

import pytest
from distributed import Client, LocalCluster

from cpnlab.sweep import workers
from tests.lab.sweep.test_commands import finished_runs, start, wait_for

SWEEP = ["--vary", "flow.1.pps=100,300", "--seeds", "8"]


@pytest.fixture
def cluster(tmp_path):
    """A client, and the workers' processes by name."""
    scheduler = LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with scheduler, Client(scheduler, set_as_default=False) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        processes = {
            name: subprocess.Popen([*command, f"--name={name}"], stderr=subprocess.DEVNULL)
            for name in ("doomed", "survivor")
        }
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, processes
        finally:
            for process in processes.values():
                process.kill()
                process.wait()


def test_results_equal_the_local_ones_though_a_worker_is_killed(cpnlab, cluster):
    client, processes = cluster
    known = client.scheduler_info()["workers"]
    (doomed,) = (address for address in known if known[address]["name"] == "doomed")
    # Held still, it is sure to have unfinished runs when it dies.
    processes["doomed"].send_signal(signal.SIGSTOP)
    sweep = start("sweep", "ring.toml", *SWEEP, "--json", "--scheduler", client.scheduler.address)
    try:
        wait_for(lambda: len(finished_runs()) >= 2 or sweep.poll() is not None)
        assert client.processing()[doomed]
        processes["doomed"].kill()
        output, errors = sweep.communicate(timeout=120)
    finally:
        sweep.kill()
    assert sweep.returncode == 0, errors
    assert len(finished_runs()) == 16
    assert json.loads(output) == cpnlab("sweep", *SWEEP, "--journal", "local")


def test_a_missing_scheduler_is_reported(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        cluster = workers.Workers(scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
        with pytest.raises(workers.WorkerError, match="no Dask scheduler answers"):
            cluster.map(abs, [1])
