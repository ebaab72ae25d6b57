"""The paper's arithmetic, held to values worked out by hand or by a second, plain method."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from cpnd.routing.classic.connection import PathLoss
from cpnd.routing.classic.packets import extend_report, link_qualities, without_loops
from cpnd.routing.goals import Quality, forward_loss, in_series, make_goal
from cpnd.routing.paths import edges_of, has_loop, make_hop, remove_loops, reverse
from cpnd.routing.rnn import RandomNeuralNetwork

A, B, C, D, F, G, H, L, M = range(1, 10)
PAPERS_WALK = (A, B, C, D, A, F, G, H, C, L, M)


def weights(network):
    described = network.describe()
    return described["excitatory"], described["inhibitory"]


@pytest.mark.parametrize("size", [2, 3, 7, 32])
def test_an_untrained_network_solves_to_one_half(size):
    network = RandomNeuralNetwork(size)
    network.learn(0, 1.0, step=0.0)  # moves no weight, but makes it solve equation 1
    assert network.q == approx([0.5] * size)


def test_a_reward_of_three_neurons():
    network = RandomNeuralNetwork(3)
    network.learn(0, 0.5)
    # Each weight starts at 1/4. Each row gains 1/2 twice, and is then halved.
    excitatory, inhibitory = weights(network)
    assert excitatory == [[0, 1 / 8, 1 / 8], [3 / 8, 0, 1 / 8], [3 / 8, 1 / 8, 0]]
    assert inhibitory == [[0, 3 / 8, 3 / 8], [1 / 8, 0, 3 / 8], [1 / 8, 3 / 8, 0]]
    assert network.threshold == approx(0.1)
    # The root of x = (6y + 3)/(8 + 2y) and y(8 + 3x + 3y) = x + y + 3, by exact bisection.
    assert network.q == approx([0.5939439, 0.3639881, 0.3639881], abs=2e-6)


def test_a_punishment_of_four_neurons():
    network = RandomNeuralNetwork(4)
    network.threshold = 1.0
    network.learn(1, 0.5)
    # Row 0, in 24ths: w+ is 0, 4, 10, 10 and w- is 0, 16, 4, 4, which sum to 48.
    excitatory, inhibitory = weights(network)
    assert excitatory[0] == approx([0, 4 / 48, 10 / 48, 10 / 48])
    assert inhibitory[0] == approx([0, 16 / 48, 4 / 48, 4 / 48])
    # The punished neuron's own row gains only three excitations of 1/4.
    assert excitatory[1] == approx([10 / 42, 0, 10 / 42, 10 / 42])
    assert network.threshold == approx(0.9)
    assert network.best([0, 1, 2, 3]) == [0, 2, 3]


def test_a_reward_equal_to_the_threshold_is_a_success():
    network = RandomNeuralNetwork(2)
    network.threshold = 0.25
    network.learn(1, 0.25)
    assert network.best([0, 1]) == [1]


@given(st.integers(2, 6), st.lists(st.tuples(st.integers(0, 5), st.floats(1e-4, 1e3)), max_size=20))
def test_any_history_follows_the_update_rule_and_solves_equation_1(n, history):
    network, threshold = RandomNeuralNetwork(n), 0.0
    plus = [[(i != j) / (2 * n - 2) for j in range(n)] for i in range(n)]
    minus = [row[:] for row in plus]
    for chosen, reward in ((k % n, reward) for k, reward in history):
        network.learn(chosen, reward)
        own, others = (plus, minus) if threshold <= reward else (minus, plus)
        threshold = 0.8 * threshold + (1 - 0.8) * reward
        for i in range(n):
            for j in set(range(n)) - {i}:
                if j == chosen:
                    own[i][j] += reward
                else:
                    others[i][j] += reward / max(1, n - 2)
            total = sum(plus[i]) + sum(minus[i])
            plus[i], minus[i] = [w / total for w in plus[i]], [w / total for w in minus[i]]
    assert weights(network) == ([approx(row) for row in plus], [approx(row) for row in minus])
    q = network.q
    for i in range(n):
        excited = 0.375 + sum(q[j] * plus[j][i] for j in range(n))
        inhibited = sum(q[j] * minus[j][i] for j in range(n))
        assert q[i] == approx(min(1, excited / (1 + inhibited)), abs=1e-4)


def test_the_papers_example_of_loop_removal():
    assert reverse(remove_loops(PAPERS_WALK)) == (M, L, C, B, A)


def test_loop_removal_keeps_the_link_that_was_taken():
    second_to_b, third_to_c = make_hop(B, 1), make_hop(C, 2)
    path = remove_loops((A, second_to_b, D, B, third_to_c))
    assert path == (A, second_to_b, third_to_c)
    assert reverse(path) == (C, make_hop(B, 2), make_hop(A, 1))


@pytest.mark.parametrize("clock_of_c", [5000, 2**32 - 40])
def test_stamps_lose_the_time_of_removed_loops(clock_of_c):
    # Each hop takes 10 µs, and each node's clock has its own offset. The loop at c takes 60 µs.
    offsets = {node: 1000 * node for node in PAPERS_WALK} | {C: clock_of_c}
    stamps = [(offsets[node] + 10 * i) % 2**32 for i, node in enumerate(PAPERS_WALK[:-1])]
    path, shifted = without_loops(PAPERS_WALK, stamps)
    assert path == (A, B, C, L, M)
    assert shifted == (1060, 2070, (clock_of_c + 80) % 2**32, 8090)


@given(st.lists(st.integers(1, 8), min_size=1, max_size=40))
def test_any_walk_is_timed_as_its_loop_free_path(nodes):
    walk = (*nodes, 9)
    path, stamps = without_loops(walk, [7 * i for i in range(len(nodes))])
    assert not has_loop(path) and (path[0], path[-1]) == (walk[0], 9)
    assert set(edges_of(path)) <= set(edges_of(walk))
    arrival = 7 * len(nodes)
    assert [arrival - stamp for stamp in stamps] == [7 * n for n in range(len(path) - 1, 0, -1)]


@pytest.mark.parametrize(
    ("sent", "answered", "path"),
    [(100, 81, 0.1), (400, 100, 0.5), (5, 0, 1), (0, 0, 0), (5, 6, 0)],
)
def test_equation_8(sent, answered, path):
    assert forward_loss(sent, answered) == approx(path)


def test_path_loss_sees_three_acks_in_four_and_then_forgets():
    estimate = PathLoss()
    for sequence in range(4000):
        if sequence % 4:
            estimate.acknowledge(sequence)
    assert estimate.loss == approx(1 - math.sqrt(0.75), abs=0.002)
    for sequence in range(4000, 6000):
        estimate.acknowledge(sequence)
    assert estimate.loss < 1e-4


def test_path_loss_takes_neither_reordering_nor_wrapping_for_loss():
    estimate = PathLoss()
    estimate.next_sequence = 2**32 - 2
    advances = [estimate.acknowledge(n) for n in (2**32 - 2, 1, 0, 2**32 - 1, 2)]
    assert advances == [1, 3, 0, 0, 1]
    assert estimate.loss == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("goal", "cost"),
    [
        ("delay", 20),
        ("jitter", 3),
        ("hops", 4),
        ("loss", 20.001),  # equation 11, in percent
        ("delay+loss", 270),  # equation 5: 1000 ms · 0.2/0.8 + 20 ms
        ({"delay": 0.5, "jitter": 2}, 16),
    ],
)
def test_goals(goal, cost):
    assert make_goal(goal)(Quality(20, 3, 0.2, 4)) == approx(cost)


@pytest.mark.parametrize("goal", ["delay", "jitter", "hops", "loss", "delay+loss"])
@pytest.mark.parametrize("quality", [Quality(0, 0, 0, 0), Quality(1e6, 1e6, 1, 60)])
def test_every_reward_is_finite(goal, quality):
    assert 0 < 1 / make_goal(goal)(quality) < math.inf


def test_reports_add_up_links_and_give_them_back():
    near, far = Quality(4, 3, 0.1), Quality(6, 4, 0.5)
    assert in_series([near, far]) == approx(Quality(10, 5, 0.55, 2))
    last = extend_report((0, 0, 0), 0.012, far)
    first = extend_report(last, 0.020, near)
    assert first == (10_000, 5000, 550_000)
    assert link_qualities([first, last]) == [approx(near), approx(far)]


def test_a_new_route_does_not_inherit_the_last_ones_loss():
    estimate = PathLoss()
    for sequence in range(0, 100, 2):
        estimate.acknowledge(sequence, (A, B, M))
    assert estimate.loss > 0.2
    for sequence in (105, 106, 108, 109):
        estimate.acknowledge(sequence, (A, C, M))
    estimate.acknowledge(104, (A, B, M))
    assert estimate.loss == approx(1 - math.sqrt(4 / 5), abs=0.001)
