"""cpnd-ga as a process: beside real daemons, and with none."""

import signal

import pytest

from cpnlab.netns import Process, program, wait_until
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.scenario import Flow

PATIENCE_S = 30


def test_it_waits_for_cpnd_survives_sighup_and_stops_cleanly(tmp_path):
    ga = Process([*program("cpnd-ga"), "--socket", str(tmp_path / "s")], tmp_path / "log", {})
    try:
        wait_until(lambda: "waiting for cpnd" in ga.output(), "a complaint", PATIENCE_S)
        ga.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in ga.output(), "the reload", PATIENCE_S)
    finally:
        assert ga.stop() == 0
    assert ga.output().count("waiting for cpnd") == 1


def test_it_refuses_a_file_that_is_no_socket(tmp_path):
    ga = Process([*program("cpnd-ga"), "--socket", str(tmp_path)], tmp_path / "log", {})
    assert ga.wait(PATIENCE_S) == 2
    assert "this is not a socket" in ga.output()


@pytest.mark.root
@pytest.mark.parametrize("routing", ["cpn-classic", "cpn"])
def test_its_hanging_and_its_death_lose_no_packet(routing):
    network = sketch("a-b b-c a-c", routing=routing)
    with Lab(network, ga=False, adjustable=False) as lab:

        def wait_for_ga(condition, what):
            wait_until(lambda: condition(lab.query("a", "ga")), what, PATIENCE_S)

        ga = lab.hosts["a"].spawn(*program("cpnd-ga"), "--socket", lab.socket_path("a"))
        record = lab.add_flow(Flow(source="a", destination="c", pps=100))
        wait_for_ga(lambda shown: shown["alive"] and shown["fittest"], "a population")
        ga.send_signal(signal.SIGSTOP)
        wait_for_ga(lambda shown: not shown["alive"], "cpnd to route alone")
        ga.send_signal(signal.SIGCONT)
        wait_for_ga(lambda shown: shown["alive"], "the GA's return")
        ga.kill()
        wait_for_ga(lambda shown: not shown["alive"], "cpnd to route alone")
        lab.run(0.3)
        lab.drain()
    assert record.received_count == record.sent_count > 200
