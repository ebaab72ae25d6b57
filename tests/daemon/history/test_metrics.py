"""The metrics' server, and the alerts and dashboard that read it."""

import asyncio
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import uvloop

from cpnd.daemon.history import metrics

MONITORING = Path(__file__).parents[3] / "etc/monitoring"
ALERTS = MONITORING / "prometheus-alerts.yml"
NAME = 'a"} 1\nevil{\\'
STATE = {
    "status": {"name": NAME, "version": "1", "routing": "cpn", "engine": "python", "problems": []},
    "links": [{"peer": NAME, "number": 0, "up": True, "delay_ms": 12.5, "loss_percent": None}],
    "routes": [],
    "counters": {},
    "drops": {"off_route": 3},
}
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is missing")


async def ask(server, request=b"GET /metrics HTTP/1.1"):
    reader, writer = await asyncio.open_connection(*server.address)
    writer.write(request + b"\r\n\r\n")
    try:
        return (await reader.read()).decode()
    except ConnectionError:
        return ""
    finally:
        writer.close()


@pytest.fixture(scope="module")
def page():
    async def scene():
        server = metrics.Server(("127.0.0.1", 0), lambda: STATE)
        try:
            return (await ask(server)).partition("\r\n\r\n")[2]
        finally:
            server.close()

    return uvloop.run(scene())


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_names_are_escaped(page):
    assert r'cpnd_link_delay_seconds{number="0",peer="a\"} 1\nevil{\\"} 0.0125' in page
    assert 'cpnd_drops_total{reason="off_route"} 3.0' in page


def test_the_server_is_bounded(monkeypatch):
    monkeypatch.setattr(metrics._Handler, "timeout", 1)

    async def scene():
        server = metrics.Server(("127.0.0.1", 0), lambda: STATE)
        idle = [await asyncio.open_connection(*server.address) for _ in range(metrics.MAX_CLIENTS)]
        assert not await ask(server)
        for reader, writer in idle:
            assert await reader.read() == b""
            writer.close()
        for request in b"\xff\x00", b"GET /" + b"x" * 100_000:
            assert "cpnd_info" not in await ask(server, request)
        assert "200 OK" in await ask(server)
        server.close()

    uvloop.run(scene())


@needs_promtool
def test_promtool_accepts_the_page_the_alerts_and_the_dashboards_queries(page, tmp_path):
    promtool("check", "metrics", text=page)
    panels = json.loads((MONITORING / "grafana-dashboard.json").read_text())["panels"]
    queries = [t["expr"].replace("$__rate_interval", "1m") for p in panels for t in p["targets"]]
    rules = [{"record": f"query{i}", "expr": each} for i, each in enumerate(queries)]
    (path := tmp_path / "rules.yml").write_text(
        json.dumps({"groups": [{"name": "g", "rules": rules}]})
    )
    promtool("check", "rules", ALERTS, path)
    used = set(re.findall(r"\b(?:cpnd|process)_\w+", " ".join(queries) + ALERTS.read_text()))
    assert len(used) > 10 and used <= set(re.findall(r"^# TYPE (\w+)", page, re.MULTILINE))


@needs_promtool
def test_alerts_fire_for_a_server_and_not_for_a_laptop_that_is_away(tmp_path):
    values = {
        'cpnd_link_up{peer="server"}': "0x40",
        'cpnd_link_away{peer="server"}': "0x40",
        'cpnd_link_failures_total{peer="server"}': "0+1x40",
        'cpnd_link_up{peer="laptop"}': "0x40",
        'cpnd_link_away{peer="laptop"}': "1x40",
        'cpnd_link_failures_total{peer="laptop"}': "0+1x40",
        'cpnd_link_up{peer="lossy"}': "1x40",
        'cpnd_link_loss_ratio{peer="lossy"}': "0.2x40",
    }
    firing = {"CpndLinkDown": "server", "CpndLinkFlapping": "server", "CpndLinkLossy": "lossy"}
    check = {
        "expr": 'count by (alertname, peer) (ALERTS{alertstate="firing"})',
        "eval_time": "30m",
        "exp_samples": [
            {"labels": f'{{alertname="{alert}", peer="{peer}"}}', "value": 1}
            for alert, peer in firing.items()
        ],
    }
    series = [{"series": name, "values": each} for name, each in values.items()]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yml")
