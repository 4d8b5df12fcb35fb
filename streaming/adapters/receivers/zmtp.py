"""One end of a ZeroMQ PAIR, on a plain TCP connection (ZMTP 3.0, ZeroMQ's RFC 23).

ZeroMQ's own PAIR socket ignores every peer but the first, and holds all the frames of a message in
memory, however many they are.
"""

from collections.abc import Callable, Sequence

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.receivers.tcp import Bytes, Read

_MORE, _LONG, _COMMAND = 1, 2, 4
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
_SOCKET_TYPE = b"\x0bSocket-Type\0\0\0\x04PAIR"
_MOST_COMMAND = 2**12
_CHUNK = 2**20


class Pair:
    """One end of a ZeroMQ PAIR connection, over plain TCP.

    Raises EOFError once the peer has gone, and InputError if it is no PAIR socket.
    """

    def __init__(self, read: Read, write: Callable[[bytes], None]) -> None:
        self._read, self._write = read, write

    def greet(self) -> None:
        self._write(_GREETING)
        start = self._exactly(11)
        if start[0] != 0xFF or start[10] < 3 or self._exactly(53)[1:6] != b"NULL\0":
            raise InputError("it does not speak ZeroMQ 4 without keys, as Pyneal does")
        self._send(_COMMAND, b"\x05READY" + _SOCKET_TYPE)
        if _SOCKET_TYPE.lower() not in self._frame(_MOST_COMMAND)[1].lower():
            raise InputError("it is not a ZeroMQ PAIR socket, as Pyneal's is")

    def receive(self, most: Sequence[int]) -> list[Bytes]:
        """A message's first frames, of at most these sizes. One that is larger comes empty."""
        frames: list[Bytes] = []
        while True:
            wanted = len(frames) < len(most)
            flags, body = self._frame(most[len(frames)] if wanted else 0)
            if flags & _COMMAND:
                if body.startswith(b"\x04PING"):
                    self._send(_COMMAND, b"\x04PONG" + body[7:23])
                continue
            if wanted:
                frames.append(body)
            if not flags & _MORE:
                return frames

    def send(self, frame: Bytes) -> None:
        self._send(0, frame)

    def _send(self, flags: int, body: Bytes) -> None:
        long = len(body) > 255
        self._write(bytes([flags | _LONG * long]) + len(body).to_bytes(8 if long else 1) + body)

    def _frame(self, most: int) -> tuple[int, Bytes]:
        flags = self._exactly(1)[0]
        size = int.from_bytes(self._exactly(8 if flags & _LONG else 1))
        if size <= (_MOST_COMMAND if flags & _COMMAND else most):
            return flags, self._exactly(size)
        while size:
            size -= len(self._exactly(min(size, _CHUNK)))
        return flags, b""

    def _exactly(self, size: int) -> Bytes:
        if len(got := self._read(size)) < size:
            raise EOFError
        return got
