"""Puts a daemon together: the service, and the servers that answer for it."""

import contextlib
import gc
from functools import partial

from cpnd.common.control import ControlServer
from cpnd.common.identity import load_hand_kept, load_private_key
from cpnd.common.options import Options
from cpnd.daemon.client import DaemonError
from cpnd.daemon.service import ReadNetwork, Service
from cpnd.daemon.topics.dispatch import Topics
from cpnd.membership.daemon import Membership
from cpnd.membership.state import State


async def serve(options: Options) -> None:
    """Run until a signal says to stop. Raises InputError or DaemonError."""
    with State(options.state).locked() if options.state else contextlib.nullcontext():
        membership = Membership(State(options.state)) if options.state else None
        while await _serve_once(options, membership):
            gc.unfreeze()


async def _serve_once(options: Options, membership: Membership | None) -> bool:
    """Returns whether to start again."""
    read_network: ReadNetwork
    if membership:
        key, read_network = membership.key, membership.read_at_reload
        network, own = membership.read_at_start()
    else:
        key = load_private_key(options.key)
        read_network = partial(load_hand_kept, options.config, key)
        network, own = read_network()
    with contextlib.ExitStack() as cleanup:
        # The socket is claimed first, so that a second daemon stops before it touches the host.
        control = ControlServer(options.socket, lambda *request: topics.answer(*request))
        cleanup.callback(control.close)
        service = Service(options, key, network, own, read_network, cleanup)
        if membership:
            membership.attach(service)
            cleanup.callback(membership.presence.close)
            service.endpoints.known_hosts = membership.state.inviter_hosts()
        topics: Topics = Topics(service, membership)

        async def start_servers() -> None:
            topics.exporter.start(options.metrics)
            topics.recorder.start()
            service.spawn(topics.exit_fallback.watch())
            if membership:
                await membership.start()
            await control.start()

        try:
            await service.run(start_servers)
        except DaemonError as error:  # such as a new port that another program has
            if membership and membership.lifeline.fall_back(str(error)):
                return True
            raise
        finally:
            topics.exporter.close()
            await topics.recorder.stop()
    return service.is_restarting
