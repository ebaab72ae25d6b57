import pytest

from tests.daemon.sites import eventually

pytestmark = pytest.mark.root


def test_a_site_that_chooses_so_uses_its_own_line_only_while_its_exit_is_down(town):
    laptop, office = town.laptop, town.office
    office.process.stop()
    assert town.web_sees(laptop) is None
    laptop.reload(*town.nodes(exit_fallback=True))
    eventually(lambda: town.web_sees(laptop) == laptop.outside, "the fallback")
    assert town.web_sees(laptop, town.web.outside6) == laptop.outside6
    assert "own line" in str(laptop.query("status")["problems"])
    town.start(office)
    town.wait_until_whole()
