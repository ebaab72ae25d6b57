from hypothesis import given
from hypothesis import strategies as st

from cpnd.engine.links.session import ReplayWindow

SIZE = 128


@given(st.lists(st.one_of(st.just(0), st.integers(-2 * SIZE, 2 * SIZE), st.integers(-3, 3))))
def test_the_window_agrees_with_a_set_of_all_counters(steps):
    window, seen = ReplayWindow(SIZE), set()
    for step in steps * 3:
        following = max(seen, default=-1) + 1
        counter = max(0, following + step)
        fresh = counter not in seen and following - counter <= SIZE
        assert window.accept(counter) == fresh
        seen.add(counter)
