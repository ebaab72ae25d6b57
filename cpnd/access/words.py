"""What the words of a rule stand for."""

import ipaddress
import itertools
from collections.abc import Collection, Iterator

from cpnd.config import ANYONE, TAG_MARK, Network, NodeConfig, Prefix, is_prefix, tag_name
from cpnd.files import Place, suggest

MAX_UNKNOWN = 10  # words that are reported

_EVERYWHERE = [ipaddress.ip_network(each) for each in ("0.0.0.0/0", "::/0")]


class Words:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._tagged: dict[str, list[NodeConfig]] = {}
        for node in network.nodes:
            for tag in node.tags:
                self._tagged.setdefault(tag, []).append(node)

    def named(self, word: str) -> NodeConfig | None:
        is_other = word == ANYONE or word.startswith(TAG_MARK) or is_prefix(word)
        return None if is_other else self._network.find(word)

    def tagged(self, word: str) -> list[NodeConfig]:
        return self._tagged.get(_as_tag(word), [])

    def is_only_a_name(self, word: str) -> bool:
        return self.named(word) is not None and not self.tagged(word)

    def prefixes(self, word: str, is_destination: bool) -> list[Prefix]:
        if word == ANYONE:
            return _EVERYWHERE
        if is_prefix(word):
            # Whoever allows a way to 0.0.0.0/0 means the Internet, and not every member and LAN.
            return [] if is_destination and word.endswith("/0") else [ipaddress.ip_network(word)]
        nodes = filter(None, (self.named(word), *self.tagged(word)))
        return [each for node in nodes for each in addresses_of(node)]

    def unknown(
        self, tags: Collection[str] = (), excused: Collection[str] = ()
    ) -> Iterator[tuple[Place, str]]:
        """Where a word stands for nothing, and why. No node need have one of these `tags` yet."""
        places: dict[str, Place] = {}
        for i, rule in enumerate(self._network.rules):
            for key, side in ("from", rule.sources), ("to", rule.destinations):
                for word in side:
                    places.setdefault(word, ("allow", i, key))
        strange = (
            word
            for word in places
            if not (word == ANYONE or word in excused or is_prefix(word) or _as_tag(word) in tags)
            and not (self.named(word) or self.tagged(word))
        )
        for word in itertools.islice(strange, MAX_UNKNOWN):
            known = [*self._tagged, *(node.name for node in self._network.nodes)]
            yield places[word], f"no node has the name or tag {word!r}{suggest(word, known)}"


def addresses_of(node: NodeConfig) -> tuple[Prefix, ...]:
    return node.prefixes[: len(node.addresses)]


def _as_tag(word: str) -> str:
    try:
        return tag_name(word)
    except ValueError:
        return ""
