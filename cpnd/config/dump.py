"""Writes a network as the TOML of a network file."""

import json
import re
from typing import Any

from cpnd.config import Network
from cpnd.files import Table


def dump_network(network: Network) -> str:
    """The text of a network file that loads as this network. Defaults are left out."""
    document = network.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    return dump_toml({"format": network.format} | document)


def dump_toml(document: dict[str, Any]) -> str:
    """A network or a scenario: plain keys, then `parameters`, then arrays of tables."""
    blocks = [_pairs({k: v for k, v in document.items() if not isinstance(v, dict | list)})]
    for name, table in document.get("parameters", {}).items():
        blocks.append(f"[parameters.{_key(name)}]\n{_pairs(table)}")
    for name, tables in document.items():
        if isinstance(tables, list):
            blocks += [f"[[{name}]]\n{_pairs(table)}" for table in tables]
    return "\n".join(blocks)


def dump_table(kind: str, table: Table) -> str:
    """One [[table]] of a network file."""
    return dump_values(kind, table.model_dump(mode="json", by_alias=True, exclude_defaults=True))


def dump_values(kind: str, values: dict[str, Any]) -> str:
    return f"[[{kind}]]\n{_pairs(values)}"


def _pairs(table: dict[str, Any]) -> str:
    return "".join(f"{_key(key)} = {dump_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else dump_value(key)


def dump_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {dump_value(v)}' for k, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(dump_value, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    # JSON's scalars are TOML's too, but that TOML also wants DEL escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
