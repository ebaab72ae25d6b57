"""A DHCP server that gives each host a fixed address."""

import select
import socket
import threading

from scapy.layers.dhcp import BOOTP, DHCP

REPLIES = {1: "offer", 3: "ack"}  # to a discovery, and to a request


class DhcpServer(threading.Thread):
    """`addresses` go by MAC address. Option 121 sends the prefixes in `routes` to the router."""

    def __init__(self, namespace, device, router):
        super().__init__(daemon=True)
        self._router, self.addresses, self.routes = router, {}, []
        self._socket, self._is_done = namespace.socket(), threading.Event()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.bind(("", 67))
        self.start()

    def run(self):
        with self._socket:
            while not self._is_done.is_set():
                if select.select([self._socket], [], [], 0.1)[0]:
                    self._answer(BOOTP(self._socket.recv(2048)))

    def _answer(self, request):
        asked = dict(each[:2] for each in request[DHCP].options if isinstance(each, tuple))
        if kind := REPLIES.get(asked["message-type"]):
            options = {"message-type": kind, "server_id": self._router, "router": self._router}
            options |= {"subnet_mask": "255.255.255.0", "lease_time": 3600}
            if self.routes:
                options["classless_static_routes"] = [f"{p}:{self._router}" for p in self.routes]
            address = self.addresses[request.chaddr[:6].hex(":")]
            reply = BOOTP(op=2, xid=request.xid, chaddr=request.chaddr, yiaddr=address)
            reply /= DHCP(options=[*options.items(), "end"])
            self._socket.sendto(bytes(reply), ("255.255.255.255", 68))

    def close(self):
        self._is_done.set()
        self.join()
