"""AntNet's formulas and table, against values worked out from the papers with a calculator."""

from collections import Counter
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from cpnd.routing.antnet import equations
from cpnd.routing.antnet.equations import TripModel
from cpnd.routing.antnet.parameters import AntNetParameters, OriginalParameters
from cpnd.routing.antnet.table import RoutingTable
from cpnd.routing.base import Link
from cpnd.routing.paths import make_hop
from cpnd.routing.pheromones import reinforce

FAR = 9  # a destination that is no neighbour


def links_to(*peers):
    return [Link(peer, peer, up=True) for peer in peers]


def table_with(parameters, row):
    table, links = RoutingTable(parameters), links_to(*row)
    for link in links:
        table.link_recovered(link)
    table.learn(FAR, links[0].hop, 10.0, sub_path=False)
    table.rows[FAR] = dict(row)
    return table, links


@pytest.mark.parametrize(
    ("peers", "expected"),
    [
        ((2,), [1]),
        ((2, 3), [7 / 8, 1 / 8]),
        ((2, 3, 4), [2 / 3, 1 / 6, 1 / 6]),
        ((2, 3, 4, 5), [17 / 32, 5 / 32, 5 / 32, 5 / 32]),
        ((3, 4, 5), [1 / 3, 1 / 3, 1 / 3]),
    ],
)
def test_equations_3_to_5_favour_a_neighbour_that_is_the_destination(peers, expected):
    assert list(equations.informed_row(links_to(*peers), 2).values()) == approx(expected)


def test_two_links_to_the_destination_share_its_probability():
    links = [*links_to(2, 3), Link(make_hop(2, 1), 2)]
    assert list(equations.informed_row(links, 2).values()) == approx([5 / 12, 1 / 6, 5 / 12])


def test_equation_2_is_the_start_of_version_1_0():
    table, _ = table_with(OriginalParameters(), {2: 0.5, 3: 0.5})
    assert table.row(2) == {2: 0.5, 3: 0.5}


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        (OriginalParameters(), {3: 0.6, 4: 0.4}),  # equation 6: each gains 0.6 / 2
        (AntNetParameters(proportional_failure=False), {3: 0.6, 4: 0.4}),
        (AntNetParameters(), {3: 0.75, 4: 0.25}),  # equations 7 and 8: Q = 0.6 / 0.4
    ],
)
def test_a_failed_links_probability_is_shared_out(parameters, expected):
    table, links = table_with(parameters, {2: 0.6, 3: 0.3, 4: 0.1})
    table.link_failed(links[0])
    assert table.row(FAR) == approx(expected)


def test_a_failed_link_may_have_had_all_the_probability():
    assert equations.shared_in_proportion({2: 1.0, 3: 0.0, 4: 0.0}, 2) == {3: 0.5, 4: 0.5}


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        (AntNetParameters(), {2: 0.493333, 3: 0.313333, 4: 0.193333}),  # 0.4 / 3 + 0.6 P
        (OriginalParameters(), {2: 1 / 3, 3: 1 / 3, 4: 1 / 3}),
    ],
)
def test_equation_9_recalls_the_table_from_before_the_failure(parameters, expected):
    table, links = table_with(parameters, {2: 0.6, 3: 0.3, 4: 0.1})
    table.link_failed(links[0])
    table.learn(FAR, 4, 5.0, sub_path=False)
    table.link_recovered(links[0])
    assert table.row(FAR) == approx(expected, abs=1e-6)


def test_ants_lean_away_from_long_queues():
    # l = 0.25, 0.75 and 1, and the divisor is 1 + 0.2 × 2.
    weights = equations.ant_weights([0.5, 0.3, 0.2], [3000, 1000, 0], 0.2)
    assert weights == approx([0.55 / 1.4, 0.45 / 1.4, 0.4 / 1.4])
    assert equations.ant_weights([0.8, 0.2], [0, 0], 0.5) == approx([0.7, 0.3])


def test_the_trip_model_moves_by_eta_once_it_has_settled():
    model = TripModel()
    for _ in range(400):
        model.add(10.0)
    model.add(30.0)
    assert (model.mean, model.best) == approx((10.1, 10))
    assert model.variance == approx(1.98005)  # 0.005 × 19.9²
    assert model.upper == approx(10.23811, abs=1e-5)  # 10.1 + 1.7 × 1.40714 / 17.3205


def test_the_best_time_leaves_the_window_after_300_samples():
    model = TripModel()
    for time in [1.0, *[5.0] * 299]:
        model.add(time)
    assert model.best == 1
    model.add(7.0)
    assert model.best == 5


@pytest.mark.parametrize(
    ("time", "best", "upper", "expected"),
    [(20, 10, 15, 0.45), (12.5, 10, 20, 0.8), (10, 10, 15, 1), (10, 10, 10, 1), (20, 10, 10, 0.35)],
)
def test_reinforcement(time, best, upper, expected):
    assert equations.reinforcement(time, best, upper) == approx(expected)


@pytest.mark.parametrize(
    ("reward", "neighbours", "expected"),
    [(1, 3, 1), (0.5, 5, 3.718282 / 8.389056), (0.5, 2, 13.182494 / 149.413159), (1e-9, 2, 0)],
)
def test_squashing(reward, neighbours, expected):
    assert equations.squashed(reward, neighbours, 5) == approx(expected, abs=1e-6)


def test_a_reward_moves_probability_to_the_link_that_was_used():
    row = {2: 0.5, 3: 0.3, 4: 0.2}
    reinforce(row, 3, 0.25)
    assert row == approx({2: 0.375, 3: 0.475, 4: 0.15})


def test_a_slow_time_counts_only_for_the_ants_own_destination():
    table, _ = table_with(AntNetParameters(), {2: 0.5, 3: 0.5})
    table.learn(FAR, 3, 12.0, sub_path=True)
    assert table.row(FAR) == {2: 0.5, 3: 0.5}
    table.learn(FAR, 3, 12.0, sub_path=False)
    assert table.row(FAR)[3] > 0.5


def shares_of_100_packets(deterministic_share):
    parameters = AntNetParameters(deterministic_share=deterministic_share)
    (table, links), random = table_with(parameters, {2: 0.8, 3: 0.2}), Random(1)
    batches = ([table.data_link(FAR, links, random).hop for _ in range(100)] for _ in range(100))
    return [Counter(batch)[2] for batch in batches]


def test_data_is_spread_by_p_to_the_1_2_and_evenly_when_deterministic():
    # 4^1.2 = 5.278, so the first link's share is 5.278 / 6.278.
    drawn, dual, dealt = map(shares_of_100_packets, (0, 0.5, 1))
    assert [sum(each) / 100 for each in (drawn, dual, dealt)] == approx([84.07] * 3, abs=1)
    assert set(dealt) <= {84, 85}
    spreads = [sum((count - 84.07) ** 2 for count in each) for each in (dealt, dual, drawn)]
    assert spreads == sorted(spreads)


@given(
    st.sampled_from([AntNetParameters(), OriginalParameters()]),
    st.lists(st.tuples(st.booleans(), st.integers(0, 3), st.floats(0.01, 1e6)), max_size=40),
)
def test_equation_1_holds_through_any_history(parameters, steps):
    table, links = table_with(parameters, dict.fromkeys((2, 3, 4, 5), 0.25))
    for toggles, index, time in steps:
        link = links[index]
        if toggles:
            link.up = not link.up
            (table.link_recovered if link.up else table.link_failed)(link)
        elif link.up:
            table.learn(FAR, link.hop, time, sub_path=False)
        if up := {link.hop for link in links if link.up}:
            assert set(table.row(FAR)) == up
            assert sum(table.row(FAR).values()) == approx(1)
