"""The paths to one destination, and the operators that breed them."""

from random import Random

from cpnd.routing.ga.exchange import Individual, Origin
from cpnd.routing.ga.pool import HopPool
from cpnd.routing.paths import MAX_HOPS, Path, node_of, nodes_of, remove_loops
from cpnd.routing.tables import LruTable

MAX_INDIVIDUALS = 48
MATINGS = 8  # in each generation
MUTATIONS = 8
MAX_DETOUR_HOPS = 4


def crossover(first: Path, second: Path, node: int) -> tuple[Path, Path]:
    """From u1·a·v1 and u2·a·v2, where a is `node`: u1·a·v2 and u2·a·v1, without their loops."""
    i, j = nodes_of(first).index(node) + 1, nodes_of(second).index(node) + 1
    return remove_loops(first[:i] + second[j:]), remove_loops(second[:j] + first[i:])


def mutate(path: Path, pool: HopPool, random: Random) -> Path | None:
    """Leave the path at a random node, and walk over pooled hops until they rejoin it."""
    nodes = nodes_of(path)
    start = _below(len(path) - 1, random)
    walk, visited = list(path[: start + 1]), set(nodes[: start + 1])
    for _ in range(MAX_DETOUR_HOPS):
        hops = [
            hop
            for hop in pool.leaving(node_of(walk[-1]))
            if node_of(hop) not in visited and (len(walk) > start + 1 or hop != path[start + 1])
        ]
        if not hops:
            return None
        walk.append(hops[_below(len(hops), random)])
        reached = node_of(walk[-1])
        if reached in nodes:
            return (*walk, *path[nodes.index(reached) + 1 :])
        visited.add(reached)
    return None


class Population:
    """An LRU stack of paths. To be measured, or to be among the fittest, counts as use."""

    def __init__(self) -> None:
        self.generation = 0
        self._origins: LruTable[Path, Origin] = LruTable(MAX_INDIVIDUALS)

    def add(self, path: Path, origin: Origin = "measured") -> None:
        self._origins[path] = self._origins.get(path, origin)

    def evolve(self, pool: HopPool, random: Random) -> list[Individual]:
        """Breed one generation. Returns it, fittest first, at the pool's present costs."""
        self.generation += 1
        parents = []
        for path, origin in self._origins.items():
            if (cost := pool.cost(path)) is not None:
                parents.append(Individual(path, cost, origin))
        parents.sort(key=_cost)
        # A child is selected if its fitness is within the range of the population's.
        worst = parents[-1].cost if len(parents) > MAX_INDIVIDUALS // 2 else float("inf")
        children = []
        for path, origin in _breed(parents, pool, random).items():
            if path not in self._origins and len(path) <= MAX_HOPS + 1:
                cost = pool.cost(path)
                if cost is not None and cost <= worst:
                    children.append(Individual(path, cost, origin))
        survivors = sorted(parents + children, key=_cost)[:MAX_INDIVIDUALS]
        self._origins.clear()
        for each in reversed(survivors):
            self._origins[each.path] = each.origin
        return survivors


def _breed(parents: list[Individual], pool: HopPool, random: Random) -> dict[Path, Origin]:
    children: dict[Path, Origin] = {}
    for _ in range(MATINGS if len(parents) > 1 else 0):
        first, second = _select(parents, random), _select(parents, random)
        if shared := sorted(set(nodes_of(first[1:-1])) & set(nodes_of(second[1:-1]))):
            for child in crossover(first, second, shared[_below(len(shared), random)]):
                children.setdefault(child, "crossover")
    for turn in range(MUTATIONS if parents else 0):
        if mutant := mutate(
            _select(parents, random) if turn % 2 else parents[0].path, pool, random
        ):
            children.setdefault(mutant, "mutation")
    return children


def _select(parents: list[Individual], random: Random) -> Path:
    """A tournament of two. `parents` is sorted, so the lesser index wins."""
    return parents[min(_below(len(parents), random), _below(len(parents), random))].path


def _below(count: int, random: Random) -> int:
    """As `random.randrange`, whose own Python would be half of a generation's work."""
    bits = count.bit_length()
    while (drawn := random.getrandbits(bits)) >= count:
        if count < 1:
            raise ValueError("there is nothing to choose from")
    return drawn


def _cost(individual: Individual) -> float:
    return individual.cost
