"""What the kernel must do on a gateway or an exit. Relaying needs none of it."""

import contextlib
import re
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from ipaddress import ip_network
from pathlib import Path

from cpnd.config import Network, NodeConfig, Prefix
from cpnd.daemon.checks import finding
from cpnd.daemon.client import Json

LISTING_TIMEOUT_S = 5.0

_FORWARDING_KEYS = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}
_LISTINGS = (("nft", "list", "ruleset"), ("iptables-save", "-t", "nat"))
_TRANSLATES = re.compile(r"\b(masquerade|snat)\b", re.IGNORECASE)
_ONLY_FROM = re.compile(r"(?:ip6? saddr|(?<!! )-s) ([\da-f.:]+(?:/\d+)?)(?= )")


def check_forwarding(own: NodeConfig) -> Iterator[Json]:
    for version, key in _FORWARDING_KEYS.items():
        subnets = [each for each in own.subnets if (":" in each) == (version == 6)]
        has_version = version == 4 or any(":" in each for each in own.addresses)
        if not subnets and not (own.exit and has_version):
            continue
        try:
            is_on = Path("/proc/sys", *key.split(".")).read_text().strip() != "0"
        except OSError:
            continue
        if is_on:
            yield finding("forwarding", "ok", f"IPv{version} forwarding is on")
        else:
            lost = subnets[0] if subnets else f"the IPv{version} Internet"
            off = f"IP forwarding is off, so {lost} is cut off; run `sysctl -w {key}=1`"
            yield finding("forwarding", "problem" if subnets or version == 4 else "warning", off)


def check_masquerade(network: Network, own: NodeConfig, interface: str) -> list[Json]:
    """It runs programs, so it blocks."""
    if not own.exit and "0.0.0.0/0" not in own.subnets:
        return []
    rules = _firewall_rules()
    if rules is None:
        return [finding("masquerade", "warning", "not checked: neither nft nor iptables-save runs")]
    users = [p for node in network.nodes if node != own for p in node.prefixes if p.version == 4]
    if any(translates(rule, users) for rule in rules):
        return [finding("masquerade", "ok", "a rule translates the overlay's addresses")]
    detail = (
        "no masquerade: the Internet cannot answer the overlay's addresses, unless a router "
        f"translates them; add the rule `iifname {interface} masquerade` to a postrouting chain"
    )
    return [finding("masquerade", "problem" if own.exit else "warning", detail)]


def translates(rule: str, sources: Sequence[Prefix]) -> bool:
    """Docker and libvirt have such rules too, but only for their own networks."""
    if not _TRANSLATES.search(rule) or rule.split()[0] in ("chain", "table") or rule[0] == ":":
        return False
    with contextlib.suppress(ValueError):
        if only := _ONLY_FROM.search(rule):
            prefix = ip_network(only[1], strict=False)
            return any(each.network_address in prefix for each in sources)
    return True


def _firewall_rules() -> list[str] | None:
    outputs = []
    for program, *arguments in _LISTINGS:
        if path := shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin"):
            with contextlib.suppress(OSError, subprocess.SubprocessError):
                command = [path, *arguments]
                done = subprocess.run(
                    command, capture_output=True, timeout=LISTING_TIMEOUT_S, check=True
                )
                outputs.append(done.stdout.decode(errors="replace"))
    return "\n".join(outputs).splitlines() if outputs else None
