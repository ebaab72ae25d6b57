"""Other overlays, each with its fastest sound cipher, large buffers and its largest MTU.

No MTU is so large that the kernel would fragment the overlay's datagrams.
"""

import json
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from cpnd.keys import generate_key, public_key
from cpnlab.benchmarks.forwarding.tunnels import Line, Tunnel
from cpnlab.netns import LabError, Namespace, Process, wait_until
from cpnlab.netns.wireguard import CONTROL_SOCKETS

PORT = 7000
BUFFER_BYTES = 4 << 20  # as cpnd's
QUEUE_PACKETS = 2048  # as cpnd's
DEVICE = "peer0"


def _address(index: int) -> str:
    return f"10.78.0.{index + 1}"


def _await_device(host: Namespace, device: str) -> None:
    def exists() -> bool:
        return not host.run("ip", "link", "show", device, check=False).returncode

    wait_until(exists, f"the device of {host.processes[-1].log.stem}")


def _raise_device(host: Namespace, index: int, device: str, mtu: int) -> None:
    _await_device(host, device)
    host.ip(
        f"address add {_address(index)}/24 dev {device}",
        f"link set {device} mtu {mtu} txqueuelen {QUEUE_PACKETS} up",
    )


@contextmanager
def wireguard_go(line: Line, program: str = "wireguard-go") -> Iterator[Tunnel]:
    """A relay opens each packet, and its kernel routes it back into the tunnel."""
    with ExitStack() as stack:
        daemons = []
        keys = [generate_key() for _ in line.hosts]
        for index, host in enumerate(line.hosts):
            # Control sockets are named after devices, in one folder for all namespaces.
            device = f"wg{keys[index][1:6].hex()}"
            control = CONTROL_SOCKETS / f"{device}.sock"
            stack.callback(control.unlink, missing_ok=True)
            daemons.append(host.spawn(program, "-f", device))
            settings = [f"private_key={keys[index].hex()}", f"listen_port={PORT}"]
            neighbours = line.neighbours(index)
            for peer, address in neighbours.items():
                settings += [
                    f"public_key={public_key(keys[peer]).hex()}",
                    f"endpoint={address}:{PORT}",
                    f"allowed_ip={_address(peer)}/{32 if len(neighbours) > 1 else 24}",
                ]
            _configure_wireguard(control, settings)
            _raise_device(host, index, device, 1440)
            host.forward()
            host.sysctl({f"net.ipv4.conf.{name}.send_redirects": 0 for name in ("all", device)})
        yield line.tunnel(_address(len(line.hosts) - 1), daemons)


def _configure_wireguard(control: Path, settings: list[str]) -> None:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(10)
        wait_until(lambda: not sock.connect_ex(str(control)), "wireguard-go to start")
        sock.sendall("\n".join(["set=1", *settings, "\n"]).encode())
        if (answer := sock.recv(100).strip()) != b"errno=0":
            raise LabError(f"wireguard-go refused its settings: {answer!r}")


@contextmanager
def nebula(line: Line) -> Iterator[Tunnel]:
    """The second host is the lighthouse, and with three it is Nebula's own kind of relay."""
    daemons, has_relay, folder = [], len(line.hosts) > 2, line.hosts[0].directory
    authority, authority_key = folder / "ca.crt", folder / "ca.key"
    certify = partial(line.hosts[0].run, "nebula-cert")
    certify("ca", "-name", "lab", "-out-crt", authority, "-out-key", authority_key)
    for index, host in enumerate(line.hosts):
        certificate, key = host.directory / "host.crt", host.directory / "host.key"
        certify(
            *("sign", "-ca-crt", authority, "-ca-key", authority_key, "-name", f"n{index}"),
            *("-ip", f"{_address(index)}/24", "-out-crt", certificate, "-out-key", key),
        )
        is_hub = index == 1
        hubs = [] if is_hub else [_address(1)]
        anything = [{"port": "any", "proto": "any", "host": "any"}]
        settings = {
            "pki": {"ca": str(authority), "cert": str(certificate), "key": str(key)},
            "static_host_map": {hub: [f"{line.neighbours(index)[1]}:{PORT}"] for hub in hubs},
            "lighthouse": {"am_lighthouse": is_hub, "hosts": hubs, "interval": 1},
            "relay": {"am_relay": is_hub and has_relay, "relays": hubs if has_relay else []},
            "listen": {"port": PORT, "read_buffer": BUFFER_BYTES, "write_buffer": BUFFER_BYTES},
            "tun": {
                "dev": DEVICE,
                "mtu": 1408 if has_relay else 1440,
                "tx_queue": QUEUE_PACKETS,
            },
            "cipher": "aes",
            "firewall": {"inbound": anything, "outbound": anything},
            "logging": {"level": "error"},
        }
        path = host.directory / "nebula.yml"
        path.write_text(json.dumps(settings))
        daemons.append(host.spawn("nebula", "-config", path))
    yield line.tunnel(_address(len(line.hosts) - 1), daemons)


@contextmanager
def tinc(line: Line) -> Iterator[Tunnel]:
    daemons = []
    keys = [rsa.generate_private_key(65537, 2048) for _ in line.hosts]
    for index, host in enumerate(line.hosts):
        folder, neighbours = host.directory, line.neighbours(index)
        (folder / "hosts").mkdir()
        for peer, key in enumerate(keys):
            lines = [f"Subnet = {_address(peer)}/32", f"Port = {PORT}"]
            lines += ["Cipher = aes-128-ctr", "Digest = sha256", "IndirectData = yes"]
            lines += [f"Address = {neighbours[peer]}"] if peer in neighbours else []
            public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.PKCS1)
            (folder / "hosts" / f"n{peer}").write_text("\n".join([*lines, public.decode()]))
        lines = [f"Name = n{index}", f"Interface = {DEVICE}", "AddressFamily = ipv4"]
        lines += [f"UDPRcvBuf = {BUFFER_BYTES}", f"UDPSndBuf = {BUFFER_BYTES}"]
        lines += [f"ConnectTo = n{index - 1}"] if index else []
        (folder / "tinc.conf").write_text("\n".join([*lines, ""]))
        form = Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption()
        (folder / "rsa_key.priv").touch(0o600)
        (folder / "rsa_key.priv").write_bytes(keys[index].private_bytes(*form))
        daemons.append(host.spawn("tincd", "-D", "-c", folder, f"--pidfile={folder}/pid"))
        _raise_device(host, index, DEVICE, 1440)
    yield line.tunnel(_address(len(line.hosts) - 1), daemons)


@contextmanager
def yggdrasil(line: Line) -> Iterator[Tunnel]:
    """Its links are TCP, here without TLS, so it keeps its MTU of 65,535."""
    daemons = []
    for index, host in enumerate(line.hosts):
        daemon, address = start_yggdrasil(
            host, [line.neighbours(index)[index - 1]] if index else []
        )
        daemons.append(daemon)
    yield line.tunnel(address, daemons)


def start_yggdrasil(host: Namespace, dialled: list[str]) -> tuple[Process, str]:
    """Also gives the host's address in the overlay."""
    settings = json.loads(host.run("yggdrasil", "-genconf", "-json").stdout) | {
        "Listen": [f"tcp://0.0.0.0:{PORT}"],
        "Peers": [f"tcp://{address}:{PORT}" for address in dialled],
        "AdminListen": "none",
        "MulticastInterfaces": [],
        "IfName": DEVICE,
    }
    (path := host.directory / "yggdrasil.conf").write_text(json.dumps(settings))
    daemon = host.spawn("yggdrasil", "-useconffile", path)
    _await_device(host, DEVICE)
    host.ip(f"link set {DEVICE} txqueuelen {QUEUE_PACKETS}")
    return daemon, host.run("yggdrasil", "-useconffile", path, "-address").stdout.strip()
