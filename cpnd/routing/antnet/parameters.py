"""The keys of `[parameters.antnet]` and `[parameters."antnet-1.0"]`, which differ in defaults."""

from typing import Annotated

from pydantic import Field

from cpnd.files import Table

_Share = Annotated[float, Field(ge=0, le=1)]
_AntCount = Annotated[int, Field(ge=0, le=1000)]


class AntNetParameters(Table):
    ant_interval_s: Annotated[float, Field(ge=0.001, le=3600)] = 0.3
    queue_weight: _Share = 0.2  # α
    squash: Annotated[float, Field(ge=0, le=100)] = 5  # a
    data_exponent: Annotated[float, Field(ge=0.1, le=20)] = 1.2

    # The defaults are the published rules.
    unvisited_only: bool = False  # an ant enters a cycle only where it has no other way
    max_reward: Annotated[float, Field(gt=0, le=1)] = 1  # at 1, a best time erases the other links

    # Sections III.A to III.F of Barán and Sosa. False or 0 switches one off.
    informed_start: bool = True
    proportional_failure: bool = True
    recovery_memory: _Share = 0.6  # λ
    noise: _Share = 0.05  # f
    deterministic_share: _Share = 0.5  # 1 − P
    max_ants: _AntCount = 4  # of this node's own, alive at once
    self_destruction: bool = True


class OriginalParameters(AntNetParameters):
    """Self-destruction stays on: Barán and Sosa gave it to both versions."""

    informed_start: bool = False
    proportional_failure: bool = False
    recovery_memory: _Share = 0
    noise: _Share = 0
    deterministic_share: _Share = 0
    max_ants: _AntCount = 0
