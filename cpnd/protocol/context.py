"""What all the parts of one node share."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Any

from cpnd.engine.core import Engine
from cpnd.protocol.timers import Timers

Listener = Callable[[str, dict[str, Any]], object]


@dataclass(slots=True)
class Context:
    id: int
    engine: Engine
    timers: Timers
    random: Random
    listener: Listener
    handlers: dict[type, Callable[[Any], object]] = field(default_factory=dict)  # by kind of event
    counts: Counter[str] = field(default_factory=Counter)
    drops: Counter[str] = field(default_factory=Counter)
