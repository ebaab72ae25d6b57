"""The kinds of value in a network file, and how each may be written."""

import ipaddress
import re
import unicodedata
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from cpnd.files import suggest
from cpnd.keys import decode_public_key, encode_key
from cpnd.routing.goals import make_goal
from cpnd.routing.registry import algorithm_names, is_algorithm

FORMAT = 1
DEFAULT_PORT = 7470
MAX_LIST_ITEMS = 256
PROTOCOL_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network


def split_endpoint(text: str) -> tuple[str, int]:
    """The host and port of `host`, `host:port`, `[v6]:port` or a bare IPv6 address."""
    text = text.strip()
    if match := re.fullmatch(r"\[([^\]]+)\](?::(\d{1,5}))?|([\w.-]{1,253})(?::(\d{1,5}))?", text):
        host, port = match[1] or match[3], int(match[2] or match[4] or DEFAULT_PORT)
    else:
        host, port = text, DEFAULT_PORT
    try:
        if not re.fullmatch(r"[\w.-]+", host) or re.fullmatch(r"[\d.]+", host):
            ipaddress.ip_address(host)
    except ValueError:
        raise ValueError(f"{text!r} is not an endpoint: write host:port or [IPv6]:port") from None
    if not 0 < port < 65536:
        raise ValueError(f"port {port} is outside 1..65535")
    return host, port


def port_range(ports: int | str) -> tuple[int, int]:
    if match := re.fullmatch(r"\s*(\d{1,5})\s*(?:[-:]\s*(\d{1,5})\s*)?", str(ports)):
        low, high = int(match[1]), int(match[2] or match[1])
        if low <= high < 65536:
            return low, high
    raise ValueError(f'{ports!r} is not a port, or a range such as "5060-5070"')


def fold_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _name(value: Any) -> Any:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, str):
        value = value.strip()
        if not 0 < len(value) <= 128 or re.search(r"[\x00-\x1f\x7f-\x9f]", value):
            raise ValueError("a name needs 1 to 128 characters, and no control characters")
    return value


def tag_name(text: str) -> str:
    """A tag as it is compared. It looks like no address, since a rule may name either."""
    tag = unicodedata.normalize("NFC", text.strip().lower()).removeprefix("tag:")
    if not re.fullmatch(r"(?!\d+\.[\d.]*$)[^ ,;:*/]{1,63}", tag) or not tag.isprintable():
        form = "one word of up to 63 characters, with none of , ; : * /"
        raise ValueError(f"{text!r:.60} is not a tag: write {form}")
    return tag


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _separated(value: Any) -> Any:
    """A list of items that hold no comma or space, so that one string may give several."""
    items = []
    for item in _listed(value):
        if isinstance(item, str) and len(item) < 20_000:
            words = re.sub(r" ?([-:]) ?(?=\d{1,5}(?:[ ,;]|$))", r"\1", " ".join(item.split()))
            items += re.findall(r"[^ ,;]+", words) or [item]
        else:
            items.append(item)
    return items


def prefix_text(text: str) -> str:
    address = ipaddress.ip_interface(_address(text))
    if address.ip != address.network.network_address:
        raise ValueError(
            f'{address} has host bits set; write "{address.network}" for the whole subnet, '
            f'or "{ipaddress.ip_network(address.ip)}" for this one address'
        )
    return str(ipaddress.ip_network(text.strip()))


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_interface(text.strip()))
    except ValueError:
        form = '"10.77.0.1/24" or "fd77::1/64"'
        raise ValueError(f"{text!r:.60} is not an address and a length, such as {form}") from None


def _device(name: str) -> str:
    """The rule of the kernel's dev_valid_name."""
    if not 0 < len(name.encode()) < 16 or name in (".", "..") or re.search(r"[/:\s\0]", name):
        raise ValueError(f"{name!r:.60} is not the name of a device, as `ip link` lists them")
    return name


def endpoint_text(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host or '*'}:{port}"


def _protocol(value: Any) -> Any:
    name = fold_case(value)
    if not isinstance(name, str) or name.isdigit():
        return name
    if name not in PROTOCOL_NUMBERS:
        raise ValueError(f"unknown protocol {value!r}{suggest(name, PROTOCOL_NUMBERS)}")
    return PROTOCOL_NUMBERS[name]


def _ports(value: Any) -> int | str:
    low, high = port_range(value)
    return low if low == high else f"{low}-{high}"


def _goal(value: Any) -> Any:
    if isinstance(value, dict):
        value = {fold_case(name): weight for name, weight in value.items()}
    elif isinstance(value, str):
        value = fold_case(value).replace(" ", "")
    else:
        raise ValueError("a goal is a name, or a table of weights")
    make_goal(value)
    return value


def _routing(name: str) -> str:
    if not is_algorithm(name):
        raise ValueError(f"unknown routing {name!r}{suggest(name, algorithm_names())}")
    return name


def _format(number: int) -> int:
    if number != FORMAT:
        raise ValueError(f"this release reads format {FORMAT}, not {number}; upgrade cpnd")
    return number


Name = Annotated[str, BeforeValidator(_name)]
Tag = Annotated[str, BeforeValidator(_name), AfterValidator(tag_name)]
RoutingName = Annotated[str, BeforeValidator(fold_case), AfterValidator(_routing)]
Format = Annotated[int, AfterValidator(_format)]
Endpoint = Annotated[str, AfterValidator(lambda text: endpoint_text(split_endpoint(text)))]
Milliseconds = Annotated[float, Field(ge=0, le=60_000)]
Percent = Annotated[float, Field(ge=0, le=100)]
Mbps = Annotated[float, Field(ge=0.001, le=10_000_000)]
PublicKey = Annotated[str, AfterValidator(lambda text: encode_key(decode_public_key(text)))]
AddressText = Annotated[str, AfterValidator(_address)]
PrefixText = Annotated[str, AfterValidator(prefix_text)]
Ports = Annotated[int | str, BeforeValidator(_ports)]
IpProtocol = Annotated[int, Field(ge=0, le=255), BeforeValidator(_protocol)]
Dscp = Annotated[int, Field(ge=0, le=63)]
Device = Annotated[str, AfterValidator(_device)]
NatKind = Annotated[Literal["masquerade", "firewall", "random"], BeforeValidator(fold_case)]
GoalSetting = Annotated[str | dict[str, float], BeforeValidator(_goal)]
SHORT = Field(max_length=MAX_LIST_ITEMS)
ONE_OR_MORE = BeforeValidator(_listed)
SEPARATED = BeforeValidator(_separated)
