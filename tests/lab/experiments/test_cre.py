import json

import pytest

from cpnd.files import InputError
from cpnlab.experiments import Options, cre


def test_the_reproduction_sets_the_papers_table_beside_ours(monkeypatch):
    monkeypatch.setattr(cre, "PAIRS", 2)
    monkeypatch.setattr(cre, "obstacle", lambda: "root")
    document = json.loads(json.dumps(cre.reproduce(Options(networks=["diamond"])).to_json()))
    assert "every figure is from the model" in document["notes"][0]
    assert document["claims"][0]["holds"]
    paper, ours, *_ = document["tables"][1]["rows"]
    assert (paper["probes"], ours["pairs"]) == (37.4, 2)
    assert ours["above_optimum_percent"]["mean"] == pytest.approx(0)
    # Eight links leave too little to save.
    assert 1 < ours["times_fewer"] < 9.5
    assert not document["claims"][1]["holds"]


def test_a_network_in_pieces_is_refused(tmp_path):
    (file := tmp_path / "pieces.csv").write_text("a,b,delay_ms\nw,x,1\ny,z,1\n")
    with pytest.raises(InputError, match="in 2 parts"):
        cre.reproduce(Options(networks=[str(file)]))
