"""The GA's end of the exchange. cpnd-ga and the simulator both call `request`, then `absorb`."""

from collections.abc import Mapping
from random import Random
from typing import Any

import msgspec

from cpnd.routing.ga.exchange import MAX_RANKED, MAX_RANKINGS, Measurement, Ranking, Reply, Request
from cpnd.routing.ga.pool import HopPool
from cpnd.routing.ga.population import Population
from cpnd.routing.ga.whole import WholePathPool
from cpnd.routing.paths import edges_of, has_loop
from cpnd.routing.tables import LruTable

MAX_POPULATIONS = 1024
MAX_POOLS = 65  # one for each class, as each has its own goal
FRESH_FOR_S = 5.0
GENERATIONS = 4  # for each problem that is posed


class GeneticSearch:
    def __init__(self, random: Random) -> None:
        self._random = random
        self._epoch = 0
        self._fresh = False
        self._pools: LruTable[int, HopPool] = LruTable(MAX_POOLS)
        self._populations: LruTable[tuple[int, int], Population] = LruTable(MAX_POPULATIONS)
        self._problems: LruTable[tuple[int, int], WholePathPool] = LruTable(MAX_RANKINGS)
        self._due: dict[tuple[int, int], None] = {}  # populations with news, in order of arrival

    def request(self, now: float) -> dict[str, Any]:
        """Evolve the populations that have news. Returns the arguments of "ga-exchange"."""
        if self._fresh:
            for pool in self._pools.values():
                pool.expire(now - FRESH_FOR_S)
        rankings = [self._solve(*self._problems.popitem()) for _ in range(len(self._problems))]
        for key in list(self._due)[: MAX_RANKINGS - len(rankings)]:
            del self._due[key]
            if key in self._populations and key[0] in self._pools:
                population = self._populations[key]
                ranked = population.evolve(self._pools[key[0]], self._random)
                fittest = ranked[:MAX_RANKED]
                rankings.append(Ranking(*key, len(ranked), population.generation, fittest))
        hops = sum(map(len, self._pools.values()))
        arguments: dict[str, Any] = msgspec.to_builtins(Request(self._epoch, hops, rankings))
        return arguments

    def _solve(self, key: tuple[int, int], pool: WholePathPool) -> Ranking:
        population = self._populations[key] = self._populations.get(key) or Population()
        for path in pool.seeds:
            population.add(path)
        for _ in range(GENERATIONS):
            ranked = population.evolve(pool, self._random)
            if ranked and (
                mutant := pool.reroute(self._random.choice(ranked[:4]).path, self._random)
            ):
                population.add(mutant, "mutation")
        ranked = population.evolve(pool, self._random)
        return Ranking(*key, len(ranked), population.generation, ranked[:MAX_RANKED])

    def absorb(self, reply: Mapping[str, Any], now: float) -> None:
        """Take in the router's reply. Raises ValueError if it is malformed."""
        try:
            parsed = msgspec.convert(reply, Reply)
        except msgspec.ValidationError as error:
            raise ValueError(str(error)) from None
        if parsed.epoch != self._epoch:
            self._pools.clear()
            self._populations.clear()
            self._due.clear()
            self._problems.clear()
        self._epoch, self._fresh = parsed.epoch, parsed.fresh
        for measurement in parsed.measurements:
            self._take(measurement, now)
        for problem in parsed.problems:
            key = (problem.class_id, problem.destination)
            self._problems[key] = WholePathPool(problem)
            self._due.pop(key, None)

    def _take(self, measurement: Measurement, now: float) -> None:
        path, costs = measurement.path, measurement.costs
        if len(path) < 2 or has_loop(path) or len(costs) not in (0, len(path) - 1):
            raise ValueError("a measurement's path and costs do not fit")
        key = (measurement.class_id, measurement.destination)
        pool = self._pools[key[0]] = self._pools.get(key[0]) or HopPool()
        population = self._populations[key] = self._populations.get(key) or Population()
        if costs:
            pool.add(path, costs, now - measurement.age_s)
            population.add(path)
        else:
            pool.forget(edges_of(path))
        if len(self._due) < MAX_POPULATIONS:
            self._due[key] = None
