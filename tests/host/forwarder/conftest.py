from contextlib import ExitStack, closing

import pytest

from cpnlab.netns import Rig
from tests.host.forwarder.overlay import Overlay


@pytest.fixture
def closed_later():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def make_overlay():
    with Rig() as rig, ExitStack() as stack:
        yield lambda **options: stack.enter_context(closing(Overlay(rig, **options)))
