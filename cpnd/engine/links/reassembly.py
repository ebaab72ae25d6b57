"""Puts one link's fragments together again."""

from cpnd.engine.context import Context
from cpnd.engine.interface import MAX_REASSEMBLIES
from cpnd.engine.wire import FRAGMENT_HEADER_BYTES, MAX_FRAGMENTS, MAX_FRAME_BYTES
from cpnd.native.buffer import Buffer, allocate


class _Partial:
    def __init__(self, count: int) -> None:
        self.pieces: list[Buffer | None] = [None] * count
        self.missing, self.size = count, 0


class Reassembly:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._partials: dict[int, _Partial] = {}

    def add(self, fragment: Buffer) -> Buffer | None:
        """What this fragment completes: the length of a frame's body, the body, and the payload."""
        size = fragment.size - FRAGMENT_HEADER_BYTES
        if size <= 0 or not fragment.u8(3) < fragment.u8(4) <= MAX_FRAGMENTS:
            self._context.drop("malformed_frame")
            return None
        identity, index, count = fragment.u16(1), fragment.u8(3), fragment.u8(4)
        partial = self._partials.get(identity)
        if partial is None:
            if len(self._partials) == MAX_REASSEMBLIES:
                del self._partials[next(iter(self._partials))]
                self._context.drop("fragment_lost")
            partial = self._partials[identity] = _Partial(count)
        partial.missing, partial.size = partial.missing - 1, partial.size + size
        is_new = len(partial.pieces) == count and partial.pieces[index] is None
        if not is_new or partial.size > 2 + MAX_FRAME_BYTES:
            del self._partials[identity]
            self._context.drop("malformed_frame")
            return None
        partial.pieces[index] = fragment.copy(FRAGMENT_HEADER_BYTES, fragment.size)
        if partial.missing:
            return None
        del self._partials[identity]
        whole = allocate(partial.size)
        for piece in partial.pieces:
            if piece is not None:
                whole.extend(piece)
        return whole
