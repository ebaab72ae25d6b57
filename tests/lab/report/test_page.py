"""The HTML report, in a real browser."""

import itertools

import networkx
import pytest

from cpnlab.networks import resolve_network
from cpnlab.report import write_reports
from tests.lab.report.conftest import FAST, SINK, SLOW, SOURCE, scripted_result


@pytest.fixture
def show(browser, tmp_path):
    def show(findings, **size):
        write_reports([tmp_path / "report.html"], findings)
        browser.open(tmp_path / "report.html", **size)
        return browser

    yield show
    assert browser.problems() == []


def boxes(page, selector):
    found = f"[...document.querySelectorAll('{selector}')]"
    return page.evaluate(f"{found}.map((each) => each.getBoundingClientRect().toJSON())")


def test_the_slider_moves_the_paths_and_the_faults(show, result):
    page = show(result)
    assert page.texts("#flows span") == [f"via {SLOW}"]
    assert len(page.texts("#map .link.down")) == 1
    page.click("#time", across=0.2)
    assert page.texts("#flows span, #flows time") == [f"via {FAST}", "10 ms"]
    assert set(page.texts("#map text.used")) == {SOURCE, FAST, SINK}
    assert page.texts("#map .link.down") == []
    page.click("#log button:nth-child(2)")
    assert page.texts("#clock") == ["4.00 s"]
    assert len(page.texts("#map .link.down")) == 1


def test_the_charts_mark_the_event_and_the_switch_at_their_times(show, result):
    page = show(result)
    axis = boxes(page, "#charts .rule")
    left, width = max(((box["x"], box["width"]) for box in axis), key=lambda pair: pair[1])
    for selector, seconds in (("#charts .event", 4), ("#charts .switches", 5)):
        times = [10 * (box["x"] + box["width"] / 2 - left) / width for box in boxes(page, selector)]
        assert times == pytest.approx([seconds] * 3, abs=0.05)
    page.click("#charts .chart:nth-child(2)", across=0.47)
    assert page.texts("#tip")[0].endswith(": 100")


def test_it_opens_where_the_most_flows_run_and_shows_tcp(show, upload):
    page = show(upload)
    assert page.texts("#clock") == ["3.95 s"]
    assert page.texts("#flows time") == ["10 ms", "8 Mbit/s"]
    assert page.texts("#charts .title")[-2:] == ["Throughput (Mbit/s)", "TCP's round trip (ms)"]
    assert page.texts("#links div:first-child :is(b, data)") == ["a → b", "40.0%"]


def test_it_shows_the_distribution_of_delays_and_the_load_of_links(show, result):
    page = show(result)
    page.click("#delays .chart")
    assert page.texts("#tip")[0].endswith(": 20, 20, 20, 20")
    ticks = [box["x"] for box in boxes(page, "#delays .rule") if not box["width"]]
    (line,) = boxes(page, "#delays .line")  # from 10 ms to 20, on an axis from 0 to 20
    middle, end = (ticks[0] + ticks[-1]) / 2, ticks[-1]
    assert (line["left"], line["right"]) == pytest.approx((middle, end), abs=2)
    assert page.texts("#links b")[0] == f"{SOURCE} → {FAST}"
    assert page.texts("#links small")[:2] == ["0.40 Mbit/s", "0.00 Mbit/s"]


def test_play_advances_the_clock(show, result):
    page = show(result)
    page.click("#play")
    frame = "await new Promise(requestAnimationFrame);"
    page.evaluate(f"(async () => {{ {frame * 4} }})()")
    page.click("#play")
    assert 0 < float(page.texts("#clock")[0].split()[0]) < 10


def test_it_says_how_to_repeat_the_run(show, result):
    page = show(result)
    assert {"5 nodes", "seed 77", f"cpnd {result['version']}"} <= set(page.texts(".facts li"))
    assert (
        'network = "nets/five.toml"\nseconds = 10\nsettle_s = 0\nwarmup_s = 0\nseed = 77'
        in page.texts("details pre")[0]
    )


def test_names_stay_text(show, document):
    page = show(document)
    assert page.texts("h1") == page.texts(".notes li") == [SLOW]
    assert page.texts("td.text") == [FAST, SOURCE, "[bold]z"]
    assert set(page.texts("#map text.name")) == {SOURCE, FAST, SLOW, SINK, "spare"}
    assert page.texts("img") == []


def test_a_comparison_sorts_and_switches_runs(show, document):
    page = show(document)
    assert page.texts(".claims b") == ["holds", "does not hold"]
    assert len(page.texts("#curves svg")) == 3
    page.click("th.number button")
    assert page.texts("td.number") == ["9.00 ± 1.00", "10.50 ± 0.25", "–"]
    page.click("#runs button:nth-child(2)")
    assert page.texts("#tiles dd")[-1] == "99 %"


def test_it_fits_a_phone(show, document):
    page = show(document, width=380)
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_run_without_flows_is_shown(show, result):
    page = show(result | {"flows": [], "scenario": result["scenario"] | {"flow": []}})
    assert page.texts("#flows") == ["There are no flows."]


def test_200_nodes_stay_apart_and_in_view(show):
    network = resolve_network("scale-free:200")
    graph = networkx.Graph(link.between for link in network.links)
    first, second = itertools.islice(networkx.shortest_simple_paths(graph, "n150", "n199"), 2)
    page = show(scripted_result(network, first, second))
    (frame,), nodes = boxes(page, "#map"), boxes(page, "#map .node")
    assert len(nodes) == 200
    assert all(frame["left"] < box["x"] < frame["right"] for box in nodes)
    assert all(frame["top"] < box["y"] < frame["bottom"] for box in nodes)
    centres = [complex(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2) for box in nodes]
    assert min(abs(a - b) for a, b in itertools.combinations(centres, 2)) > 5
    assert set(page.texts("#map text")) == set(second)
    for _ in range(4):
        page.click("#zoom-in")
    assert set(page.texts("#map text")) - set(second)
