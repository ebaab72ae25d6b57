"""An AntNet node's routing table: what ants teach it, and how data follows it."""

from random import Random

from cpnd.routing.antnet import equations
from cpnd.routing.antnet.equations import TripModel
from cpnd.routing.antnet.parameters import AntNetParameters
from cpnd.routing.base import Link
from cpnd.routing.pheromones import Row, draw, reinforce, uniform_row
from cpnd.routing.tables import LruTable

MAX_MEMORIES = 8  # failed links whose tables are kept


class RoutingTable:
    """A destination's row is made when it is first needed."""

    def __init__(self, parameters: AntNetParameters) -> None:
        self.parameters = parameters
        self.rows: dict[int, Row] = {}
        self.models: dict[int, TripModel] = {}
        self._links: list[Link] = []
        self._owed: dict[int, dict[int, float]] = {}  # packets, by destination and hop
        self._memories: LruTable[int, dict[int, Row]] = LruTable(MAX_MEMORIES)

    def row(self, destination: int) -> Row:
        row = self.rows.get(destination)
        if row is None:
            row = self.rows[destination] = self._initial_row(destination)
        return row

    def _initial_row(self, destination: int) -> Row:
        if self.parameters.informed_start:
            return equations.informed_row(self._links, destination)
        return uniform_row(self._links)

    def learn(self, destination: int, hop: int, time: float, sub_path: bool) -> None:
        model = self.models.get(destination)
        if model is None:
            model = self.models[destination] = TripModel()
        # The ant was not heading for a node on its way, so a slow time there proves nothing.
        if sub_path and time > model.upper:
            return
        model.add(time)
        reward = equations.reinforcement(time, model.best, model.upper)
        reward = equations.squashed(reward, len(self._links), self.parameters.squash)
        reinforce(self.row(destination), hop, min(self.parameters.max_reward, reward))

    def data_link(self, destination: int, links: list[Link], random: Random) -> Link:
        if len(links) == 1:
            return links[0]
        row, exponent = self.row(destination), self.parameters.data_exponent
        weights = [row[link.hop] ** exponent for link in links]
        total = sum(weights)
        if not total or random.random() >= self.parameters.deterministic_share:
            return draw(random, links, weights)
        # Each packet goes to the link that is furthest behind its share.
        owed = self._owed.setdefault(destination, {})
        for link, weight in zip(links, weights, strict=True):
            owed[link.hop] = owed.get(link.hop, 0.0) + weight / total
        chosen = max(links, key=lambda link: owed[link.hop])
        owed[chosen.hop] -= 1
        return chosen

    def link_failed(self, link: Link) -> None:
        if link not in self._links:
            return
        self._links.remove(link)
        self._owed.clear()
        if self.parameters.recovery_memory:
            self._memories[link.hop] = self.rows
        proportional = self.parameters.proportional_failure
        share = equations.shared_in_proportion if proportional else equations.shared_evenly
        self.rows = {to: share(row, link.hop) for to, row in self.rows.items() if self._links}

    def link_recovered(self, link: Link) -> None:
        if link in self._links:
            return
        self._links.append(link)
        remembered = self.rows | self._memories.pop(link.hop, {})
        memory = self.parameters.recovery_memory
        self.rows = {
            destination: equations.recovered_row(self._initial_row(destination), row, memory)
            for destination, row in remembered.items()
            if destination in self.models  # the other rows hold nothing that was learnt
        }

    def forget(self, destination: int) -> None:
        self.rows.pop(destination, None)
        self.models.pop(destination, None)
        self._owed.pop(destination, None)

    def size(self) -> int:
        remembered = sum(map(len, self._memories.values()))
        return len(self.rows) + len(self.models) + len(self._owed) + remembered
