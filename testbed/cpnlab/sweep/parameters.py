"""What `--vary NAME=VALUES` means, and the scenarios that it makes."""

import itertools
import math
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cpnd.config import DEFAULT_CLASS, Network
from cpnd.files import InputError, PlaceError, suggest, validation_problems
from cpnd.routing.registry import algorithm_names
from cpnlab.scenario import Scenario, bind, load_scenario

MAX_POINTS = 10_000

_SCENARIO_KEYS = ("routing", "network", "seconds", "settle_s", "warmup_s", "ga", "background_mbps")
_TABLES = ("flow", "traffic", "event", "link", "node", "class")
_NETWORK_KEYS = ("mtu", "cipher", "link_layer")
_EXAMPLES = ("flow.pps", "event.1.delay_ms", "link.loss_percent", "class.default.goal")
_NUMBER = r"(-?\d{1,12}(?:\.\d{1,12})?)"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")


@dataclass(frozen=True)
class Axis:
    name: str
    values: Sequence[Any]


@dataclass(frozen=True)
class Point:
    """One value of each axis, and the scenario that has them."""

    values: tuple[Any, ...]
    scenario: Scenario
    network: Network


def parse_axis(text: str) -> Axis:
    """Read `flow.pps=100,200`, or `flow.pps=100..800:100`."""
    name, _, listed = (part.strip() for part in text.partition("="))
    # A comma inside brackets or quotes is part of a value.
    items = re.findall(r"""(?:\[[^\]]*\]|\{[^}]*\}|"[^"]*"|[^,])+""", listed)
    items = [item.strip() for item in items if item.strip()]
    if not name or not items:
        raise InputError(f"--vary {text}: write NAME=VALUES, as in flow.pps=100,200")
    values = [value for item in items for value in _values(name, item)]
    return Axis(name, list({repr(value): value for value in values}.values()))


def _values(name: str, item: str) -> list[Any]:
    if match := _RANGE.fullmatch(item):
        first, last, step = (Decimal(each or 1) for each in match.groups())
        if step <= 0 or not 0 <= (last - first) / step < MAX_POINTS:
            cause = f"a range runs upwards, in fewer than {MAX_POINTS:,} steps, as in 100..800:100"
            raise InputError(f"--vary {name}={item}: {cause}")
        numbers = (first + step * i for i in range(int((last - first) / step) + 1))
        return [int(each) if each == int(each) else float(each) for each in numbers]
    try:
        value = tomllib.loads(f"value = {item}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return [{"true": True, "false": False}.get(item.lower(), item)]
    return [value if isinstance(value, str | int | float | list | dict) else item]


def plan_points(path: Path, axes: Sequence[Axis], **options: Any) -> list[Point]:
    """Every combination of the axes' values, checked before anything runs."""
    names = [axis.name.lower() for axis in axes]
    if len(set(names)) < len(names):
        raise InputError("--vary: a name is given twice; list its values with commas")
    if (count := math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise InputError(f"--vary: these make {count:,} combinations; the limit is {MAX_POINTS:,}")

    @cache
    def load(network: str | None) -> tuple[Scenario, Network]:
        return load_scenario(path, **options | ({"network": network} if network else {}))

    points = []
    for values in itertools.product(*(axis.values for axis in axes)):
        scenario, network = load(
            str(values[names.index("network")]) if "network" in names else None
        )
        settings = [(axis.name, value) for axis, value in zip(axes, values, strict=True)]
        points.append(Point(values, *_apply(settings, scenario, network)))
    if options.get("network") and "network" in names:
        raise InputError("give either --network or --vary network, not both")
    _refuse_idle_parameters(axes, {point.network.routing for point in points})
    return points


def with_link_layer(points: Sequence[Point], is_on: bool) -> list[Point]:
    return [replace(each, network=each.network.replace(link_layer=is_on)) for each in points]


def _apply(
    settings: Sequence[tuple[str, Any]], scenario: Scenario, network: Network
) -> tuple[Scenario, Network]:
    files = [each.model_dump(mode="json", by_alias=True) for each in (scenario, network)]
    for name, value in settings:
        try:
            _set(name, value, files[0], files[1], network)
        except ValueError as error:
            raise InputError(f"--vary {name}: {error}") from None
    try:
        return bind(Scenario.model_validate(files[0]), Network.model_validate(files[1]))
    except ValidationError as error:
        place, cause = validation_problems(error)[0]
    except PlaceError as error:
        place, cause = error.place, str(error)
    where = ".".join(str(part + 1) if isinstance(part, int) else part for part in place)
    chosen = " ".join(f"{name}={value}" for name, value in settings)
    raise InputError(f"with {chosen}: {where}: {cause}")


def _set(
    name: str, value: Any, scenario: dict[str, Any], file: dict[str, Any], network: Network
) -> None:
    table, _, rest = name.partition(".")
    which, _, key = rest.rpartition(".")
    table, key = table.lower(), key.lower().replace("-", "_")
    if not rest and table in (*_SCENARIO_KEYS, *_NETWORK_KEYS):
        (scenario if table in _SCENARIO_KEYS else file)[table] = value
    elif table == "parameters" and which.lower() in algorithm_names():
        scenario[table].setdefault(which.lower(), {})[key] = value
    elif table == "parameters":
        raise ValueError(f"write parameters.ROUTING.KEY{suggest(which, algorithm_names())}")
    elif table in _TABLES and key:
        if table == "link" and not file[table]:
            file[table] = [link.model_dump(mode="json") for link in network.all_links()]
        if table == "class" and all(each["name"] != DEFAULT_CLASS for each in file[table]):
            file[table].append({"name": DEFAULT_CLASS})
        for entry in _chosen(table, which, (scenario | file)[table]):
            entry[key] = value
    elif table == "seed":
        raise ValueError("seeds are varied by --seeds, which counts from --seed")
    else:
        known = [*_SCENARIO_KEYS, *_NETWORK_KEYS, *_EXAMPLES, "parameters.ROUTING.KEY"]
        raise ValueError(f"unknown name{suggest(name, known)}")


def _chosen(table: str, which: str, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """All the entries; or one, by its name or its number from 1."""
    if not entries:
        raise ValueError(f"the scenario has no [[{table}]]")
    if not which:
        return entries
    if named := [each for each in entries if each.get("name", "").casefold() == which.casefold()]:
        return named
    if which.isdecimal() and 1 <= int(which) <= len(entries):
        return [entries[int(which) - 1]]
    raise ValueError(f"no [[{table}]] is {which!r}; they are numbered 1 to {len(entries)}")


def _refuse_idle_parameters(axes: Sequence[Axis], routings: set[str]) -> None:
    for axis in axes:
        table, _, rest = axis.name.lower().partition(".")
        if table == "parameters" and (routing := rest.rpartition(".")[0]) not in routings:
            raise InputError(f"--vary {axis.name}: no run uses it; add --routing {routing}")
