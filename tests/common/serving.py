"""A control server on a thread of its own, for tests of its clients."""

import asyncio
import contextlib
import threading

import uvloop

from cpnd.common.control import ControlServer


@contextlib.contextmanager
def serving(path, handler):
    server, loop = ControlServer(path, handler), uvloop.new_event_loop()
    stop = asyncio.Event()

    async def serve():
        await server.start()
        await stop.wait()
        server.close()
        await asyncio.gather(
            *asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True
        )

    thread = threading.Thread(target=loop.run_until_complete, args=[serve()])
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
