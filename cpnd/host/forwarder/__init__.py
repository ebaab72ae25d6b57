"""Drives the engine on a real host: its thread, its TUN device and its sockets."""

from cpnd.engine.interface import Captured
from cpnd.host.forwarder.engine import HostEngine
from cpnd.host.forwarder.sockets import open_socket
from cpnd.host.forwarder.tun import Tun, open_tun
from cpnd.host.offloads import Offloads

__all__ = ["Captured", "HostEngine", "Offloads", "Tun", "open_socket", "open_tun"]
