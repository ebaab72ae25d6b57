"""Puts a daemon together: the service, and the servers that answer for it."""

import contextlib

from cpnd.daemon.control import ControlServer
from cpnd.daemon.identity import load_own_network, load_private_key
from cpnd.daemon.options import Options
from cpnd.daemon.service import Service
from cpnd.daemon.topics import Topics


async def serve(options: Options) -> None:
    """Run until a signal says to stop. Raises InputError or DaemonError."""
    key = load_private_key(options.key)
    network, own = load_own_network(options.config, key)
    with contextlib.ExitStack() as cleanup:
        # The socket is claimed first, so that a second daemon stops before it touches the host.
        control = ControlServer(options.socket, lambda *request: topics.answer(*request))
        cleanup.callback(control.close)
        service = Service(options, key, network, own, cleanup)
        topics: Topics = Topics(service)

        async def start_servers() -> None:
            if options.metrics:
                from cpnd.daemon.metrics import start_metrics

                cleanup.callback((await start_metrics(options.metrics, topics.snapshot)).close)
            await control.start()

        await service.run(start_servers)
