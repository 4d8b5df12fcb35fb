"""Delivery without loss over PUB/SUB: numbered messages, and receipts that travel upstream.

A sender stamps each header and keeps the message until the service has dealt with it. The service
takes a sender's messages strictly in order, and asks again from the first one that it missed.
"""

from collections.abc import Sequence
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from boldstream.streaming.messages import limits
from boldstream.streaming.messages.codec import Frame

MARK = b"delivery.1"  # the subscription by which a service says that it gives receipts
PROBE = b"delivery.probe"
RECEIPT = b"receipt"

_Count = Annotated[int, Meta(ge=0, le=2**53)]
_REMEMBERED = 1000


class Stamp(Struct, frozen=True):
    """A message's place in its sender's sequence.

    ``oldest`` is the first message that the sender still has. ``round`` counts its rewinds.

    ``queued`` is the number of messages behind this one, and ``resent`` says that it was held up.
    ``waited_s`` is how long the sender has had it.
    """

    sender: Annotated[str, Meta(min_length=1, max_length=64)]
    seq: _Count
    oldest: _Count
    round: _Count
    queued: _Count = 0
    resent: bool = False
    waited_s: Annotated[float, Meta(ge=0)] = 0.0


class Receipt(Struct, frozen=True):
    """The service's confirmation to a sender.

    All before ``next`` may be forgotten. All before ``taken`` is dealt with, but may not be on the
    disk yet. ``resend`` is the round in which a message went missing.
    """

    sender: str
    next: _Count
    resend: int | None = None
    taken: _Count = 0


class _Stamped(Struct):
    delivery: Stamp | None = None


def stamped(frames: Sequence[Frame], stamp: Stamp) -> list[Frame]:
    header = b'%s,"delivery":%s}' % (bytes(frames[1][:-1]), msgspec.json.encode(stamp))
    return [frames[0], header, *frames[2:]]


def read_stamp(frames: Sequence[Frame]) -> Stamp | None:
    if len(frames) < 2 or len(frames[1]) > 2 * limits.MAX_HEADER_BYTES:
        return None
    try:
        return msgspec.json.decode(frames[1], type=_Stamped).delivery
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def write_receipt(receipt: Receipt) -> bytes:
    return RECEIPT + msgspec.json.encode(receipt)


def read_receipt(frame: bytes) -> Receipt | None:
    try:
        return msgspec.json.decode(frame.removeprefix(RECEIPT), type=Receipt)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


class Ledger:
    """Tracks, for each sender, the number of the message that the service expects next."""

    def __init__(self) -> None:
        self.due: dict[str, int] = {}

    def expected(self, stamp: Stamp) -> int:
        # What the sender no longer has was dealt with, perhaps before a restart.
        return max(self.due.get(stamp.sender, 0), stamp.oldest)

    def advance(self, sender: str, due: int) -> None:
        self.due[sender] = max(due, self.due.pop(sender, 0))
        if len(self.due) > _REMEMBERED:
            del self.due[next(iter(self.due))]
