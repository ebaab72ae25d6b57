"""Reads numbers and their units as people write them: "5,9", "10 Gbps", "Latency (µs)"."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

_TIME_MS = {"ns": 1e-6, "us": 1e-3, "μs": 1e-3, "ms": 1.0, "s": 1e3}
_TIME_MS |= {"usec": 1e-3, "msec": 1.0, "sec": 1e3, "millis": 1.0}
_TIME_MS |= {"microseconds": 1e-3, "milliseconds": 1.0, "seconds": 1e3}
_RATE_MBPS = {
    prefix + suffix: scale
    for prefix, scale in {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}.items()
    for suffix in ("bps", "bits", "bit", "bs", "b", "")
    if prefix + suffix
}
_BYTE_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_BYTE_PREFIXES |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_RATE_MBPS |= {
    prefix + suffix: 8 * scale / 1e6
    for prefix, scale in _BYTE_PREFIXES.items()
    for suffix in ("bytes", "bytess", "bytesec", "bytessec", "bytespersecond")
}
_RATE_MBPS |= {f"{prefix}bsec": _RATE_MBPS[f"{prefix}bps"] for prefix in "kmgt"}
_RATE_MBPS |= {f"{prefix}bitsec": _RATE_MBPS[f"{prefix}bps"] for prefix in "kmgt"}
_RATE_MBPS["bitsorbytes"] = math.nan
# Only the capital tells bytes from bits. MBPS is merely Mbps in capitals, but a bare GB is either.
_BYTES = re.compile(r"(?<![A-Za-z])((?:[kKMGT]i?)?)B(?: ?/ ?(?:s|S|sec)|ps)(?![A-Za-z])")
_BITS_OR_BYTES = re.compile(r"(?<![A-Za-z])[kKMGT]B(?![A-Za-z/])")
_UNITS = {
    "delay_ms": _TIME_MS,
    "jitter_ms": _TIME_MS,
    "queue_ms": _TIME_MS,
    "rate_mbps": _RATE_MBPS,
    "loss_percent": {"%": 1.0, "percent": 1.0, "pct": 1.0, "fraction": 100.0, "ratio": 100.0},
    "distance_km": {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344},
}
_UNIT_NAMES = {"rate_mbps": "Mbit/s", "loss_percent": "percent", "distance_km": "km"}
_ROUND_TRIPS = ("rtt", "roundtriptime", "roundtrip", "ping")
# In order: "loss rate" is a loss, and "delay variation" a jitter.
_WORDS = {
    "loss_percent": ("lossrate", "loss"),
    "jitter_ms": ("jitter", "delayvariation"),
    "queue_ms": ("queue",),
    "delay_ms": (*_ROUND_TRIPS, "delay", "latency", "owd"),
    "rate_mbps": ("bitrate", "datarate", "rate", "bandwidth", "bw", "capacity", "speed"),
    "distance_km": ("distance", "dist", "length"),
}
_TRAFFIC = "(?:traffic|demands?|volume|bytes|packets|flows?)(?:matrix|value)?(?:in)?"
_QUALIFIERS = "link|oneway|one|way|propagation|packet|average|avg|mean|median|in"
_MISSING = {"", "-", "--", "–", "—", "?", "x", "na", "n/a", "#n/a", "nan", "null", "none", "inf"}
_NUMBER = re.compile(r"([+-]?[.,]?\d[\d.,' ]{0,40}?(?:e[+-]?\d{1,3})?) ?([^\d.,]{0,20})")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[.,]\d{3})+")


@dataclass(frozen=True)
class Column:
    """What a column or an attribute measures. `unit` is None if its name gives none."""

    name: str
    key: str
    unit: float | None = None
    round_trip: bool = False

    def read(self, text: str, decimal: str | None = ".") -> float | None:
        """The value in the key's unit; None if there is none. Raises ValueError."""
        if is_missing(text):
            return None
        digits, unit = split_number(text) or ("", "")
        if not digits:
            raise ValueError(f"{self.name}: {text!r:.60} is not a number")
        scale = _UNITS[self.key].get(unit) if unit else self.unit or 1.0
        if scale is None:
            raise ValueError(f"{self.name}: {text!r:.60} has an unknown unit")
        if math.isnan(scale):
            cause = "may be in bits or in bytes; write the unit in full, as in Mbit/s or MB/s"
            raise ValueError(f"{self.name}: {text!r:.60} {cause}")
        value = to_float(digits, decimal) * scale
        if value < 0:
            raise ValueError(f"{self.name}: {text!r:.60} is negative")
        if self.key == "rate_mbps" and not value:
            return None
        return value / 2 if self.round_trip else value

    def with_unit(self, unit: str) -> "Column":
        return replace(self, unit=_UNITS[self.key].get(squeeze(_spelt_out(unit)), self.unit))

    def assumption(self, text: str) -> str | None:
        """What reading this value takes for granted."""
        unit = _UNIT_NAMES.get(self.key, "ms")
        if self.key == "rate_mbps" and (in_bytes := _BYTES.search(f"{text} {self.name}")):
            return f"{in_bytes[0]} is in bytes, of 8 bits"
        if self.unit is None and not (split_number(text) or ("", ""))[1]:
            kind = "a round trip" if self.round_trip else "one-way" * (self.key == "delay_ms")
            return f"{self.name!r} is {kind}{' ' * bool(kind)}in {unit}"
        return "delay is half the round trip" if self.round_trip else None


def squeeze(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", name).casefold())


def _spelt_out(text: str) -> str:
    """The text, with the units that depend on letter case spelt so that they do not."""
    if "B" not in text:
        return text
    return _BITS_OR_BYTES.sub("bitsorbytes", _BYTES.sub(r"\1bytes", text))


@lru_cache(maxsize=1024)
def find_column(name: str) -> Column | None:
    """The link figure that a heading names, if any."""
    word = squeeze(_spelt_out(name[:100]))
    if word == "linkspeedraw":  # the Topology Zoo's
        return Column(name, "rate_mbps", 1e-6)
    for key, words in _WORDS.items():
        subject = f"(?:{_QUALIFIERS}|{'|'.join(words)})"
        match = re.fullmatch(f"({subject}*)({'|'.join(_UNITS[key])})?(?:oneway)?", word)
        if match and any(each in match[1] for each in words):
            round_trip = key == "delay_ms" and any(each in match[1] for each in _ROUND_TRIPS)
            return Column(name, key, _UNITS[key].get(match[2]), round_trip)
    bare_units = {"ms": "delay_ms", "mbps": "rate_mbps", "gbps": "rate_mbps", "km": "distance_km"}
    bare_units |= dict.fromkeys(("mbytes", "gbytes", "mbits", "gbits"), "rate_mbps")
    if word in bare_units:
        return Column(name, bare_units[word], _UNITS[bare_units[word]][word])
    return None


def is_traffic(heading: str) -> bool:
    unit = re.sub(f"^{_TRAFFIC}", "?", squeeze(_spelt_out(heading[:100])))
    return unit == "?" or (unit[:1] == "?" and unit[1:] in _RATE_MBPS)


def rate_column(heading: str) -> Column:
    """A column of traffic, in the unit that its heading ends with. Raises ValueError."""
    column = find_column(heading)
    if column and column.key != "rate_mbps":
        raise ValueError(f"{heading!r:.40} is no amount of traffic")
    unit = re.sub(f"^{_TRAFFIC}", "", squeeze(_spelt_out(heading[:100])))
    return column or Column(heading or "the demand", "rate_mbps", _RATE_MBPS.get(unit))


def labelled_figures(label: str) -> dict[str, str]:
    """The figures that a label such as "10 Gbps, 5 ms" shows by their units."""
    figures: dict[str, str] = {}
    for text in re.findall(r"\d+(?:\.\d+)? ?[^\W\d]{2,}(?:/s)?", label[:200]):
        _, unit = split_number(text) or ("", "")
        for key in "delay_ms", "rate_mbps", "distance_km":
            if unit in _UNITS[key]:
                figures.setdefault(key, text)
    return figures


def is_unit(text: str) -> bool:
    return any(squeeze(_spelt_out(text[:40])) in units for units in _UNITS.values())


def is_time(text: str) -> bool:
    return (split_number(text) or ("", ""))[1] in _TIME_MS


def is_infinite(text: str) -> bool:
    return text.strip().lower() in ("inf", "infinity", "∞")


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def split_number(text: str) -> tuple[str, str] | None:
    """The digits and the unit; None if the text is no number."""
    text = _spelt_out(unicodedata.normalize("NFKC", text[:80])).strip().lower()
    match = _NUMBER.fullmatch(text.replace("−", "-").replace("’", "'").replace("٫", "."))
    if not match:
        return None
    digits = re.sub(r"(?<=\d)[' ](?=\d{3}(?!\d))", "", match[1].strip())
    return digits, squeeze(match[2])


def is_number(text: str) -> bool:
    _, unit = split_number(text) or ("", "?")
    return not unit or any(unit in units for units in _UNITS.values())


def shown_decimal(digits: str) -> str | None:
    """The decimal mark that these digits prove. "1,5" proves a comma, and "1,500" nothing."""
    marks = re.findall("[.,]", digits)
    if len(set(marks)) == 2 or (len(marks) == 1 and not _GROUPED.fullmatch(digits)):
        return str(marks[-1])
    if len(marks) > 1:
        return "." if marks[0] == "," else ","
    return None


def shown_decimals(cells: Iterable[str]) -> set[str]:
    numbers = filter(None, map(split_number, cells))
    return {mark for digits, _ in numbers if (mark := shown_decimal(digits))}


def to_float(digits: str, decimal: str | None) -> float:
    """`decimal` is the file's mark, for digits that do not show theirs. Raises ValueError."""
    decimal = shown_decimal(digits) or decimal
    if decimal is None and re.search("[.,]", digits):
        fraction, whole = digits.replace(",", "."), re.sub("[.,]", "", digits)
        raise ValueError(
            f"{digits!r} may mean {float(fraction):g} or {whole}; "
            "say which with cpnlab import --decimal point or --decimal comma"
        )
    whole, _, fraction = digits.partition(decimal or ".")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    try:
        return float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        raise ValueError(f"{digits!r} is not a number") from None
