"""Answers the control socket: the daemon's own topics here, and all others by the node."""

import asyncio
import os
from collections.abc import Callable
from pathlib import Path

from cpnd.common.control import Answer
from cpnd.config import DEFAULT_CLASS
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.exit_fallback import ExitFallback
from cpnd.daemon.history import Exporter, Recorder
from cpnd.daemon.service import Service
from cpnd.daemon.topics.access import AccessTopics
from cpnd.daemon.topics.host import HostTopics
from cpnd.daemon.topics.streams import KEPT_EVENTS
from cpnd.files import InputError
from cpnd.host.interface import IPV6_IS_OFF
from cpnd.membership.daemon import Membership, mark_absent, member_topics
from cpnd.routing.goals import DEFAULT_GOAL

TRACE_TIMEOUT_S = 8.0  # the node's own timeout is shorter


class Topics:
    def __init__(self, service: Service, membership: Membership | None = None) -> None:
        self._service, self._membership = service, membership
        options = service.options
        self.recorder = Recorder(service, options.history or options.kept_file("history"))
        self.exporter = Exporter(self.snapshot, options.kept_file("metrics"))
        self._host = HostTopics(service)
        self.exit_fallback = ExitFallback(service, self._trace)
        self._own: dict[str, Callable[[Json], Answer]] = {
            "status": lambda _: self._status(),
            "links": self._links,
            "counters": lambda _: self._counters(),
            "directory": self._directory,
            "devices": lambda _: {"devices": service.devices.rows()},
            "reload": lambda _: service.reload(),
            "trace": self._trace,
            "doctor": lambda _: self._doctor(),
            "events": lambda arguments: service.events.follow(_history(arguments)),
            "recent-events": lambda given: {"events": service.events.recent(_history(given))},
            "capture": lambda _: service.tap.follow(),
            "capture-stop": lambda _: {"missed": service.tap.stop()},
            "history": self.recorder.answer,
            "metrics": self.exporter.answer,
            **AccessTopics(service).by_name,
            **self._host.by_name,
            **member_topics(membership),
        }

    def answer(self, topic: str, arguments: Json) -> Answer:
        own = self._own.get(topic)
        return own(arguments) if own else self._ask_node(topic, arguments)

    def snapshot(self) -> Json:
        """The status, with the links, routes and counters."""
        return {
            "status": self._status(),
            **self._links({}),
            **self._ask_node("routes", {}),
            **self._counters(),
        }

    def _ask_node(self, topic: str, arguments: Json) -> Json:
        with self._service.driver.entered() as (node, now):
            return node.query(topic, arguments, now)

    def _status(self) -> Json:
        service = self._service
        problems = sorted(service.keeper.outcome.problems)
        errors = service.endpoints.resolver.errors
        problems += [f"cannot resolve {name}: {cause}" for name, cause in errors.items()]
        problems += service.endpoints.tcp.problems
        if service.reload_error:
            problems.append(f"the last reload failed: {service.reload_error}")
        problems += self._membership.problems() if self._membership else []
        problems += self.recorder.problems() + self.exporter.problems()
        problems += self.exit_fallback.problems()
        has_ipv6 = IPV6_IS_OFF not in problems
        return self._ask_node("status", {}) | {
            "addresses": [each for each in service.own.addresses if has_ipv6 or ":" not in each],
            "public_key": service.own.public_key,
            "interface": service.options.interface,
            "mtu": service.network.mtu,
            "ports": sorted(service.endpoints.ports),
            "tcp_ports": sorted(service.endpoints.tcp.listeners),
            "engine": service.engine.name,
            "cipher_library": service.engine.cipher_library,
            "offloads": service.engine.offloads(),
            "config": str(service.options.config.absolute()),
            "pid": os.getpid(),
            "memory_bytes": _resident_bytes(),
            "problems": problems,
            "warnings": service.warnings,
            **self._host.status(),
            **(self._membership.status() if self._membership else {}),
        }

    def _links(self, arguments: Json) -> Json:
        rows = self._ask_node("links", {})["links"]
        peer = self._node_name(arguments)
        rows = [row for row in rows if peer in (None, row["peer"])]
        mark_absent(
            rows, self._service.network, self._membership.presence if self._membership else None
        )
        return self._service.endpoints.describe(rows, peer)

    def _counters(self) -> Json:
        service, answer = self._service, self._ask_node("counters", {})
        answer["counters"] |= {
            "reloads": service.reloads,
            "failed_reloads": service.failed_reloads,
            "refused_connections": service.endpoints.tcp.refused,
            "interface_repairs": service.keeper.repairs,
            "internal_errors": service.driver.internal_errors,
        }
        return answer

    def _directory(self, arguments: Json) -> Json:
        network, name = self._service.network, self._node_name(arguments)
        shown = {
            "id",
            "name",
            "addresses",
            "subnets",
            "endpoint",
            "area",
            "tags",
            "exit",
            "use_exit",
            "wireguard_gateway",
        }
        nodes = (node for node in network.nodes if name in (None, node.name))
        goals = {each.name: each.goal for each in network.classes}
        goals.setdefault(DEFAULT_CLASS, DEFAULT_GOAL)
        return {
            **({"network_version": self._membership.running} if self._membership else {}),
            "nodes": [n.model_dump(include=shown) for n in nodes if not n.is_stand_in],
            "classes": [{"name": each, "goal": goal} for each, goal in goals.items()],
        }

    def _node_name(self, arguments: Json) -> str | None:
        if (wanted := arguments.get("destination")) is None:
            return None
        try:
            return self._service.network.node(str(wanted)[:200]).name
        except ValueError as error:
            raise InputError(str(error)) from None

    async def _trace(self, arguments: Json) -> Json:
        done: asyncio.Future[Json] = asyncio.get_running_loop().create_future()

        def finish(result: Json) -> None:
            if not done.done():
                done.set_result(result)

        if (destination := self._node_name(arguments)) is None:
            raise InputError("a trace needs a destination")
        with self._service.driver.entered() as (node, now):
            node.trace(destination, arguments.get("class"), finish, now)
        try:
            return await asyncio.wait_for(done, TRACE_TIMEOUT_S)
        except TimeoutError:
            raise DaemonError("the trace did not finish") from None

    async def _doctor(self) -> Json:
        from cpnd.diagnosis.examination import diagnose

        return {"checks": await diagnose(self._service, self.snapshot, self._trace)}


def _history(arguments: Json) -> int:
    count = arguments.get("history", 0)
    if not isinstance(count, int) or count < 0:
        raise InputError("history: expected a count of events")
    return min(count, KEPT_EVENTS)


def _resident_bytes() -> int | None:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return None
