"""What a connection brings: HTTP, WebSocket frames, batches, and a proxy's answer."""

import asyncio
import contextlib
from unittest.mock import Mock

from cpnd.engine.batches import MAX_BATCH_BYTES, batch_of, split
from cpnd.transports.calling import check_proxy_answer, proxy_for
from cpnd.transports.websocket import WebSocket
from tests.fuzz.mutation import maybe_mutate, mutate, mutate_text


class End:
    def __init__(self, *target):
        self.websocket, self.written, self.batches = WebSocket(*target), bytearray(), []
        self.websocket.on_batch = self.batches.append
        transport = Mock(write=self.written.extend, is_closing=bool, get_write_buffer_size=int)
        self.websocket.connection_made(transport)

    def pass_to(self, other, random, chance):
        data = maybe_mutate(random, bytes(self.written), chance)
        self.written.clear()
        while data:
            size = random.choice((1, 7, 200, 1 << 20))
            other.websocket.data_received(data[:size])
            data = data[size:]


def test_a_connection_delivers_whole_batches_or_ends(seeded_runs):
    async def converse(random):
        for chance in [0] + [0.2] * 150:
            caller, listener = End(("node.example", 7470)), End()
            sent = [random.randbytes(random.choice((1, 125, 126, 3000))) for _ in range(3)]
            for batch in None, *sent:
                for near, far in (caller, listener), (listener, caller):
                    if batch:
                        near.websocket.send(batch)
                    near.pass_to(far, random, chance)
            assert all(0 < len(b) <= MAX_BATCH_BYTES for b in caller.batches + listener.batches)
            assert chance or caller.batches == listener.batches == sent

    for random in seeded_runs(1):
        asyncio.run(converse(random))


def test_a_batch_is_split_as_it_was_made_and_damage_adds_no_bytes(seeded_runs):
    for random in seeded_runs(1):
        for _ in range(500):
            datagrams = [
                random.randbytes(random.randrange(300)) for _ in range(random.randrange(5))
            ]
            assert split(batch := batch_of(datagrams)) == datagrams
            assert sum(map(len, split(damaged := mutate(random, batch)))) <= len(damaged)


def test_a_proxys_name_and_answer_are_taken_or_refused(seeded_runs, monkeypatch):
    for random in seeded_runs(1):
        for _ in range(300):
            name = mutate_text(random, "http://me:secret@[2001:db8::1]:3128/")
            monkeypatch.setenv("https_proxy", name.replace("\0", ""))
            try:
                proxy = proxy_for(("node.example", 443))
                assert proxy is None or 0 < proxy.address[1] < 65536
            except OSError as error:
                assert "secret" not in str(error)
            with contextlib.suppress(OSError):
                check_proxy_answer(answer := mutate(random, b"HTTP/1.1 200 Connected\r\n\r\n"))
                assert answer[9:10] == b"2"
