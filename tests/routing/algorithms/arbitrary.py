"""Messages that pass the decoder and mean nothing, as a faulty neighbour might send them."""

from functools import cache

from msgspec import inspect

_type_info = cache(inspect.type_info)


def arbitrary_message(kind, random):
    """None where the message's own checks refuse it."""
    try:
        return _value(_type_info(kind), random)
    except ValueError:
        return None


def _value(info, random):
    match info:
        case inspect.Metadata():
            return _value(info.type, random)
        case inspect.StructType() | inspect.NamedTupleType():
            return info.cls(*[_value(field.type, random) for field in info.fields])
        case inspect.IntType() | inspect.FloatType():
            low, high = info.ge or 0, info.le or 2**32
            # Mostly small, so that ids and hops are often real ones.
            small = min(high, low + random.randrange(5))
            return random.choice([small] * 6 + [high, random.randint(int(low), int(high))])
        case inspect.BoolType():
            return random.random() < 0.5
        case inspect.BytesType():
            return random.randbytes(_length(info, random))
        case inspect.StrType():
            return "x" * _length(info, random)
        case inspect.UnionType():
            return _value(random.choice(info.types), random)
        case inspect.NoneType():
            return None
        case inspect.LiteralType():
            return random.choice(info.values)
        case inspect.EnumType():
            return random.choice(list(info.cls))
        case inspect.TupleType():
            return tuple(_value(each, random) for each in info.item_types)
        case inspect.CollectionType():
            return [_value(info.item_type, random) for _ in range(_length(info, random))]
        case inspect.DictType():
            keys = [_value(info.key_type, random) for _ in range(_length(info, random))]
            return {key: _value(info.value_type, random) for key in keys}
    raise NotImplementedError(f"no way to make up a {info}")


def _length(info, random):
    return min(info.max_length or 4, (info.min_length or 0) + random.randrange(4))
