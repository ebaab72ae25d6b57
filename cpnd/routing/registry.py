"""Finds a routing algorithm by name. Only the one in use is imported."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from cpnd.routing.base import Algorithm

GROUP = "cpnd.routing"
BUILT_IN = {
    "cpn": "cpnd.routing.cpn:Cpn",
    "cpn-classic": "cpnd.routing.classic:ClassicCpn",
    "cpn-areas": "cpnd.routing.areas:AreaCpn",
    "antnet": "cpnd.routing.antnet:AntNet",
    "antnet-1.0": "cpnd.routing.antnet:OriginalAntNet",
    "gradient": "cpnd.routing.admission.gradient:Gradient",
    "link-state": "cpnd.routing.link_state:LinkState",
    "distance-vector": "cpnd.routing.vector.distance_vector:DistanceVector",
    "load-balancing": "cpnd.routing.vector.load_balancing:LoadBalancing",
    "ant-colony": "cpnd.routing.admission.ant_colony:AntColony",
}

_ADDED: dict[str, type[Algorithm]] = {}


@cache
def _entries() -> dict[str, EntryPoint]:
    built_in = {name: EntryPoint(name, value, GROUP) for name, value in BUILT_IN.items()}
    return built_in | {e.name: e for e in entry_points(group=GROUP) if e.name not in built_in}


def algorithm_names() -> list[str]:
    return list(_entries())


def add_algorithm(name: str, algorithm: type[Algorithm]) -> None:
    """For this process alone, and unlisted: one that only its own driver can use."""
    _ADDED[name] = algorithm


def is_algorithm(name: str) -> bool:
    return name in _ADDED or name in _entries()


def find_algorithm(name: str) -> type[Algorithm]:
    return _ADDED.get(name) or _load(name)


@cache
def _load(name: str) -> type[Algorithm]:
    algorithm: type[Algorithm] = _entries()[name].load()
    return algorithm
