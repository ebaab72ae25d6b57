"""CSV, plots, the terminal, and the layout of maps."""

import csv
import json
import math
from xml.etree import ElementTree

import pytest
from matplotlib.image import imread

from cpnd.files import InputError
from cpnlab.report import check_reports, write_reports
from cpnlab.report.document import Document, Table
from cpnlab.report.layout import place_nodes
from cpnlab.report.terminal import print_document
from cpnlab.sweep.statistics import Estimate
from tests.lab.report.conftest import FAST, SINK, SOURCE


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def svg_texts(path):
    return {each.text for each in ElementTree.parse(path).iterfind(".//{*}text")}


def test_a_run_as_csv(result, tmp_path):
    write_reports([tmp_path / "run.csv"], result)
    (flow,) = read_csv(tmp_path / "run.csv")
    assert (flow["from"], flow["to"]) == (f"'{SOURCE}", SINK)
    assert (flow["sent"], flow["loss_percent"], flow["switches"]) == ("1000", "10", "1")
    timeline = {row["at"]: row for row in read_csv(tmp_path / "run-timeline.csv")}
    assert [timeline[at]["delay_ms"] for at in ("1", "4.5", "6")] == ["10", "", "20"]
    assert timeline["1"]["throughput_mbps"] == "0.8"


def test_tcp_delays_and_links_get_files_of_their_own(upload, tmp_path):
    write_reports([tmp_path / "run.csv", tmp_path / "{}.svg"], upload)
    assert [row["goodput_mbps"] for row in read_csv(tmp_path / "run-tcp-flows.csv")] == ["8"]
    assert {row["delay_ms"] for row in read_csv(tmp_path / "run-delays.csv")} == {"10"}
    links = read_csv(tmp_path / "run-links.csv")
    assert [row["utilisation_percent"] for row in links] == ["40", "0"]
    assert "TCP's round trip (ms)" in svg_texts(tmp_path / "cpn.svg")
    assert "Packets within this delay (%)" in svg_texts(tmp_path / "cpn-delays.svg")
    assert {"Utilisation (%)", "a → b"} <= svg_texts(tmp_path / "cpn-links.svg")


def test_intervals_get_a_column_of_their_own(document, tmp_path):
    write_reports([tmp_path / "out.csv"], document)
    first = read_csv(tmp_path / "out.csv")[0]
    assert first == {"name": FAST, "delay_ms": "10.5", "delay_ms_ci95": "0.25"}
    assert [row["holds"] for row in read_csv(tmp_path / "out-claims.csv")] == ["true", "false"]


def test_formulas_become_text_and_numbers_stay_numbers(tmp_path):
    rows = [(name, -1.5) for name in ("=A1", "+1", "-1", "@x", " =A1", "a=b")]
    write_reports([tmp_path / "t.csv"], Document(tables=[Table("", ["name", "x"], rows)]))
    found = read_csv(tmp_path / "t.csv")
    assert [row["name"] for row in found] == ["'=A1", "'+1", "'-1", "'@x", "' =A1", "a=b"]
    assert {row["x"] for row in found} == {"-1.5"}


def test_a_run_as_a_figure_repeats_itself(result, tmp_path):
    write_reports([tmp_path / name for name in ("a.svg", "b.svg", "c.png")], result)
    assert {SOURCE, FAST, SINK, "Delay (ms)", "route switch"} <= svg_texts(tmp_path / "a.svg")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
    assert imread(tmp_path / "c.png").shape[1] == 7.2 * 300


def test_curves_go_in_one_figure_or_in_one_each(document, tmp_path):
    document.runs = {}
    write_reports([tmp_path / "all.svg", tmp_path / "figure-{}.pdf"], document)
    assert {"(a) Lines", "(b) Bars", SINK, FAST} <= svg_texts(tmp_path / "all.svg")
    names = {path.stem for path in tmp_path.glob("*.pdf")}
    assert names == {"figure-lines", "figure-bars", "figure-nothing"}


@pytest.mark.parametrize(("name", "cause"), [("r.doc", "end the name"), ("no/r.csv", "no folder")])
def test_a_report_that_cannot_be_written_is_refused_early(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_reports([tmp_path / name])


def test_the_terminal_shows_markup_as_text_and_json_has_no_nan(document, capsys):
    print_document(document)
    assert "[bold]z" in capsys.readouterr().out
    print_document(Document(tables=[Table("t", ["x"], [[math.nan]])]), as_json=True)
    assert json.loads(capsys.readouterr().out)["tables"][0]["rows"] == [{"x": None}]


def test_a_column_shares_its_decimals_but_hides_no_small_figure():
    table = Table("", ["x", "n"], [(70.0, 3), (13.954, 1200), (0.00042, None)])
    assert table.texts() == [("70.00", "3"), ("13.95", "1,200"), ("0.000420", "–")]


def test_coordinates_place_nodes_and_the_rest_settle_between_them():
    places = [(50, 0), (50, 20), (60, 0), (40, 0)]
    nodes = [*({"latitude": north, "longitude": east} for north, east in places), {}]
    west, east, north, south, between = place_nodes(nodes, [(0, 4), (4, 1), (0, 2), (0, 3)])
    assert west[0] < between[0] < east[0]
    assert south[1] < west[1] < north[1]


@pytest.mark.parametrize(("count", "linked"), [(1, 0), (2, 1), (9, 3), (1500, 1499)])
def test_any_graph_gets_distinct_places(count, linked):
    points = place_nodes([{}] * count, [(node, node + 1) for node in range(linked)])
    assert len(set(map(tuple, points))) == count
    assert all(0 <= value <= 1 for point in points for value in point)


def test_a_narrow_terminal_never_folds_a_number(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "60")
    rows = [[name, *[Estimate(12.34, 5.67, 3)] * 8] for name in ("first", "second")]
    print_document(Document(tables=[Table("t", ["name", *["throughput_mbps"] * 8], rows)]))
    shown = capsys.readouterr().out
    assert shown.count("12.34 ± 5.67") == 16
    assert shown.count("second") == 3
