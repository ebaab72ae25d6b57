"""The model of a line, which the simulator and the wire share, against values worked by hand."""

import itertools

import pytest

from cpnd.files import InputError
from cpnlab.lines import Line, Shape
from cpnlab.scenario import load_scenario
from cpnlab.sim import simulate


def line(**shape):
    return Line("seed", Shape(**shape))


def delays_ms(link, seconds, step_s=0.001, size=100):
    times = [(number + 0.5) * step_s for number in range(round(seconds / step_s))]
    arrivals = [link.arrival(size, time) for time in times]
    return [at and 1000 * (at - time) for at, time in zip(arrivals, times, strict=True)]


def gaps(delays):
    return [len(list(run)) for lost, run in itertools.groupby(d is None for d in delays) if lost]


def trace(folder, *values):
    (path := folder / f"{len(list(folder.iterdir()))}.txt").write_text("\n".join(map(str, values)))
    return str(path)


def test_it_queues_at_its_rate_and_drops_the_tail():
    link = line(rate_mbps=8, delay_ms=10, queue_ms=6.5)
    arrivals = [link.arrival(1000, 0) for _ in range(8)]
    assert arrivals == pytest.approx([0.011, 0.012, 0.013, 0.014, 0.015, 0.016, 0.017, None])


def test_it_loses_its_share_and_jitter_keeps_order():
    link = line(delay_ms=10, jitter_ms=5, loss_percent=10)
    arrivals = [at for number in range(10_000) if (at := link.arrival(100, number / 1000))]
    assert len(arrivals) == pytest.approx(9000, abs=100)
    assert arrivals == sorted(arrivals)


def test_a_host_neither_sees_nor_jumps_a_modems_queue():
    own, modem = line(rate_mbps=8), line(rate_mbps=8, remote_queue=True)
    for link in own, modem:
        link.arrival(1000, 0)
    assert (own.backlog_bytes(0), modem.backlog_bytes(0)) == (1000, 0)
    assert (own.arrival(1000, 0, True), modem.arrival(1000, 0, True)) == (0.001, 0.002)


def test_dropouts_end_each_period():
    delays = delays_ms(line(delay_ms=1, dropout_ms=300, dropout_every_s=3), 9)
    assert (gaps(delays), delays.index(None)) == ([300] * 3, 2700)


def test_bursts_keep_the_share_of_loss_and_their_times_whatever_is_sent():
    shape = {"delay_ms": 1, "loss_percent": 5, "loss_burst_ms": 15}
    delays = delays_ms(line(**shape), 90)
    assert delays.count(None) == pytest.approx(4500, rel=0.15)
    assert min(gaps(delays)[:-1]) == 15
    sparse = delays_ms(line(**shape), 90, step_s=0.009)
    assert [each is None for each in sparse] == [each is None for each in delays[4::9]]


@pytest.mark.parametrize("rate_mbps", [None, 8])
def test_a_stall_holds_packets_back_and_loses_none(rate_mbps):
    delays = delays_ms(line(stall_ms=200, stall_every_s=1, rate_mbps=rate_mbps), 2)
    assert None not in delays
    assert max(delays[:800]) < 1
    assert delays[800] == pytest.approx(200, abs=1)


def test_a_stall_takes_its_time_from_a_full_line():
    link = line(stall_ms=250, stall_every_s=1, rate_mbps=8, queue_ms=20)
    arrivals = [at for n in range(20_000) if (at := link.arrival(1000, n / 2000)) and at < 10]
    assert len(arrivals) == pytest.approx(7500, rel=0.01)


def test_delay_wanders_smoothly_within_its_range():
    delays = delays_ms(line(delay_ms=10, wander_ms=20), 60, step_s=0.01)
    assert 10 <= min(delays) < 12 and 28 < max(delays) <= 30
    assert max(abs(b - a) for a, b in itertools.pairwise(delays)) <= 0.2


def test_a_policer_passes_its_bucket_and_then_its_rate_with_no_delay():
    link = line(policer_mbps=8, policer_kb=10.5)
    assert [link.arrival(1000, 1) for _ in range(12)] == [1] * 10 + [None] * 2
    delays = delays_ms(line(policer_mbps=8), 10, step_s=0.0004, size=1000)
    assert delays.count(0) == pytest.approx(10_050, abs=2)


def test_a_share_of_packets_comes_late_and_holds_up_no_other():
    delays = [round(d) for d in delays_ms(line(delay_ms=5, reorder_percent=5, reorder_ms=10), 10)]
    assert set(delays) == {5, 15}
    assert delays.count(15) == pytest.approx(500, rel=0.15)


def test_aggregation_delivers_in_bursts_whose_times_ignore_the_load():
    def turns(step_s):
        link = line(aggregation_ms=12)
        return {link.arrival(100, number * step_s) for number in range(round(24 / step_s))}

    assert len(turns(0.0005)) == pytest.approx(2000, rel=0.08)
    assert turns(0.1) < turns(0.0005)


def test_lines_that_name_one_bottleneck_share_its_queue():
    shared = {}
    quick, slow, other = (
        Line("seed", Shape(rate_mbps=mbps, bottleneck=name), 0, shared)
        for mbps, name in ((8, "air"), (2, "air"), (8, "cable"))
    )
    arrivals = [link.arrival(1000, 0) for link in (quick, slow, quick, other)]
    assert arrivals == pytest.approx([0.001, 0.005, 0.006, 0.001])


def test_a_capacity_trace_shares_chances_wastes_idle_ones_and_repeats(tmp_path):
    link = line(capacity_trace=trace(tmp_path, 2, 2, 5, 10))
    arrivals = [link.arrival(size, 0) for size in (1000, 1000, 1000, 1, 3000)]
    assert arrivals == pytest.approx([0.002, 0.002, 0.002, 0.005, 0.012])
    assert link.arrival(100, 0.0331) == pytest.approx(0.035)


def test_a_capacity_trace_drops_what_would_wait_too_long(tmp_path):
    link = line(capacity_trace=trace(tmp_path, 10), queue_ms=65)
    assert sum(link.arrival(1500, 0.001) is not None for _ in range(20)) == 6


def test_series_of_delays_and_losses_repeat(tmp_path):
    delays, losses = trace(tmp_path, 5, 7, 9), trace(tmp_path, 0, "0%", 0, "100%")
    link = line(delay_ms=1, delay_trace=delays, loss_trace=losses, trace_step_ms=100)
    assert delays_ms(link, 0.8, 0.1) == pytest.approx([6, 8, 10, None, 8, 10, 6, None])


def scenario_with(folder, link, rest=""):
    (folder / "net").mkdir(exist_ok=True)
    nodes = '[[node]]\nname = "a"\n[[node]]\nname = "b"\n'
    (folder / "net" / "n.toml").write_text(f'{nodes}[[link]]\nbetween = ["a", "b"]\n{link}')
    flows = '[[flow]]\nfrom = "a"\nto = "b"\n[[flow]]\nfrom = "b"\nto = "a"\n'
    (path := folder / "s.toml").write_text(f'network = "net/n.toml"\nseconds = 2\n{flows}{rest}')
    return path


def test_directions_differ_and_a_trace_is_found_beside_its_network(tmp_path):
    event = '[[event]]\nat = 1\nlink = ["B", "a"]\none_way = true\ndelay_ms = 20'
    path = scenario_with(tmp_path, 'delay_ms = 5\nback = { delay_trace = "d.csv" }', event)
    (tmp_path / "net" / "d.csv").write_text("delay (ms)\r\n\r\n2,5 ms\r\n# end", "utf-16")
    out, back = simulate(*load_scenario(path))["flows"]
    assert out["delay_ms"]["p99"] == pytest.approx(5, abs=0.1)
    assert back["timeline"][2]["delay_ms"] == pytest.approx(7.5, abs=0.1)
    assert back["delay_ms"]["p99"] == pytest.approx(22.5, abs=0.1)


@pytest.mark.parametrize(
    ("back", "loss_percent"), [("", 0), ('back = {bottleneck = "Air"}', 50)], ids=["own", "named"]
)
def test_the_way_back_shares_a_bottleneck_only_by_name(tmp_path, back, loss_percent):
    path = scenario_with(tmp_path, f'capacity_mbps = 0.95\nbottleneck = "air"\n{back}')
    scenario, network = load_scenario(path)
    flows = simulate(scenario, network.replace(link_layer=False))["flows"]
    assert sum(flow["loss_percent"] for flow in flows) / 2 == pytest.approx(loss_percent, abs=8)


def test_utilisation_counts_others_traffic_and_follows_the_rate(tmp_path):
    event = '[[event]]\nat = 1\nlink = ["a", "b"]\none_way = true\nrate_mbps = 30\n'
    path = scenario_with(tmp_path, "rate_mbps = 10", f"{event}background_mbps = 6")
    out, back = simulate(*load_scenario(path))["links"]
    assert (out["background_mbps"], back["background_mbps"]) == (3, 0)
    assert out["mbps"] == pytest.approx(0.92, rel=0.1)
    assert out["utilisation_percent"] == pytest.approx(100 * (out["mbps"] + 3) / 20, abs=0.01)
    assert back["utilisation_percent"] == pytest.approx(100 * back["mbps"] / 10, abs=0.01)


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("capacity_trace", "1\n5\n3", "t.txt: line 3: 3 comes after 5"),
        ("capacity_trace", "0\n0", "t.txt: line 2: the last time"),
        ("capacity_trace", "1\n2.5", "t.txt: line 2: 2.5 is not whole"),
        ("capacity_trace", "1\n1,200", "t.txt: line 2: 1,200 can be read two ways"),
        ("delay_trace", "1\n\nfast", "t.txt: line 3: expected one number"),
        ("delay_trace", "1\n-2", "t.txt: line 2: a delay is from 0"),
        ("delay_trace", "# none", "t.txt: the trace holds no number"),
        ("loss_trace", "0\n5", "t.txt: line 2: a loss is from 0 to 1"),
        ("loss_trace", None, "t.txt: there is no such file"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(tmp_path, key, text, cause):
    path = scenario_with(tmp_path, f'{key} = "t.txt"')
    if text:
        (tmp_path / "net" / "t.txt").write_text(text)
    with pytest.raises(InputError, match=rf"n.toml: line 7, \[\[link\]\] 1, {key}: .*{cause}"):
        load_scenario(path)
