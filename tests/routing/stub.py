"""Just enough of a `Router` for the learner and the GA's port."""

from random import Random
from types import SimpleNamespace

from cpnd.routing.base import Link, TrafficClass
from cpnd.routing.goals import make_goal


def stub_router(peers, nodes=99):
    return SimpleNamespace(
        id=1,
        now=0.0,
        random=Random(1),
        links={peer: Link(peer, peer, up=True) for peer in peers},
        classes={
            0: TrafficClass(0, "default", make_goal("delay")),
            7: TrafficClass(
                7, "clean", make_goal("loss"), avoid_nodes=frozenset({3}), goal_terms="loss"
            ),
        },
        names={node: f"n{node}" for node in range(1, nodes + 1)},
    )
