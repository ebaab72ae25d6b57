"""cpnd-cre's file. Its classes are those of the network file, and a network file will do."""

import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cpnd.config import (
    FORMAT,
    MAX_CLASSES,
    ClassConfig,
    Format,
    Name,
    Network,
    NodeConfig,
    fold_case,
)
from cpnd.files import PlaceError, Table, load_toml, suggest
from cpnd.files.tables import fold_key, keys_of, refuse_repeats

MAX_SWITCHES = 1024

Search = Literal["guided", "published", "exhaustive"]


def _datapath_id(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    digits = value.strip().lower().removeprefix("0x").replace(":", "")
    if not re.fullmatch(r"[0-9a-f]{1,16}", digits):
        raise ValueError(f"{value!r} is not a datapath id: write up to 16 hexadecimal digits")
    return int(digits, 16)


class SwitchConfig(Table):
    name: Name
    datapath_id: Annotated[int, Field(ge=0, lt=2**64), BeforeValidator(_datapath_id)]


class Parameters(Table):
    """The [cre] table."""

    search: Annotated[Search, BeforeValidator(fold_case)] = "guided"
    relative_rewards: bool = False  # under "published": learn as "guided" does
    interval_s: Annotated[float, Field(ge=0.05, le=3600)] = 0.4
    max_age_s: Annotated[float, Field(ge=0, le=3600)] | None = None  # t_e of section VI.C
    recent_paths: Annotated[int, Field(ge=1, le=64)] = 8  # Z of section V
    hold_s: Annotated[float, Field(ge=0, le=3600)] = 2
    explore_percent: Annotated[float, Field(ge=0, le=100)] = 10
    margin_percent: Annotated[float, Field(ge=0, le=90)] = 5
    noise_ms: Annotated[float, Field(ge=0, le=1000)] = 0.5
    busy_percent: Annotated[float, Field(gt=0, le=1000)] = 90
    drain_s: Annotated[float, Field(ge=0, le=60)] = 0.5
    idle_s: Annotated[int, Field(ge=1, le=60_000)] = 30  # t_i of section VII
    lldp_interval_s: Annotated[float, Field(ge=0.1, le=3600)] = 30  # IEEE 802.1AB's default
    max_flows: Annotated[int, Field(ge=1, le=65_536)] = 8192


class Settings(Table):
    format: Format = FORMAT
    cre: Parameters = Field(default_factory=Parameters)
    switches: tuple[SwitchConfig, ...] = Field(alias="switch", default=(), max_length=MAX_SWITCHES)
    classes: tuple[ClassConfig, ...] = Field(alias="class", default=(), max_length=MAX_CLASSES)
    nodes: tuple[NodeConfig, ...] = Field(alias="node", default=(), max_length=65535)

    @model_validator(mode="before")
    @classmethod
    def _without_router_keys(cls, file: Any) -> Any:
        """The rest of a network file is for the router."""
        if not isinstance(file, dict):
            return file
        routers = {*keys_of(Network), *Network.model_fields} - {*keys_of(cls), *cls.model_fields}
        return {k: v for k, v in file.items() if fold_key(k) not in routers}

    @cached_property
    def switch_names(self) -> dict[int, str]:
        """By datapath id. A node names the switch whose datapath id is its own id."""
        nodes = {node.id: node.name for node in self.nodes if node.id}
        return nodes | {switch.datapath_id: switch.name for switch in self.switches}

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_repeats("switch", "name", (each.name.casefold() for each in self.switches))
        refuse_repeats("switch", "datapath_id", (each.datapath_id for each in self.switches))
        refuse_repeats("class", "name", (each.name for each in self.classes))
        known = list(self.switch_names.values())
        for i, each in enumerate(self.classes):
            if each.copies > 1:
                cause = "a switch cannot discard a second copy; only cpnd offers copies = 2"
                raise PlaceError(("class", i, "copies"), cause)
            if len(each.path) == 1 or len({name.casefold() for name in each.path}) < len(each.path):
                cause = "a path names two or more switches, each of them once"
                raise PlaceError(("class", i, "path"), cause)
            _refuse_unknown(i, "path", each.path, known)
            _refuse_unknown(i, "avoid_nodes", each.avoid_nodes, known)
            _refuse_unknown(i, "avoid_links", sum(each.avoid_links, ()), known)
        return self


def _refuse_unknown(number: int, key: str, names: tuple[str, ...], known: list[str]) -> None:
    for name in names:
        if name.casefold() not in map(str.casefold, known):
            cause = f"no [[switch]] is named {name!r}{suggest(name, known)}"
            raise PlaceError(("class", number, key), cause)


def load_settings(path: Path) -> Settings:
    return load_toml(path, Settings)
