"""`create`, `join` and `adopt`, cut off before each file that they write, and then run again."""

import itertools
import os

import pytest

from cpnd.files import InputError
from cpnd.keys import encode_key, public_key
from cpnd.membership.commands import provisioning
from cpnd.membership.daemon.follower import Membership
from cpnd.membership.protocol.tokens import Token
from cpnd.membership.protocol.versions import sign
from cpnd.membership.state import State, Stored
from tests.membership.hosts import cpnctl
from tests.membership.simulated import ADMIN_KEY, NETWORK_KEY

TOKEN = Token(public_key(b"h" * 32), b"s" * 16, "192.0.2.1").text()
KEY = b"k" * 32


class PowerCut(BaseException):
    pass


def file_for(key):
    return f'[[node]]\nid = 1\nname = "paris"\npublic_key = "{encode_key(public_key(key))}"\n'


@pytest.mark.parametrize(
    "command",
    [
        ("create", "paris", "--endpoint", "192.0.2.2"),
        ("join", TOKEN),
        ("adopt", "--config", "network.toml", "--key", "key"),
        ("adopt", "--config", "network.toml", "--key", "key", encode_key(NETWORK_KEY)),
    ],
    ids=["create", "join", "adopt", "follow"],
)
def test_a_command_that_was_cut_off_can_be_run_again(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "network.toml").write_text(file_for(KEY))
    State(tmp_path).write_key(tmp_path / "key", KEY, "")
    replace, keys_shown, countdown = os.replace, set(), itertools.count()

    def inviter(token, key, timeout_s, request):
        keys_shown.add(key)
        return Stored(NETWORK_KEY, sign(ADMIN_KEY, 2, file_for(key)))

    def failing_replace(source, target):
        if next(countdown) == 0:
            raise PowerCut
        replace(source, target)

    monkeypatch.setattr(provisioning, "call_inviter", inviter)
    monkeypatch.setattr(os, "replace", failing_replace)
    for step in itertools.count():
        state, countdown = State(tmp_path / str(step)), itertools.count(-step)
        keys_shown.clear()
        try:
            assert cpnctl(*command, "--state", state.directory).code == 0
            break
        except PowerCut:
            with pytest.raises(InputError, match="no network yet"):
                Membership(state)
        assert cpnctl(*command, "--state", state.directory).code == 0
        assert Membership(state).read_at_start()[1].name == "paris"
        assert len(keys_shown) <= 1, "a token admits only the first key that it is shown with"
    assert step >= 3
