import json
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpnd.files import InputError
from cpnd.routing.ga import EXCHANGE_INTERVAL_S, GaPort, GeneticSearch
from cpnd.routing.ga.pool import MAX_POOLED_HOPS, HopPool
from cpnd.routing.ga.population import MAX_INDIVIDUALS, Population, crossover, mutate
from cpnd.routing.ga.port import FIFO_PATHS
from cpnd.routing.ga.search import FRESH_FOR_S
from cpnd.routing.goals import Quality
from cpnd.routing.paths import edges_of, has_loop, make_hop
from tests.routing.stub import stub_router


class Pair:
    """A port and a GA that talk in JSON."""

    def __init__(self, fresh=False):
        self.router = stub_router([2, 3, 4])
        self.best = {}
        self.restart_router(fresh)
        self.search = GeneticSearch(Random(1))

    def restart_router(self, fresh=False):
        def on_proposal(destination, class_id, paths):
            self.best[destination] = paths[0]

        self.port = GaPort(self.router, on_proposal, fresh)

    def measure(self, path, *delays_ms):
        self.port.record(path[-1], 0, path, [Quality(each) for each in delays_ms])

    def exchange(self, times=2):
        for _ in range(times):
            self.router.now += EXCHANGE_INTERVAL_S
            request = json.loads(json.dumps(self.search.request(self.router.now)))
            reply = json.loads(json.dumps(self.port.inspect("ga-exchange", request)))
            self.search.absorb(reply, self.router.now)


def test_crossover_swaps_tails_and_keeps_each_heads_link():
    second_to_5 = make_hop(5, 1)
    assert crossover((1, 2, 5, 6, 9), (1, 3, second_to_5, 7, 9), 5) == (
        (1, 2, 5, 7, 9),
        (1, 3, second_to_5, 6, 9),
    )


middles = st.lists(st.integers(2, 8), unique=True, min_size=1)


@given(middles, middles, st.randoms(use_true_random=False))
def test_children_are_loop_free_and_made_of_measured_hops(one, other, random):
    parents = (1, *one, 9), (1, *other, 9)
    pool = HopPool()
    for path in parents:
        pool.add(path, [1.0] * (len(path) - 1), 0)
    children = [child for node in set(one) & set(other) for child in crossover(*parents, node)]
    for child in filter(None, [*children, mutate(parents[0], pool, random)]):
        assert (child[0], child[-1]) == (1, 9) and not has_loop(child)
        assert set(edges_of(child)) <= {edge for path in parents for edge in edges_of(path)}


def test_the_best_halves_of_two_paths_are_joined():
    pair = Pair()
    for _ in range(3):
        pair.measure((1, 2, 5, 6, 9), 1, 1, 10, 10)
        pair.measure((1, 3, 5, 7, 9), 10, 10, 2, 2)
        pair.exchange()
    assert pair.best[9] == (1, 2, 5, 7, 9)
    shown = pair.port.inspect("ga", {"destination": "n9"})
    assert shown["alive"] and shown["pooled_hops"] == 8 and shown["populations"][0]["size"] == 4
    assert shown["fittest"][0]["path"] == ["n1", "n2", "n5", "n7", "n9"]
    assert shown["fittest"][0]["cost"] == 6


def test_mutation_borrows_hops_measured_for_another_destination():
    pair = Pair()
    pair.measure((1, 3, 5, 8), 1, 1, 1)
    for _ in range(3):
        pair.measure((1, 2, 5, 9), 10, 10, 1)
        pair.exchange()
    assert pair.best[9] == (1, 3, 5, 9)
    assert pair.port.inspect("ga", {"destination": "n9"})["fittest"][0]["origin"] == "mutation"


@pytest.mark.parametrize(("fresh", "best"), [(False, (1, 2, 9)), (True, (1, 3, 9))])
def test_only_the_published_ga_trusts_old_measurements(fresh, best):
    pair = Pair(fresh)
    pair.measure((1, 2, 9), 1, 1)
    pair.exchange(round(FRESH_FOR_S / EXCHANGE_INTERVAL_S) + 1)
    pair.measure((1, 3, 9), 5, 5)
    pair.exchange()
    assert pair.best[9] == best


def test_a_broken_path_is_not_proposed_again():
    pair = Pair()
    pair.measure((1, 2, 9), 1, 1)
    pair.measure((1, 3, 9), 5, 5)
    pair.exchange(1)
    pair.port.record_broken(9, 0, (1, 2, 9))
    pair.exchange(1)
    assert not pair.best
    pair.exchange(1)
    assert pair.best[9] == (1, 3, 9)


def test_the_ga_forgets_what_an_earlier_router_told_it():
    pair = Pair()
    pair.measure((1, 2, 9), 1, 1)
    pair.exchange(1)
    pair.restart_router()
    pair.measure((1, 3, 9), 5, 5)
    pair.exchange(1)
    assert not pair.best
    pair.exchange(1)
    assert pair.best[9] == (1, 3, 9)


def test_one_second_of_silence_is_death():
    pair = Pair()
    assert not pair.port.alive
    pair.exchange(1)
    pair.router.now += 0.99
    assert pair.port.alive
    pair.router.now += 0.02
    assert not pair.port.alive


@pytest.mark.parametrize(
    ("class_id", "path"),
    [(0, [1]), (0, [2, 3, 9]), (0, [1, 2, 8]), (0, [1, 5, 9]), (0, [1, 2, 3, 2, 9]),
     (7, [1, 3, 9]), (8, [1, 2, 9])],
)  # fmt: skip
def test_unusable_proposals_are_ignored(class_id, path):
    pair = Pair()
    epoch = pair.port.inspect("ga-exchange", {})["epoch"]
    sound = [0, 8, 1, 1, [[[1, 2, 8], 1, "mutation"]]]
    unusable = [class_id, 9, 1, 1, [[path, 1, "mutation"]]]
    pair.port.inspect("ga-exchange", {"epoch": epoch, "rankings": [unusable, sound]})
    assert pair.best == {8: (1, 2, 8)}


def test_malformed_exchanges_are_refused():
    pair = Pair()
    with pytest.raises(InputError, match="rankings"):
        pair.port.inspect("ga-exchange", {"rankings": [[0, 9, 1, 1, [[[], 1, "mutation"]]]]})
    assert not pair.port.alive
    with pytest.raises(ValueError, match="do not fit"):
        reply = {"epoch": 1, "fresh": False, "measurements": [[0, 9, [1, 9], [1, 2], 0]]}
        pair.search.absorb(reply, 0)


def test_the_fifo_the_pool_and_a_population_are_bounded():
    pair, pool, population = Pair(), HopPool(), Population()
    for relay in range(10, 10 + MAX_POOLED_HOPS):
        pair.measure((1, 2, relay, 9), 1, 1, 1)
        pool.add((1, relay, 9), [1, 1], 0)
        population.add((1, relay, 9))
    assert pair.port.size() == FIFO_PATHS
    assert len(pool) == MAX_POOLED_HOPS
    assert len(population.evolve(pool, Random(1))) == MAX_INDIVIDUALS
