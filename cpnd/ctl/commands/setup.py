"""The commands that need no daemon: genkey, pubkey and init."""

import os
import stat
import sys
from pathlib import Path
from typing import Annotated

import typer

from cpnd.ctl.session import session_of
from cpnd.files import InputError, read_text
from cpnd.files.text import decode_text

PANEL = "Set up"
MAX_KEY_FILE_BYTES = 1 << 16


def register(app: typer.Typer) -> None:
    for command, example in (
        (genkey, "(umask 077; cpnctl genkey > private.key)"),
        (pubkey, "cpnctl pubkey < private.key"),
        (init, "cpnctl init london=198.51.100.1 paris.example.org:7000 laptop="),
    ):
        app.command(rich_help_panel=PANEL, epilog=f"Example: {example}")(command)


def genkey(context: typer.Context) -> None:
    """Print a new private key. A file that it is redirected to becomes private."""
    from cpnd.keys import encode_key, generate_key, public_key

    key, session = generate_key(), session_of(context)
    protect_output()
    if session.wants_json:
        session.show({"private_key": encode_key(key), "public_key": encode_key(public_key(key))})
    else:
        print(encode_key(key))


def protect_output() -> None:
    try:
        output = os.fstat(sys.stdout.fileno())
    except OSError:
        return
    if stat.S_ISREG(output.st_mode) and output.st_mode & 0o077:
        try:
            os.fchmod(sys.stdout.fileno(), 0o600)
        except OSError:
            print("cpnctl: other users can read the file that holds this key", file=sys.stderr)


def pubkey(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(help="A private key.", show_default="standard input")
    ] = None,
) -> None:
    """Print the public key of a private key."""
    from cpnd.common.identity import parse_key
    from cpnd.keys import encode_key, is_clamped, public_key

    if file and str(file) != "-":
        key = parse_key(read_text(file), str(file))
    else:
        raw = sys.stdin.buffer.read(MAX_KEY_FILE_BYTES)
        key = parse_key(decode_text(raw, "standard input").text, "standard input")
    if not is_clamped(key):
        doubt = "this may be a public key, as `cpnctl genkey` makes none like it"
        print(f"cpnctl: warning: {doubt}; if so, make a new key", file=sys.stderr)
    session, text = session_of(context), encode_key(public_key(key))
    if session.wants_json:
        session.show({"public_key": text})
    else:
        print(text)


def init(
    context: typer.Context,
    hosts: Annotated[
        list[str],
        typer.Argument(
            help="Each is HOST[:PORT], NAME=HOST[:PORT], or NAME= for a host that only dials out."
        ),
    ],
    directory: Annotated[Path, typer.Option(help="Where to write the files.")] = Path(),
    prefix: Annotated[
        list[str] | None,
        typer.Option(
            help="Number the hosts from this prefix. Repeat it for IPv4 and IPv6.",
            show_default="10.77.0.0/24 and a random IPv6 /64",
        ),
    ] = None,
    public_key: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=KEY", help="For a host that has made its own key."),
    ] = None,
) -> None:
    """Write network.toml for a full mesh of these hosts, and a NAME.key for each."""
    from cpnd.ctl.starter import plan_network, write_files

    network, keys = plan_network(hosts, prefix or [], public_key or [])
    try:
        network_file, key_files = write_files(directory, network, keys)
    except OSError as error:
        raise InputError(f"{error.filename or directory}: {error.strerror}") from None
    nodes = [
        {
            "name": node.name,
            "endpoint": node.endpoint,
            "addresses": list(node.addresses),
            "key_file": str(key_files[node.name]) if node.name in keys else None,
        }
        for node in network.nodes
    ]
    session = session_of(context)
    session.show({"network_file": str(network_file), "nodes": nodes})
    session.progress("")
    session.progress("On each host, install network.toml as /etc/cpnd/network.toml and its own key")
    session.progress("as /etc/cpnd/private.key (mode 0600), open its UDP port, and start cpnd.")
