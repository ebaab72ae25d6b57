"""The command capture, and the pcap files that it writes.

Records have Linux's "cooked" header, so tcpdump and Wireshark read the inner IP packets as they
are. A frame has the experimental EtherType, and `cpnd.ctl.layers` and the lab's Wireshark
dissector read it.
"""

import base64
import contextlib
import itertools
import math
import os
import struct
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from cpnd.ctl.session import Seconds, session_of, until_interrupted
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError

FRAME_ETHERTYPE = 0x88B5
_LINKTYPE_LINUX_SLL, _ARPHRD_NONE = 113, 0xFFFE
_TO_HOST, _OUTGOING = 0, 4
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, _LINKTYPE_LINUX_SLL)


def register(app: typer.Typer) -> None:
    example = "Example: cpnctl capture --seconds 10 overlay.pcap"
    app.command(rich_help_panel="Watch", epilog=example)(capture)


def capture(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The pcap file, or - for standard output.")],
    seconds: Seconds = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many records.")] = None,
    inner: Annotated[bool, typer.Option("--inner", help="Keep only the IP packets.")] = False,
) -> None:
    """Record this node's own IP packets, and its links' frames without link encryption."""
    session, is_piped = session_of(context), str(file) == "-"
    if is_piped and (session.wants_json or sys.stdout.isatty()):
        raise InputError("with - the capture takes standard output: pipe it, and omit --json")
    client, written = session.client(), 0
    batches = client.stream("capture")
    first = next(batches)  # a refusal comes before the file is touched
    try:
        with _open(file) as output, until_interrupted():
            output.write(FILE_HEADER)
            print("Capturing; Ctrl-C stops.", file=sys.stderr, flush=True)
            records = _records(itertools.chain([first], batches), seconds, inner, output)
            for record in itertools.islice(records, count):
                output.write(record)
                written += 1
    except BrokenPipeError:
        raise typer.Exit from None
    except OSError as error:
        raise DaemonError(f"{file}: {error.strerror}") from None
    with client:
        missed = client.query("capture-stop")["missed"]
    if is_piped:
        print(f"{written} records; {missed} missed", file=sys.stderr)
    else:
        session.show({"file": str(file), "records": written, "missed": missed})


@contextlib.contextmanager
def _open(file: Path) -> Iterator[BinaryIO]:
    if str(file) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    try:
        descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)  # it is plaintext
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    with open(descriptor, "wb") as output:
        yield output


def _records(
    batches: Iterator[Json], seconds: float | None, inner: bool, output: BinaryIO
) -> Iterator[bytes]:
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    for batch in batches:
        for at, hop, outgoing, data, payload in batch["records"]:
            if not (inner and hop):
                data, payload = map(base64.b64decode, (data, payload))
                yield pack_record(at, hop, outgoing, data, payload)
        output.flush()
        if time.monotonic() >= deadline:
            return


def pack_record(
    at: float, hop: int, outgoing: bool, data: bytes, payload: bytes, node: int = 0
) -> bytes:
    if hop:
        head = struct.pack("!BHH", hop >> 16, hop & 0xFFFF, len(data))
        return cooked_record(at, outgoing, FRAME_ETHERTYPE, head + data + payload, node)
    ethertype = _ETHERTYPES.get(data[0] >> 4, 0) if data else 0
    return cooked_record(at, outgoing, ethertype, data + payload, node)


def cooked_record(at: float, outgoing: bool, ethertype: int, data: bytes, node: int = 0) -> bytes:
    """In a file of many nodes, the link-layer address is the id of the one that captured it."""
    direction, address_bytes = _OUTGOING if outgoing else _TO_HOST, 2 if node else 0
    packet = struct.pack("!HHHH6xH", direction, _ARPHRD_NONE, address_bytes, node, ethertype) + data
    seconds, microseconds = divmod(round(at * 1e6), 1_000_000)
    return struct.pack("<IIII", seconds, microseconds, len(packet), len(packet)) + packet
