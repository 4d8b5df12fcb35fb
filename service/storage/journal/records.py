"""What a journal holds, and how it lies in the file. docs/reference/results.md gives the format."""

import struct
import zlib
from dataclasses import astuple
from typing import Any

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from boldstream.algorithms.glm.design import OpenBlock
from boldstream.service.protocols.correction import Correction
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.streaming import Event, RunUpdate, decode, encode
from boldstream.streaming.messages.codec import Frame
from boldstream.streaming.transport.delivery import Stamp

FILE = "journal.bsj"
FORMAT = 4
TITLE = b"boldstream journal "
PREAMBLE = b"%s%d\n" % (TITLE, FORMAT)
MAGIC = b"\x89BSR"
HEAD = struct.Struct("<4sIII")  # magic, two lengths, and the checksum of what they measure
CHECK = struct.Struct("<I")  # of the head


class _Record(Struct, frozen=True, tag_field="kind"):
    """The tags are in users' journals, and must never change."""


class Began(_Record, frozen=True, tag="began"):
    run: str
    started: str
    setup: Setup


class Took(_Record, frozen=True, tag="took"):
    """A volume, as it arrived; its voxels are the record's payload."""

    header: Raw
    late_s: float | None = None
    stamp: Stamp | None = None


class Updated(_Record, frozen=True, tag="updated"):
    """``open_blocks`` says that its events are blocks whose ends are not known yet."""

    header: Raw
    stamp: Stamp | None = None
    open_blocks: bool = False

    @property
    def update(self) -> RunUpdate:
        update = decode([RunUpdate.topic.encode(), bytes(self.header)])
        assert isinstance(update, RunUpdate)
        if not self.open_blocks:
            return update
        blocks: list[Event] = [OpenBlock(*astuple(event)) for event in update.events]
        return replace(update, events=blocks)

    def without_events(self) -> "Updated":
        return Updated(Raw(encode(replace(self.update, events=[]))[1]), self.stamp)


class Skipped(_Record, frozen=True, tag="skipped"):
    """The wait for a missing volume was given up."""


class Answered(_Record, frozen=True, tag="answered"):
    index: int
    latency_ms: float | None


class OwnValues(_Record, frozen=True, tag="measured", omit_defaults=True):
    """What a lab's own analyses gave for a volume. ``off`` names those that were switched off."""

    index: int
    values: dict[str, float | None] = {}
    alerts: list[str] = []
    off: list[str] = []


class Raised(_Record, frozen=True, tag="raised"):
    """An alert that no rule raised, and that the volumes would not bring about again."""

    rule: str
    action: str
    message: str
    details: dict[str, Any] = {}


class Placed(_Record, frozen=True, tag="placed"):
    """Regions that a registration brought into the run, which take effect here.

    ``names`` also has those that were not found. None stands for the setup's `carried`.
    """

    masks: dict[str, StoredMask]
    names: list[str] | None = None


class BuiltOn(_Record, frozen=True, tag="built_on"):
    """From here on the run is pooled with these earlier ones, whose folders are beside its own."""

    runs: list[str]


class Trained(_Record, frozen=True, tag="trained"):
    """The decoder that was trained on these ``runs``, if one could be, is aligned from here on."""

    model: bytes | None
    runs: list[str] | None


class Redesigned(_Record, frozen=True, tag="redesigned"):
    """The operator gave the run another design, with which it is analysed again from its start."""

    setup: Setup

    def applied_to(self, _: Setup) -> Setup:
        return self.setup


class Corrected(_Record, frozen=True, tag="corrected"):
    """The operator corrected the run, which is analysed again from its start.

    With ``setup`` it gets another design too. A run that has ended can wait for nothing, so the
    record brings that design's ``masks``, and names the runs ``after`` which it is pooled.
    """

    correction: Correction
    setup: Setup | None = None
    masks: dict[str, StoredMask] | None = None
    after: list[str] = []

    def applied_to(self, setup: Setup) -> Setup:
        return replace(self.setup or setup, correction=self.correction)


class RefitBegan(_Record, frozen=True, tag="refit_began"):
    """Events came late, so the run is analysed again with those so far known from its start."""


class CaughtUp(_Record, frozen=True, tag="caught_up"):
    """The analysis with the latest design takes over here."""


class Acknowledged(_Record, frozen=True, tag="acknowledged"):
    number: int


class Joined(_Record, frozen=True, tag="joined"):
    """The sender went on under the name ``run``, whose volume 0 is the run's volume ``offset``."""

    run: str
    offset: int


class Ended(_Record, frozen=True, tag="ended"):
    reason: str


Record = (
    Began
    | Took
    | Updated
    | Skipped
    | Answered
    | OwnValues
    | Raised
    | Placed
    | BuiltOn
    | Trained
    | Redesigned
    | Corrected
    | RefitBegan
    | CaughtUp
    | Acknowledged
    | Joined
    | Ended
)


def pack(record: Record, payload: Frame = b"") -> list[Frame]:
    text = msgspec.json.encode(record)
    head = HEAD.pack(MAGIC, len(text), len(payload), zlib.crc32(payload, zlib.crc32(text)))
    return [head + CHECK.pack(zlib.crc32(head)) + text, payload]
