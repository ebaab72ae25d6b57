"""The messages of membership. docs/internals/membership.md describes them."""

from typing import Annotated

from msgspec import Meta

from cpnd.keys import KEY_BYTES
from cpnd.membership.versions import BLOCK_BYTES, HASH_BYTES, HEAD_BYTES
from cpnd.routing.base import Message
from cpnd.routing.paths import U32, NodeId

MAX_WANTED = 96  # blocks
BLOCKS_ON_LINK = 3  # in one piece
MAX_CALLED = 300
MAX_ROWS = 80

_Head = Annotated[bytes, Meta(max_length=HEAD_BYTES)]
_Root = Annotated[bytes, Meta(max_length=HASH_BYTES)]


class Have(Message, tag=16):
    head: _Head
    answers: U32 | None = None  # the mark of the head that this confirms; with none, it asks


class Want(Message, tag=17):
    root: _Root
    blocks: Annotated[list[U32], Meta(max_length=MAX_WANTED)]


class Piece(Message, tag=18):
    number: U32
    first: U32
    blocks: Annotated[bytes, Meta(max_length=BLOCKS_ON_LINK * BLOCK_BYTES)]


class RollCall(Message, tag=19):
    id: U32
    called: Annotated[list[NodeId], Meta(max_length=MAX_CALLED)]  # by the sender itself


class Present(Message, tag=20):
    id: U32
    rows: Annotated[list[tuple[NodeId, U32, U32]], Meta(max_length=MAX_ROWS)]  # runs, holds


class Join(Message, tag=21):
    """The letter around it shows the token and the joiner's key."""


class Welcome(Message, tag=22):
    network_key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
    head: _Head


class Refusal(Message, tag=23):
    cause: Annotated[str, Meta(max_length=360)]


ON_LINKS = (Have, Want, Piece, RollCall, Present)
IN_LETTERS = (Have, Want, Piece, Join, Welcome, Refusal)
