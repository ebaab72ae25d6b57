"""What to write for the keys of other programs: WireGuard's and Nebula's, mostly."""

_NO_PRIVATE_KEY = "the private key stays out of this file, in /etc/cpnd/private.key"
FOREIGN_KEYS = {
    "allowedips": "write a node's own as `addresses`, and the networks behind it as `subnets`",
    "publickey": 'write public_key = "…" in a [[node]]',
    "privatekey": _NO_PRIVATE_KEY,
    "presharedkey": "there is no such setting, as the nodes' own keys protect each link; remove it",
    "persistentkeepalive": "remove it, as every link is kept alive; `keepalive_s` says how often",
    "listenport": 'a node listens at the port of its own endpoint = "host:port"',
    "dns": "cpnd leaves the resolver alone; remove it",
    **dict.fromkeys(("address", "ip"), 'write addresses = ["10.77.0.1/24"] in a [[node]]'),
    **dict.fromkeys(("routes", "unsaferoutes"), "write the networks behind a node as `subnets`"),
    **dict.fromkeys(("peer", "peers", "interface"), "each host, this one too, is a [[node]]"),
    **dict.fromkeys(
        ("preup", "postup", "predown", "postdown"),
        "cpnd runs no commands; use ExecStartPost= in a systemd drop-in",
    ),
}
