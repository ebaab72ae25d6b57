"""Fills a state folder for `create`, `join` and `adopt`. Each may be killed, and run again."""

import contextlib
import hashlib
import os
import shlex
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from cpnd import __version__
from cpnd.common.identity import load_own_network, load_private_key
from cpnd.common.options import DEFAULT_STATE
from cpnd.config import NodeConfig
from cpnd.config.lint import file_warnings
from cpnd.ctl.starter import as_toml, check_name, plan_network
from cpnd.daemon.client import Client, DaemonError, Json
from cpnd.files import InputError, read_text
from cpnd.keys import KEY_BYTES, decode_key, encode_key, generate_key
from cpnd.membership.commands.join_client import call_inviter
from cpnd.membership.protocol.messages import Join
from cpnd.membership.protocol.tokens import Token
from cpnd.membership.protocol.versions import NO_VERSION, Provenance, network_key_of, sign
from cpnd.membership.state import State, leaves_out, read_copy, text_of

UNIT = "cpnd.service"

_OWN_KEY = "This host's private key. It never leaves this host."
_ADMIN_KEY = "The administrator's key. Whoever has it decides who is in the network. Back it up."


class Home:
    """A folder that the user named, or the system's folder with its service."""

    def __init__(self, folder: Path | None) -> None:
        if folder is None and os.geteuid() != 0:
            raise InputError("run this as root, or name a folder with --state")
        self.state = State(folder or DEFAULT_STATE)
        self._has_unit = folder is None and os.path.isdir("/run/systemd/system")
        self._is_changed = False

    def refuse_hand_kept(self) -> None:
        if self._has_unit and not self.state.is_member() and _is_active():
            raise InputError(
                "cpnd is running from a hand-kept file. To keep that network, use `cpnctl adopt`; "
                "to leave it, first run `systemctl stop cpnd`"
            )

    def refuse_in_use(self) -> None:
        if not self._has_unit:
            with self.state.locked():
                pass

    @contextlib.contextmanager
    def changing(self) -> Iterator[State]:
        self.state.make()
        if self._has_unit and self.state.is_member():
            _systemctl("stop")
        self._is_changed = True
        with self.state.locked():
            yield self.state

    def start(self) -> str | None:
        """Start the service, or say how to."""
        if not self._has_unit:
            return f"To start it: cpnd --state {shlex.quote(str(self.state.directory))}"
        _systemctl("enable", "--quiet")
        _systemctl("restart" if self._is_changed or not _runs_signed() else "start")
        if not _runs_signed():
            raise DaemonError(
                f"{UNIT} does not run from {self.state.directory}; "
                "`systemctl cat cpnd` shows whether it is given --config, --key or --socket"
            )
        return None


def _systemctl(*words: str) -> None:
    done = subprocess.run(["systemctl", *words, UNIT], capture_output=True, text=True)
    if done.returncode:
        raise DaemonError(f"cannot {words[0]} cpnd: {done.stderr.strip()}")


def _is_active() -> bool:
    return subprocess.run(["systemctl", "--quiet", "is-active", UNIT]).returncode == 0


def _runs_signed() -> bool:
    with contextlib.suppress(DaemonError), Client() as client:
        return "network_key" in client.query("status")
    return False


def create(home: Home, name: str, endpoint: str, prefixes: Sequence[str]) -> Json:
    check_name(name, "NAME")
    if len(endpoint.replace(",", " ").replace("=", " ").split()) != 1:
        raise InputError(f"--endpoint: {endpoint!r:.80} is not one HOST or HOST:PORT")
    network, keys = plan_network([f"{name}={endpoint.strip()}"], prefixes, [])
    home.refuse_hand_kept()
    _refuse_member(home.state, "delete that folder to begin anew")
    if not home.state.admin_key_file.exists():  # which an earlier try would have written first
        _refuse_other_files(home.state)
    with home.changing() as state:
        _refuse_member(state, "another command was quicker")
        admin_key = _admin_key(state)
        state.write_key(state.key_file, keys[name], _OWN_KEY)
        _found(state, admin_key, as_toml(network))
    return _summary(state, network.nodes[0])


def _admin_key(state: State) -> bytes:
    """One that lies in the folder is never overwritten, as it may be the only copy."""
    if not state.admin_key_file.exists():
        state.write_key(state.admin_key_file, os.urandom(KEY_BYTES), _ADMIN_KEY)
    return load_private_key(state.admin_key_file)


def _found(state: State, admin_key: bytes, text: str) -> None:
    state.show(text, 1)
    state.forget_network()
    provenance = Provenance(time=round(time.time()), action="created")
    state.store(network_key_of(admin_key), sign(admin_key, 1, text, provenance))


def _refuse_member(state: State, advice: str) -> None:
    if state.is_member():
        raise InputError(f"{state.directory}: this host is in a network already; {advice}")


def _refuse_other_files(state: State) -> None:
    """A folder such as /etc/cpnd has files of the same names, which are the user's."""
    if os.path.lexists(state.key_file) and _OWN_KEY not in read_text(state.key_file):
        raise InputError(f"{state.key_file} exists already; choose another folder")


def join(home: Home, token: Token, replace: bool, timeout_s: float, name: str | None) -> Json:
    """The key is stored before it is sent, so that a second try is the same joiner."""
    state, new_key_file = home.state, home.state.directory / "joining.key"
    comment = f"{_OWN_KEY} Made for token {hashlib.sha256(token.secret).hexdigest()[:12]}."
    request = Join(__version__, name or os.uname().nodename.partition(".")[0], not name)
    if name:
        check_name(name, "--name")
    is_retry = _has_comment(state.key_file, comment)
    home.refuse_hand_kept()
    if not is_retry:
        _refuse_losses(state, replace)
    state.make()
    if not is_retry:
        home.refuse_in_use()
        if not _has_comment(new_key_file, comment):
            state.write_key(new_key_file, generate_key(), comment)
    key = load_private_key(state.key_file if is_retry else new_key_file)
    network_key, version = call_inviter(token, key, timeout_s, request)
    text, number = text_of(version), version.head.number
    _, own = state.check(text, number, key)
    if not (is_retry and _is_in(state, network_key, key)):
        with home.changing():
            state.write_key(state.key_file, key, comment)
            state.forget_network()
            state.show(text, number)
            if token.hosts:
                state.note_inviter(token.host_key, token.hosts)
            state.store(network_key, version)
    new_key_file.unlink(missing_ok=True)
    return _summary(state, own)


def _refuse_losses(state: State, replace: bool) -> None:
    if not replace and not _was_removed(state):
        _refuse_member(state, "to leave it for this token's, add --replace")
    if os.path.exists(state.admin_key_file) and state.is_member():
        raise InputError(f"{state.admin_key_file} is an administrator's key; move it away first")
    if not state.is_member():
        _refuse_other_files(state)


def _was_removed(state: State) -> bool:
    with contextlib.suppress(InputError):
        return leaves_out(text_of(state.read().version), load_private_key(state.key_file))
    return False


def _has_comment(key_file: Path, comment: str) -> bool:
    return os.path.exists(key_file) and comment in read_text(key_file)


def _is_in(state: State, network_key: bytes, key: bytes) -> bool:
    with contextlib.suppress(InputError):
        stored = state.read()
        state.check(text_of(stored.version), stored.version.head.number, key)
        return stored.network_key == network_key
    return False


def adopt(home: Home, given_key: str | None, config: Path, key_file: Path, replace: bool) -> Json:
    state, network_key = home.state, _network_key(given_key)
    if is_member := state.is_member():
        config, key_file = state.network_file, state.key_file
    key = load_private_key(key_file)
    network, own = load_own_network(config, key)
    warnings = {"warnings": file_warnings(config, network)}
    if is_member and not replace:
        current = state.read().network_key
        if not (network_key == current if network_key else state.admin_key(current)):
            _refuse_member(state, "to change its administrator's key, add --replace")
        return _summary(state, own) | warnings
    if state.key_file.exists() and load_private_key(state.key_file) != key:
        raise InputError(f"{state.key_file} exists already; choose another folder")
    text = read_copy(config).text
    with home.changing():
        if not state.key_file.exists():
            state.write_key(state.key_file, key, _OWN_KEY)
        if network_key:
            state.show(text, 0)
            state.forget_network()
            state.store(network_key, NO_VERSION)
        else:
            if is_member:
                state.retire_admin_key()
            _found(state, _admin_key(state), text)
    return _summary(state, own) | warnings


def _network_key(text: str | None) -> bytes | None:
    try:
        return None if text is None else decode_key(text)
    except ValueError:
        cause = "expected the 44 characters that `cpnctl adopt` printed on the first host"
        raise InputError(f"KEY: {cause}") from None


def _summary(state: State, own: NodeConfig) -> Json:
    network_key, version = state.read()
    return own.model_dump(include={"name", "id", "addresses", "endpoint"}) | {
        "network_key": encode_key(network_key),
        "network_version": version.head.number,
        "state": str(state.directory),
    }
