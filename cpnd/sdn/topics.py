"""What cpnctl can ask of the engine."""

import ipaddress
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

from cpnd import __version__
from cpnd.files import InputError, suggest
from cpnd.routing.goals import in_series
from cpnd.routing.naming import quality_fields
from cpnd.sdn.context import Context
from cpnd.sdn.fabric.hosts import Hosts
from cpnd.sdn.fabric.monitor import Monitor
from cpnd.sdn.fabric.topology import Link, Topology
from cpnd.sdn.flows.classes import along
from cpnd.sdn.flows.flow import Flow
from cpnd.sdn.flows.table import Flows

MAX_ROWS = 2048  # more would hold up the probes
PROBE_COUNTERS = ("probes", "cache_hits", "echoes", "counter_polls", "lldp_frames")

Json = dict[str, Any]
Arguments = Mapping[str, Any]


class Topics:
    def __init__(
        self, context: Context, topology: Topology, monitor: Monitor, hosts: Hosts, flows: Flows
    ) -> None:
        self._context, self._topology, self._monitor = context, topology, monitor
        self._hosts, self._flows = hosts, flows
        self._started_at = context.now
        self._answers: dict[str, Callable[[Arguments], Json]] = {
            "status": self._status,
            "topology": lambda _: {"switches": self._switches(), "links": self._links()},
            "links": lambda _: {"links": self._links()},
            "hosts": self._list_hosts,
            "paths": lambda arguments: self._paths("paths", arguments),
            "routes": lambda arguments: self._paths("routes", arguments),
            "probes": self._probes,
            "counters": lambda _: {"counters": dict(sorted(context.counters.items()))},
            "rnn": self._networks,
            "pin": self._pin,
            "unpin": self._unpin,
        }

    def answer(self, topic: str, arguments: Arguments) -> Json:
        if topic not in self._answers:
            raise InputError(f"cpnd-cre has no topic {topic!r:.60}{suggest(topic, self._answers)}")
        return self._answers[topic](arguments)

    def _status(self, _: Arguments) -> Json:
        return {
            "program": "cpnd-cre",
            "version": __version__,
            "uptime_s": round(self._context.now - self._started_at, 1),
            "search": self._context.parameters.search,
            "switches": len(self._topology.switches),
            "links": sum(1 for _ in self._topology.links()),
            "hosts": len(self._hosts.ports),
            "flows": len(self._flows.by_match),
        }

    def _switches(self) -> list[Json]:
        return [
            {
                "name": switch.name,
                "datapath_id": f"{switch.id:016x}",
                "link_ports": sorted(switch.trunks),
                "host_ports": sorted(switch.edges),
                "echo_ms": round(1e3 * switch.echo_s, 3),
            }
            for _, switch in sorted(self._topology.switches.items())
        ]

    def _links(self) -> list[Json]:
        rows = []
        for link in sorted(self._topology.links()):
            gauge = self._monitor.gauge(link)
            used = gauge.utilisation
            rows.append(
                self._ends(link)
                | {
                    "delay_ms": round(gauge.delay_ms, 3) if gauge.is_known else None,
                    "jitter_ms": round(gauge.jitter_ms, 3) if gauge.knows_jitter else None,
                    "loss_percent": round(100 * gauge.loss, 3) if gauge.knows_loss else None,
                    "utilisation_percent": None if used is None else round(100 * used, 3),
                    "age_s": self._age_s(gauge.probed_at) if gauge.is_known else None,
                    "probes": gauge.probes,
                }
            )
        return rows

    def _ends(self, link: Link) -> Json:
        return {
            "from": self._topology.name(link.source.switch),
            "from_port": link.source.number,
            "to": self._topology.name(link.target.switch),
            "to_port": link.target.number,
        }

    def _age_s(self, since: float) -> float:
        return round(self._context.now - since, 3)

    def _list_hosts(self, _: Arguments) -> Json:
        ports = self._hosts.ports
        addresses: dict[bytes, list[str]] = {mac: [] for mac in itertools.islice(ports, MAX_ROWS)}
        for address, mac in self._hosts.owners.items():
            if mac in addresses:
                addresses[mac].append(str(ipaddress.IPv4Address(address)))
        rows = [
            {
                "mac": mac.hex(":"),
                "addresses": own,
                "switch": self._topology.name(ports[mac].switch),
                "port": ports[mac].number,
            }
            for mac, own in sorted(addresses.items())
        ]
        return {"hosts": rows, "not_shown": len(ports) - len(rows)}

    def _paths(self, key: str, arguments: Arguments) -> Json:
        flows = self._select(arguments)
        rows = [self._describe(flow) for flow in flows[:MAX_ROWS]]
        return {key: rows, "not_shown": len(flows) - len(rows)}

    def _select(self, arguments: Arguments) -> list[Flow]:
        """The flows that carry data, narrowed by "flow", "source", "destination" and "class"."""
        if "flow" in arguments:
            return [self._flow(arguments)]
        flows = [f for f in self._flows.by_match.values() if f.route and not f.is_neighbour_traffic]
        for end, key in enumerate(("source", "destination")):
            if arguments.get(key) is not None:
                switch = self._switch(arguments[key])
                flows = [flow for flow in flows if flow.ends[end] == switch]
        if arguments.get("class") is not None:
            name = str(arguments["class"]).casefold()
            flows = [flow for flow in flows if flow.traffic_class.name.casefold() == name]
        return flows

    def _describe(self, flow: Flow) -> Json:
        assert flow.route is not None
        gauges = [self._monitor.gauge(link) for link in flow.path]
        quality = quality_fields(in_series(gauge.quality for gauge in gauges))
        wanted, search = flow.traffic_class, self._flows.searches.get(flow)
        is_known = all(gauge.is_known for gauge in gauges)
        return {
            "flow": flow.number,
            "source": flow.hosts[0].hex(":"),
            "destination": flow.hosts[1].hex(":"),
            "class": wanted.name,
            "path": self._topology.path_names(flow.source.switch, flow.path),
            "state": self._state(flow),
            "delay_ms": quality["delay_ms"] if is_known else None,
            "jitter_ms": quality["jitter_ms"] if is_known and wanted.needs_jitter else None,
            "loss_percent": quality["loss_percent"] if is_known and wanted.needs_loss else None,
            "tag": flow.route.tag if flow.path else None,
            "changes": flow.moves,
            "age_s": self._age_s(flow.moved_at),
            "interval_s": search.interval_s if search else None,
            "match": {
                name: f"0x{value:04x}" if name == "eth_type" else value
                for name, value in flow.match
                if name not in ("eth_src", "eth_dst")
            },
        }

    def _state(self, flow: Flow) -> str:
        if not self._topology.is_intact(flow.path):
            return "down"
        if not flow.is_settled:
            return "moving"
        return "pinned" if flow.pin else "up"

    def _probes(self, _: Arguments) -> Json:
        counts = [
            self._ends(link) | {"probes": probes}
            for link in sorted(self._topology.links())
            if (probes := self._monitor.gauge(link).probes)
        ]
        return {name: self._context.counters[name] for name in PROBE_COUNTERS} | {"links": counts}

    def _networks(self, arguments: Arguments) -> Json:
        searches, name = self._flows.searches, self._topology.name
        rows = (
            {
                "flow": flow.number,
                "switch": name(switch),
                "next_switches": [name(link.target.switch) for link in links],
                "q": list(network.q),
                "threshold": network.threshold,
            }
            for flow in self._select(arguments)
            if flow in searches
            for switch, (links, network) in searches[flow].explorer.networks.items()
        )
        return {"rnn": list(itertools.islice(rows, MAX_ROWS))}

    def _pin(self, arguments: Arguments) -> Json:
        flow, names = self._flow(arguments), arguments.get("path")
        if isinstance(names, str):
            names = re.split(r"\s*[,>]\s*", names.strip())
        if not isinstance(names, list):
            raise InputError("name the switches of the path, as in path=s1,s3,s2")
        switches = tuple(map(self._switch, names))
        path = self._topology.best_path(*flow.ends, along(switches))
        if path is None or (flow.ends[0], *(link.target.switch for link in path)) != switches:
            first, last = map(self._topology.name, flow.ends)
            raise InputError(f"this is not a path from {first} to {last} over links that are up")
        return self._set_pin(flow, switches)

    def _unpin(self, arguments: Arguments) -> Json:
        return self._set_pin(self._flow(arguments), ())

    def _set_pin(self, flow: Flow, switches: tuple[int, ...]) -> Json:
        flow.pin = switches
        self._flows.review(flow)
        return {"flow": flow.number, "pinned_path": list(map(self._topology.name, switches))}

    def _flow(self, arguments: Arguments) -> Flow:
        wanted = str(arguments.get("flow", "")).strip()
        for flow in self._select({}):
            if str(flow.number) == wanted:
                return flow
        raise InputError(f"no flow has the number {wanted!r:.40}; `paths` lists them, for flow=N")

    def _switch(self, name: object) -> int:
        switch = self._topology.find(str(name))
        if switch is None:
            known = (each.name for each in self._topology.switches.values())
            raise InputError(f"no switch is named {name!r:.140}{suggest(str(name)[:140], known)}")
        return switch
