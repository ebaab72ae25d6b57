import itertools

from hypothesis import given
from hypothesis import strategies as st

from cpnlab.remote.clocks import MAX_DRIFT, Clocks

NAMES = "abcd"


def four(values):
    return st.lists(values, min_size=4, max_size=4)


@given(
    starts=four(st.floats(-1e6, 1e6)),
    drifts=four(st.floats(-MAX_DRIFT / 2, MAX_DRIFT / 2)),
    delays=st.lists(st.floats(0, 0.2), min_size=1, max_size=30),
)
def test_the_truth_is_within_the_error_on_uneven_ways_with_drifting_clocks(starts, drifts, delays):
    def reads(name, time):
        return starts[NAMES.index(name)] + time * (1 + drifts[NAMES.index(name)])

    clocks, delay = Clocks(), itertools.cycle(delays)
    for now, pair in itertools.product(range(0, 100, 10), itertools.pairwise(NAMES)):
        for near, far in pair, pair[::-1]:
            clocks.note(near, far, reads(near, now - next(delay)), reads(far, now), now)
    for name, offset in clocks.offsets("a", 100)["a"].items():
        assert abs(reads(name, 100) - reads("a", 100) - offset.ahead_s) <= offset.error_s + 1e-6


def test_a_short_way_round_beats_a_long_direct_one():
    clocks = Clocks()
    for pair, delay in ("ab", 0.001), ("bc", 0.001), ("ac", 0.05):
        for near, far in pair, pair[::-1]:
            clocks.note(near, far, 0, delay, 0)
    assert clocks.offsets("a", 0)["a"]["c"] == (0, 0.002)
