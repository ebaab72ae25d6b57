"""Real nginx and squid, each with its files in its namespace's folder."""

import socket

from cpnd.transports import tls
from cpnlab.netns.process import tool
from tests.daemon.sites import eventually

# The location is the one that docs/operators/tcp.md shows.
NGINX = """
daemon off; master_process off; pid {folder}/nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path {folder}; proxy_temp_path {folder};
    fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{
        listen 443 ssl;
        ssl_certificate {folder}/site.pem; ssl_certificate_key {folder}/site.pem;
        location /cpnd {{
            proxy_pass http://127.0.0.1:8470;
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
        }}
    }}
}}
"""
SQUID = """
http_port 3128
acl secure port 443
http_access deny CONNECT !secure
http_access allow all
cache deny all
pid_filename none
access_log none
cache_log /dev/null
netdb_filename none
pinger_enable off
visible_hostname proxy
dns_nameservers 127.0.0.1
shutdown_lifetime 0
"""


def start_nginx(namespace):
    folder = namespace.directory / "nginx"
    folder.mkdir()
    (folder / "site.pem").write_bytes(tls.self_signed())
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder))
    return _listening(namespace, 443, "nginx", "-e", "stderr", "-c", folder / "nginx.conf")


def start_squid(namespace):
    (settings := namespace.directory / "squid.conf").write_text(SQUID)
    # `spawn` gives it mounts of its own, so its shared memory goes with it.
    script = 'mount -t tmpfs tmpfs /dev/shm && exec "$0" -N -d 1 -f "$1"'
    return _listening(namespace, 3128, "sh", "-c", script, tool("squid"), settings)


def _listening(namespace, port, *command):
    process = namespace.spawn(*command)

    def accepts():
        assert process.exit_code is None, process.output()
        with namespace.socket(kind=socket.SOCK_STREAM) as sock:
            return not sock.connect_ex(("127.0.0.1", port))

    eventually(accepts, command[0])
    return process
