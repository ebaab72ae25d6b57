"""The listener and the caller, on loopback, with a stand-in for the engine and the node."""

import asyncio
import contextlib
import socket
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import uvloop

from cpnd.engine.batches import MAX_BATCH_BYTES, batch_of
from cpnd.host.marks import Marks
from cpnd.transports import calling, tcp, tls
from cpnd.transports.bridge import MAX_WAITING_BYTES
from cpnd.transports.websocket import MAX_STRANGER_BYTES
from cpnlab.networks import sketch


async def look_up(host):
    return ["127.0.0.1"]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)


def free_port():
    with socket.create_server(("", 0)) as sock:
        return sock.getsockname()[1]


@contextlib.contextmanager
def listening(port=None):
    streams, port = {}, port or free_port()
    engine = SimpleNamespace(
        add_stream=lambda sock, address: streams.update({address: sock}),
        remove_stream=lambda address: streams.pop(address).close(),
    )
    transport = tcp.TcpTransport(
        engine, lambda: contextlib.nullcontext((Mock(), 0)), look_up, Marks(0)
    )
    network = sketch(nodes=[{"name": "secret-name"}])
    transport.adopt(network, network.nodes[0], [], [port])
    with contextlib.closing(SimpleNamespace(close=transport.stop)):
        yield transport, port, streams


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for scheme in "http", "https", "all", "no":
        monkeypatch.delenv(f"{scheme}_proxy", raising=False)
        monkeypatch.delenv(f"{scheme.upper()}_PROXY", raising=False)


async def member(port, streams):
    """A caller that the node has answered, and the engine's end of it."""
    known, websocket = set(streams), await calling.call(("node.example", port), look_up)
    websocket.on_batch = (got := []).append
    websocket.send(b"hello")
    await until(lambda: streams.keys() - known)
    (sock,) = (streams[address] for address in streams.keys() - known)
    sock.send(b"answer")
    await until(lambda: got == [b"answer"])
    assert sock.recv(100) == b"hello"
    return websocket, sock


@pytest.mark.parametrize("is_secure", [False, True])
def test_a_slow_engine_loses_nothing_and_a_slow_peer_only_the_oldest(is_secure, monkeypatch):
    async def check():
        monkeypatch.setattr(tls, "PORT", port := free_port()) if is_secure else (port := None)
        with listening(port) as (_, port, streams):
            websocket, sock = await member(port, streams)
            batches = [bytes([i]) * 60_000 for i in range(40)]
            for batch in batches:
                websocket.send(batch)
            await asyncio.sleep(0.05)
            loop = asyncio.get_running_loop()
            assert [await loop.sock_recv(sock, MAX_BATCH_BYTES) for _ in batches] == batches

            websocket.transport.pause_reading()
            got = []
            for number in range(250):
                await loop.sock_sendall(sock, batch_of([bytes([number]) * 60_000]))
            websocket.on_batch = got.append
            websocket.transport.resume_reading()
            await until(lambda: got and got[-1][-1] == 249)
            assert got == sorted(got) and sum(map(len, got)) < 2 * MAX_WAITING_BYTES

    uvloop.run(check())


def test_a_stranger_learns_nothing_and_is_bounded_in_time_bytes_and_number(monkeypatch):
    async def check():
        with listening() as (transport, port, streams):
            friend, _ = await member(port, streams)
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
            answer = (await reader.read()).lower()
            assert answer.startswith(b"http/1.1 404") and answer.endswith(b"\r\n\r\n")
            assert not any(word in answer for word in (b"cpn", b"python", b"socket", b"secret"))

            talker = await calling.call(("node.example", port), look_up)
            talker.send(bytes(MAX_STRANGER_BYTES))
            await talker.ended

            elsewhere = await asyncio.open_connection(
                "127.0.0.1", port, local_addr=("127.0.0.2", 0)
            )
            crowd = [await asyncio.open_connection("127.0.0.1", port) for _ in range(100)]
            ousted = 100 + 1 - tcp.MAX_STRANGERS
            await until(lambda: sum(reader.at_eof() for reader, _ in crowd) == ousted)
            assert not elsewhere[0].at_eof()

            monkeypatch.setattr(tcp, "STRANGER_S", 0.3)
            late, _ = await member(port, streams)
            await (await calling.call(("node.example", port), look_up)).ended
            assert not friend.ended.done() and not late.ended.done()
            assert len(streams) == 2 and transport.refused > ousted

    uvloop.run(check())


def test_a_taken_port_is_a_problem_and_no_failure():
    async def check():
        with socket.create_server(("", 0)) as other, listening(other.getsockname()[1]) as given:
            assert "tcp_local_port" in given[0].problems[0]

    uvloop.run(check())


def test_a_proxy_gets_the_name_and_credentials_and_its_refusal_is_told(monkeypatch):
    async def check():
        requests = []

        async def refuse(reader, writer):
            requests.append(await reader.readuntil(b"\r\n\r\n"))
            writer.write(b"HTTP/1.1 403 Forbidden\r\n\r\n")

        async with await asyncio.start_server(refuse, "127.0.0.1", 0) as proxy:
            at, port = proxy.sockets[0].getsockname()[1], free_port()
            monkeypatch.setenv("HTTPS_PROXY", f"http://me:p%40ss@proxy.example:{at}/")
            with pytest.raises(OSError, match=r"proxy\.example.*HTTP 403; connection refused"):
                await calling.call(("node.example", port), look_up)
            monkeypatch.setenv("no_proxy", "localhost, .example")
            with pytest.raises(OSError, match=r"^connection refused$"):
                await calling.call(("node.example", port), look_up)
        (request,) = requests
        assert request.startswith(b"CONNECT node.example:%d HTTP/1.1\r\n" % port)
        assert b"Proxy-Authorization: Basic bWU6cEBzcw==\r\n" in request

    uvloop.run(check())
