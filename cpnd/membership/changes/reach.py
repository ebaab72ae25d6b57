"""The settings by which a node reaches its neighbours, and how to take them from an older file."""

from typing import NamedTuple

from cpnd.config import Network
from cpnd.config.dump import dump_value

_OWN_KEYS = ("uplinks", "backup_uplinks", "endpoint")


class Retreat(NamedTuple):
    network: Network
    undone: tuple[str, ...]  # the settings that it lacks, in words


def retreat(new: Network, old: Network, own_key: str | None) -> Retreat | None:
    """The new network, with the old one's ways to the nodes that stay. None if none differs."""
    earlier = {node.public_key: node for node in old.nodes}
    if (was := earlier.get(own_key)) is None:
        return None
    nodes, undone = [], list[str]()
    for node in new.nodes:
        before = earlier.get(node.public_key, node)
        keys = _OWN_KEYS if before is was else ("endpoint",) * bool(before.endpoint)
        if changed := [key for key in keys if getattr(before, key) != getattr(node, key)]:
            values = node.model_dump(mode="json", include=set(changed))
            undone += [f"{key} = {dump_value(values[key] or '')} of {node.name}" for key in changed]
            node = node.model_copy(update={key: getattr(before, key) for key in changed})
        nodes.append(node)
    names = {node.public_key: node.name for node in new.nodes}
    own = names[own_key]
    links = {link.key: link for link in new.links_of(own)}
    has_other_links = False
    for link in old.links_of(was.name) if old.links or new.links or old.mesh != new.mesh else ():
        ends = tuple(names.get(old.node(name).public_key) for name in link.between)
        if None not in ends:
            link = link.model_copy(update={"between": ends})
            if link.key not in links or links[link.key].endpoints != link.endpoints:
                undone.append(f"the change of link {' - '.join(link.between)}")
                links[link.key], has_other_links = link, True
    if not undone:
        return None
    listed = tuple(links.values()) if has_other_links else new.links
    return Retreat(new.replace(nodes=nodes, links=listed, mesh=new.is_mesh), tuple(undone))
