"""Makes the Wireshark dissector: cpnd.lua, after a table of the messages that the code defines."""

import re
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

from msgspec import inspect

from cpnd import __version__
from cpnd.membership.protocol import messages as membership
from cpnd.protocol.direct import messages as direct
from cpnd.protocol.messages import NODE_MESSAGES, Carrier
from cpnd.routing.base import Message
from cpnd.routing.cpn import packets
from cpnd.routing.paths import Hop, NodeId
from cpnd.routing.registry import algorithm_names, find_algorithm

_HOP, _NODE = inspect.type_info(Hop), inspect.type_info(NodeId)
_LISTS = inspect.ListType, inspect.VarTupleType, inspect.SetType, inspect.FrozenSetType
_KINDS = {
    inspect.IntType: "integer",
    inspect.FloatType: "float",
    inspect.BoolType: "boolean",
    inspect.StrType: "text",
    inspect.BytesType: "bytes",
    inspect.RawType: "label",
}
# Where a field's type does not say what it holds.
_SPECIAL = {(packets.Report, "links"): "links", (packets.Ack, "kind"): "ack_kind"}

_Shape = dict[str, Any]


def dissector() -> str:
    """It knows every installed algorithm, so a plug-in's messages have their fields too."""
    tables = {
        "node": _tagged(_node_messages(), ""),
        "routing": {n: _tagged(find_algorithm(n).messages, "") for n in algorithm_names()},
        "carrier": _shape(inspect.type_info(Carrier), "carrier"),
    }
    head = f"-- Wireshark's dissector for cpnd {__version__}, from `cpnlab dissector`.\n"
    return f"{head}local SHAPES = {_lua(tables)}\n\n{(files(__package__) / 'cpnd.lua').read_text()}"


def _node_messages() -> Iterable[type[Message]]:
    others = [each for module in (membership, direct) for each in vars(module).values()]
    others = [each for each in others if isinstance(each, type) and issubclass(each, Message)]
    # Signals reuse the lowest tags, but they are sealed end to end.
    by_tag = {each.__struct_config__.tag: each for each in (*others, *NODE_MESSAGES)}
    return [each for tag, each in by_tag.items() if tag is not None]


def _tagged(messages: Iterable[Any], prefix: str) -> dict[int, _Shape]:
    return {
        each.__struct_config__.tag: _shape(inspect.type_info(each), prefix + _snake(each.__name__))
        for each in messages
    }


def _shape(info: inspect.Type, name: str, depth: int = 0) -> _Shape:
    """How to show a value. `name` is its field's, after `cpnd.`."""
    shape: _Shape = {"name": name, "kind": _KINDS.get(type(info), "any")}
    if depth > 8:  # a type may hold itself
        return shape | {"kind": "any"}
    if isinstance(info, inspect.UnionType):
        types = [each for each in info.types if not isinstance(each, inspect.NoneType)]
        if len(types) == 1:
            return _shape(types[0], name, depth)
        structs = [each for each in types if isinstance(each, inspect.StructType)]
        shapes = {s.tag: _shape(s, f"{name}.{_snake(s.cls.__name__)}", depth + 1) for s in structs}
        return shape | ({"kind": "union", "shapes": shapes} if structs else {})
    if isinstance(info, inspect.StructType) and info.array_like:
        fields = [
            _shape(field.type, f"{name}.{field.name}", depth + 1)
            | ({"kind": kind} if (kind := _SPECIAL.get((info.cls, field.name))) else {})
            for field in info.fields
        ]
        return shape | {"kind": "record", "tagged": info.tag is not None, "fields": fields}
    if isinstance(info, inspect.TupleType):
        items = enumerate(info.item_types, 1)
        fields = [_shape(each, f"{name}.item{index}", depth + 1) for index, each in items]
        return shape | {"kind": "record", "fields": fields}
    if isinstance(info, _LISTS):
        if info.item_type == _HOP:
            return shape | {"kind": "path"}
        return shape | {"kind": "list", "item": _shape(info.item_type, name, depth + 1)}
    if name.endswith(".class_id"):
        return {"name": name.removesuffix("_id"), "kind": "class"}
    return shape | {"kind": "hop"} if info in (_HOP, _NODE) else shape


def _snake(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def _lua(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"[{_lua(k)}]={_lua(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",\n".join(map(_lua, value)) + "}"
    if isinstance(value, str):
        return (
            '"' + re.sub(rb"[^\w.-]", lambda m: b"\\%03d" % m[0][0], value.encode()).decode() + '"'
        )
    return str(value).lower()
