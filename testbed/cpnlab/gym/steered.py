"""The routing that an agent steers: it sends along the paths that it is given."""

from typing import Any

from cpnd.routing.base import Algorithm, Route, RouteInUse, Router
from cpnd.routing.paths import Path


class Steered(Algorithm):
    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)
        self._paths: dict[tuple[int, int], Path] = {}

    def steer(self, destination: int, class_id: int, path: Path) -> None:
        if self._paths.get((destination, class_id)) != path:
            self._paths[destination, class_id] = path
            self.router.set_route(destination, class_id, Route((path,)))

    def on_demand(self, destination: int, class_id: int) -> None:
        """A handshake may want a class that has no flow, and any path will do for it."""
        known = (path for (end, _), path in self._paths.items() if end == destination)
        if path := self._paths.get((destination, class_id)) or next(known, None):
            self.router.set_route(destination, class_id, Route((path,)))

    def routes(self) -> list[RouteInUse]:
        return [RouteInUse(*connection, path) for connection, path in self._paths.items()]

    def state_size(self) -> int:
        return len(self._paths)
