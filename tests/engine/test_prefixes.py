from hypothesis import given
from hypothesis import strategies as st

from cpnd.engine.ip.header import parse
from cpnd.engine.ip.prefixes import PrefixTable
from tests.host.forwarder.packets import udp


@st.composite
def addresses(draw, size):
    """From few values, so that prefixes nest, touch and repeat."""
    return bytes(draw(st.lists(st.sampled_from([0, 1, 128, 255]), min_size=size, max_size=size)))


@given(st.data(), st.sampled_from([4, 16]))
def test_the_longest_prefix_wins(data, size):
    prefix = st.tuples(addresses(size), st.integers(0, 8 * size))
    owners = data.draw(st.lists(st.tuples(prefix, st.integers(1, 70_000)), max_size=12))
    table = PrefixTable([((bytes(20 - size), 0), 9), *owners])  # the other version has no say
    for address in [network for (network, _), _ in owners] + [data.draw(addresses(size))]:
        difference = [int.from_bytes(address) ^ int.from_bytes(each) for (each, _), _ in owners]
        matches = [
            (length, place, owner)
            for place, ((_, length), owner) in enumerate(owners)
            if not difference[place] >> 8 * size - length
        ]
        header = parse(udp(address, address))
        assert (
            table.of_source(header) == table.of_destination(header) == max(matches, default=[0])[-1]
        )
