"""Both reproductions from end to end, on networks small enough for a test."""

import dataclasses
import json

import networkx as nx
import pytest
from pytest import approx

from cpnd.files import InputError
from cpnd.routing.antnet import AntNet
from cpnlab.experiments import Options, antnet, gradient
from cpnlab.experiments.antnet.trial import Effort, Trial, places_of, run_trial
from cpnlab.experiments.gradient import trial as flows
from cpnlab.experiments.graphs import graph_of
from cpnlab.networks import resolve_network
from tests.routing.networks import network_of


def rows_by_title(document):
    answer = json.loads(json.dumps(document.to_json(), allow_nan=False))
    return {table["title"]: table["rows"] for table in answer["tables"]}


def test_antnet_prints_the_papers_table_beside_all_12_scenarios(monkeypatch):
    monkeypatch.setattr(antnet, "FULL", Effort(2, 2, 1024, transient_s=0.5, situation_s=0.25))
    monkeypatch.setattr(AntNet, "settle_s", 5)
    spec = "ring:4:rate_mbps=0.5"
    document = antnet.reproduce(Options(full=True, networks=[spec]))
    tables = rows_by_title(document)
    assert len(tables[f"The 12 scenarios on {spec}: packets/s"]) == 12
    rows = tables[f"Table II (NSFNET), and ours on {spec}"]
    row = next(r for r in rows if (r["situation"], r["routing"]) == ("transient", "antnet"))
    assert (row["paper_packets"], row["paper_ms"]) == (5079.46, 24.02)
    assert row["our_pps"]["mean"] > 0 and row["our_pps"]["margin"] is not None
    assert len(document.claims) == 12
    assert (
        len(tables["The published rules and ours at medium traffic, over the four situations"]) == 4
    )


def test_the_load_follows_the_loss_threshold():
    network = network_of("a-b b-c c-d d-e e-a a-c", "link-state", rate_mbps=1, queue_ms=20)
    effort = Effort(1, 3, 1024, transient_s=4, situation_s=2)
    for threshold in (0.05, 0.2):
        _, *settled = run_trial(Trial(network, threshold, 1, effort)).values()
        assert sum(each.loss_percent for each in settled) / 3 == approx(100 * threshold, abs=3)


def test_the_failures_do_not_cut_the_network():
    graph = graph_of(network_of("a-b b-c c-a c-d d-e e-f f-d"))
    places = places_of(graph)
    assert nx.is_connected(nx.restricted_view(graph, [places.node], []))
    assert nx.is_connected(nx.restricted_view(graph, [], [places.link]))


def test_gradient_runs_both_parts(monkeypatch):
    effort = dataclasses.replace(gradient.QUICK, seeds=2, shrink=250, ants_per_s=1, deposit=100)
    monkeypatch.setattr(gradient, "QUICK", effort)
    document = gradient.reproduce(Options(networks=["grid:3x3"]))
    tables = rows_by_title(document)
    light, heavy = (tables[f"Part A: {load} requests/s"] for load in (150, 300))
    assert all(
        a["blocking"]["mean"] < b["blocking"]["mean"] for a, b in zip(light, heavy, strict=True)
    )
    ratios = {row["routing"]: row["path_ratio"]["mean"] for row in heavy}
    assert ratios["gradient"] > ratios["shortest-path"] == 1
    assert len(tables["Part B: 300 requests/s"]) == 3
    short, usual, long = tables["Our limit on a path's length, at 300 requests/s"]
    assert short["path_ratio"]["mean"] < usual["path_ratio"]["mean"] <= long["path_ratio"]["mean"]


def test_an_idle_network_carries_all_that_is_offered():
    # A request's mean is (5 × 40 + 120 × 64 + 300 × 300) / 3 = 32,627 kbit.
    effort = dataclasses.replace(gradient.QUICK, shrink=1)
    figures = flows.run_trial(flows.Trial(resolve_network("grid:3x3"), "gradient", 6, 1, effort))
    assert figures.blocking == 0
    assert figures.throughput_mbps == approx(6 * 32.627, rel=0.1)


@pytest.mark.parametrize("experiment", [antnet, gradient])
def test_unfit_networks_are_refused(experiment, tmp_path):
    split = tmp_path / "split.csv"
    split.write_text("a,b,delay_ms\n1,2,1\n3,4,1\n")
    for spec, cause in [("ring:2", "nodes or more"), (str(split), "in 2 parts")]:
        with pytest.raises(InputError, match=cause):
            experiment.reproduce(Options(networks=[spec]))
