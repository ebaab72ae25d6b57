import contextlib

import pytest

from cpnlab.netns.rig import Rig
from tests.daemon.conftest import cpnctl, site
from tests.daemon.sites import eventually
from tests.host.guard.town import Town

__all__ = ["cpnctl", "site"]


@pytest.fixture(scope="package")
def built_town():
    with Rig() as rig, contextlib.closing(Town(rig)) as town:
        yield town


@pytest.fixture
def town(built_town):
    """Shared by tests that each leave the hosts as they found them, but for daemons and files."""
    for host in built_town.resolvers:
        if host.process.exit_code is not None:
            built_town.start(host)
            eventually(host.links)
    built_town.publish()
    assert [host.query("status")["problems"] for host in built_town.resolvers] == [[]] * 3
    yield built_town
    for host in built_town.resolvers:
        assert "Traceback" not in host.process.output()
