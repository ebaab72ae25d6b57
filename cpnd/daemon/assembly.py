"""Puts a daemon together: the service, and the servers that answer for it."""

import contextlib
import gc
from collections.abc import Callable
from functools import partial

from cpnd.config import Network, NodeConfig
from cpnd.daemon.control import ControlServer
from cpnd.daemon.identity import load_own_network, load_private_key
from cpnd.daemon.membership.follower import Membership
from cpnd.daemon.options import Options
from cpnd.daemon.service import Service
from cpnd.daemon.state import State
from cpnd.daemon.topics import Topics


async def serve(options: Options) -> None:
    """Run until a signal says to stop. Raises InputError or DaemonError."""
    with State(options.state).locked() if options.state else contextlib.nullcontext():
        while await _serve_once(options):
            gc.unfreeze()


async def _serve_once(options: Options) -> bool:
    """Returns whether to start again."""
    membership = Membership(State(options.state)) if options.state else None
    read_network: Callable[[], tuple[Network, NodeConfig]]
    if membership:
        key, read_network = membership.key, membership.read_at_reload
        network, own = membership.read_at_start()
    else:
        key = load_private_key(options.key)
        read_network = partial(load_own_network, options.config, key)
        network, own = read_network()
    with contextlib.ExitStack() as cleanup:
        # The socket is claimed first, so that a second daemon stops before it touches the host.
        control = ControlServer(options.socket, lambda *request: topics.answer(*request))
        cleanup.callback(control.close)
        service = Service(options, key, network, own, read_network, cleanup)
        if membership:
            membership.attach(service)
            service.endpoints.known_hosts = membership.state.inviter_hosts()
        topics: Topics = Topics(service, membership)

        async def start_servers() -> None:
            topics.exporter.start(options.metrics)
            topics.recorder.start()
            await control.start()

        try:
            await service.run(start_servers)
        finally:
            topics.exporter.close()
            await topics.recorder.stop()
    return service.is_restarting
