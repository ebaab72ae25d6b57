"""The messages of membership. docs/internals/membership.md describes them."""

from typing import Annotated

from msgspec import Meta, Struct, field

from cpnd.keys import KEY_BYTES
from cpnd.membership.protocol.versions import BLOCK_BYTES, HASH_BYTES, HEAD_BYTES
from cpnd.routing.base import Message
from cpnd.routing.paths import U32, NodeId

MAX_WANTED = 96  # blocks
MAX_PIECE_BLOCKS = 3
MAX_CALLED = 300
MAX_ROWS = 80
MAX_REPORTS = 16
MAX_FAULT_BYTES = 300
MAX_NETWORKS = 8

_Head = Annotated[bytes, Meta(max_length=HEAD_BYTES)]
_Word = Annotated[str, Meta(max_length=48)]
_Root = Annotated[bytes, Meta(max_length=HASH_BYTES)]


class Have(Message, tag=16):
    head: _Head
    answers: U32 | None = None  # the mark of the head that this confirms; with none, it asks
    rival: _Head = b""  # a version that `head` passes over, though it removed a node


class Want(Message, tag=17):
    root: _Root
    blocks: Annotated[list[U32], Meta(max_length=MAX_WANTED)]
    per_datagram: Annotated[int, Meta(ge=1, le=MAX_PIECE_BLOCKS)] = (
        1  # as many as the asker can read
    )


class Piece(Message, tag=18):
    number: U32
    first: U32
    blocks: Annotated[bytes, Meta(max_length=MAX_PIECE_BLOCKS * BLOCK_BYTES)]


class RollCall(Message, tag=19):
    id: U32
    called: Annotated[list[NodeId], Meta(max_length=MAX_CALLED)]  # by the sender itself


class Report(Struct, array_like=True):
    """What a node says of itself in a roll call."""

    node: NodeId
    release: _Word
    fault: Annotated[str, Meta(max_length=MAX_FAULT_BYTES)] = ""  # why it does not run the file
    networks: Annotated[list[_Word], Meta(max_length=MAX_NETWORKS)] = []  # that it is attached to


class Present(Message, tag=20):
    id: U32
    rows: Annotated[list[tuple[NodeId, U32, U32]], Meta(max_length=MAX_ROWS)]  # runs, holds
    reports: Annotated[list[Report], Meta(max_length=MAX_REPORTS)] = field(default_factory=list)


class Join(Message, tag=21):
    """The Noise message around it shows the token and the joiner's key."""

    release: _Word = ""
    name: Annotated[str, Meta(max_length=128)] = ""  # if the token leaves that to the joiner
    is_default_name: bool = False  # so that a number may be added to it


class Welcome(Message, tag=22):
    network_key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
    head: _Head


class Refusal(Message, tag=23):
    cause: Annotated[str, Meta(max_length=360)]


ON_LINKS = (Have, Want, Piece, RollCall, Present)
OUT_OF_BAND = (Have, Want, Piece, Join, Welcome, Refusal)
