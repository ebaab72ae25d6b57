"""The demo's network, and what happens to it."""

from cpnlab.networks import sketch
from cpnlab.scenario import Event, Flow, Scenario

ROWS = (("london", "amsterdam", "berlin"), ("paris", "frankfurt", "vienna"))
DELAYS_MS = {
    ("london", "amsterdam"): 3,
    ("amsterdam", "berlin"): 4,
    ("berlin", "vienna"): 4,
    ("amsterdam", "frankfurt"): 7,
    ("frankfurt", "vienna"): 7,
    ("london", "paris"): 8,
    ("paris", "frankfurt"): 9,
}
NETWORK = sketch([(*ends, ms) for ends, ms in DELAYS_MS.items()], nodes=ROWS[0] + ROWS[1])

_SLOWED, _CUT = ("amsterdam", "berlin"), ("amsterdam", "frankfurt")
CUT = Event(at=8, link=_CUT, state="down")
CAPTIONS = {
    Event(at=4, link=_SLOWED, delay_ms=64): "amsterdam – berlin becomes 60 ms slower",
    CUT: "amsterdam – frankfurt is cut, and nobody is told",
    Event(at=11, link=_SLOWED, delay_ms=4): "amsterdam – berlin is fast again",
}
FLOW = Flow(source="london", destination="vienna", pps=200)
SCENARIO = Scenario(seconds=18, ga=False, flows=(FLOW,), events=tuple(CAPTIONS))
