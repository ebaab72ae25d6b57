"""A class's `avoid_nodes`, `avoid_links` and `path`, for algorithms that choose a hop at a time."""

from cpnd.routing.base import Link, Router, TrafficClass


def pinned_nodes(rules: TrafficClass, source: int, destination: int) -> tuple[int, ...]:
    """The class's fixed path, if it has one between these two ends."""
    for way in (rules.path, rules.path[::-1]) if rules.path else ():
        if (way[0], way[-1]) == (source, destination):
            return way
    return ()


def pinned_peer(router: Router, class_id: int, source: int, destination: int) -> int | None:
    """The next node on the class's fixed path, if it has one between these two ends."""
    traffic_class = router.classes.get(class_id)
    if traffic_class is None or not traffic_class.path:
        return None
    nodes = traffic_class.path if traffic_class.path[0] == source else traffic_class.path[::-1]
    if (nodes[0], nodes[-1]) != (source, destination) or router.id not in nodes[:-1]:
        return None
    return nodes[nodes.index(router.id) + 1]


def permitted_links(
    router: Router, links: list[Link], class_id: int, source: int, destination: int
) -> list[Link]:
    """Those of `links` that the class may take. Without a policy, the very same list."""
    rules = router.classes.get(class_id)
    if rules is None or not (rules.path or rules.avoid_nodes or rules.avoid_links):
        return links
    if (peer := pinned_peer(router, class_id, source, destination)) is not None:
        return [link for link in links if link.peer == peer]
    return [
        link
        for link in links
        if (link.peer == destination or link.peer not in rules.avoid_nodes)
        and (router.id, link.peer) not in rules.avoid_links
    ]
