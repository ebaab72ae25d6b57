"""cpnctl history and cpnctl metrics, on real daemons."""

import datetime
import signal

import pytest

from cpnd.ctl.commands.history import parse_time
from cpnd.files import InputError
from tests.daemon.conftest import cpnctl, site  # noqa: F401
from tests.daemon.sites import PATIENCE_S, eventually, firewall, start_all

NOON = datetime.datetime(2027, 3, 10, 12).timestamp()


@pytest.mark.parametrize(
    ("text", "hours_ago"),
    [
        *(("2h", 2), ("90 min", 1.5), ("1d 12H", 36), ("1,5 hours ago", 1.5), ("-1w", 168)),
        *(("now", 0), ("9:30", 2.5), ("23:00", 13), ("Yesterday", 36), ("yesterday 14:00", 22)),
        *(("2027-03-09", 36), ("2027-03-10t11:00", 1), ("2027-03-10 11:00:00", 1)),
    ],
)
def test_times(text, hours_ago):
    assert parse_time(text, NOON, "--since") == NOON - 3600 * hours_ago


@pytest.mark.parametrize("text", ["5", " ", "25:00", "3 months", "2h x", "0001-01-01"])
def test_what_is_no_time(text):
    with pytest.raises(InputError, match=r"--since: .* is no time"):
        parse_time(text, NOON, "--since")


def scrape(host):
    with host.namespace.socket(2, 1) as client:
        client.settimeout(PATIENCE_S)
        if client.connect_ex(("127.0.0.1", 9900)):
            return ""
        client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        return client.makefile().read()


@pytest.mark.root
def test_a_bad_spell_and_the_metrics_outlast_a_restart(site, cpnctl):  # noqa: F811
    a, b = hosts = site.hosts("ab")
    start_all(hosts)

    def ask(*words):
        return cpnctl("--socket", a.socket_path, *words)

    def losses():
        return [each for each in a.query("history")["spells"] if each["trouble"] == "loss_out"]

    assert not scrape(a) and "are off" in ask("metrics").out
    assert ask("metrics", "on", "9900").out == "http://127.0.0.1:9900/metrics\n"
    assert ask(
        "metrics", "on", "192.0.2.1:9900"
    ).code == 1 and 'link_away{number="0",peer="b"} 0' in scrape(a)

    eventually(lambda: a.reaches(b.address))
    ping = a.namespace.spawn("ping", "-q", "-i", 0.01, "-w", PATIENCE_S, b.address)
    firewall(site.router, "forward", "numgen random mod 4 0 drop")
    eventually(lambda: any(each["repeats"] > 20 for each in losses()), "a spell")
    firewall(site.router)
    ping.kill()
    a.process.send_signal(signal.SIGTERM)
    assert a.process.wait(PATIENCE_S) == 0
    a.start()
    a.wait_for_links()

    shown = ask("history", "b", "--since", "1h", "--all").out
    for words in "Link to b", "Route to b", "% outgoing loss for", "packets again", "stopped":
        assert words in shown
    assert not any(each["ongoing"] for each in losses())
    assert ask("history", "--json", "--since", "3d", "--until", "2d").json["spells"] == []
    assert ask("history", "x").code == ask("history", "--since", "1h", "--until", "2h").code == 2
    assert "cpnd_link_up" in scrape(a)
    assert ask("metrics", "off").code == 0 and not scrape(a)

    # A file that cannot be written is a problem to report, and stops nothing.
    path = a.socket_path.with_suffix(".history")
    path.rename(saved := path.with_suffix(".saved"))
    path.mkdir()
    assert "Is a directory" in ask("history").err
    assert "history is not being saved" in a.query("status")["problems"][0]
    path.rmdir()
    saved.rename(path)
    assert losses() and a.query("status")["problems"] == []
