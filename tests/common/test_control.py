import asyncio
import contextlib
import itertools
import json
import socket
import stat
import threading

import pytest

from cpnd.common import control
from cpnd.common.control import MAX_CLIENTS, MAX_REQUEST_BYTES, ControlServer
from cpnd.daemon.client import Client, DaemonError
from cpnd.files import InputError
from tests.common.serving import serving


class Topics:
    def __init__(self):
        self.stream_ended = threading.Event()

    def __call__(self, topic, arguments):
        if topic == "count":
            return self.count(arguments.get("to"))
        if topic == "slow":
            return asyncio.sleep(0.2, {"slow": True})
        if topic == "bad":
            raise InputError("no such node")
        return {"echo": arguments["word"]}

    async def count(self, to):
        try:
            for number in itertools.islice(itertools.count(), to):
                yield {"number": number}
        finally:
            self.stream_ended.set()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s"


@pytest.fixture
def topics(path):
    with serving(path, topics := Topics()):
        yield topics


def exchange(path, request):
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(str(path))
        with contextlib.suppress(ConnectionError):
            sock.sendall(request)
        return json.loads(sock.makefile().readline())


def test_answers_errors_and_streams(path, topics):
    with Client(path) as client:
        assert client.query("echo", word="Zürich") == {"echo": "Zürich"}
        with pytest.raises(InputError, match="no such node"):
            client.query("bad")
        with pytest.raises(DaemonError, match="its log has the cause"):
            client.query("echo")
        assert [item["number"] for item in client.stream("count", to=3)] == [0, 1, 2]
        with pytest.raises(InputError, match="is a stream"):
            client.query("count")
        assert client.query("slow") == {"slow": True}


def test_only_owner_and_group_may_connect(path, topics):
    assert stat.S_IMODE(path.stat().st_mode) == 0o660


def test_a_live_socket_is_an_error_and_keeps_working(path, topics):
    with pytest.raises(DaemonError, match="already running"):
        ControlServer(path, topics)
    assert Client(path).query("echo", word=1) == {"echo": 1}


def test_a_stale_socket_is_replaced_and_the_client_follows(path):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))
    with Client(path) as client:
        with pytest.raises(DaemonError, match="no daemon is running"):
            client.query("echo")
        for run in range(2):
            with serving(path, Topics()):
                assert client.query("echo", word=run) == {"echo": run}
            assert not path.exists()


def test_another_file_is_never_replaced(path):
    path.write_text("mine")
    with pytest.raises(DaemonError, match="not a socket"):
        ControlServer(path, Topics())
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    "line",
    [
        b"{",
        b"[]",
        b'{"topic": "\xff"}',
        b'{"topic": 1}',
        b'{"topic": "echo", "arguments": {"a": ' + b"[" * 100_000,
        b"x" * (MAX_REQUEST_BYTES + 1),
    ],
    ids=range(6),
)
def test_bad_requests_are_refused(path, topics, line):
    assert exchange(path, line + b"\n")["bad_input"]
    assert Client(path).query("echo", word=1) == {"echo": 1}


def test_clients_are_bounded(path, topics):
    with contextlib.ExitStack() as stack:
        for _ in range(MAX_CLIENTS):
            stack.enter_context(Client(path)).query("echo", word=1)
        with pytest.raises(DaemonError, match=f"already serves {MAX_CLIENTS}"):
            Client(path).query("echo", word=1)


def test_a_late_reply_does_not_answer_the_next_query(path, topics):
    with Client(path, timeout_s=0.02) as client:
        with pytest.raises(DaemonError, match="did not answer"):
            client.query("slow")
        client.timeout_s = 10
        assert client.query("echo", word=2) == {"echo": 2}


@pytest.mark.parametrize("leaves", [True, False])
def test_a_stream_ends_when_its_reader_leaves_or_stalls(path, topics, monkeypatch, leaves):
    monkeypatch.setattr(control, "STALLED_READER_S", 60 if leaves else 0.05)
    items = Client(path).stream("count")
    assert next(items) == {"number": 0}
    if leaves:
        items.close()
    assert topics.stream_ended.wait(10)
