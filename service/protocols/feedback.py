"""The settings of feedback, and the values that a sham run replays. See docs/guides/feedback.md."""

import re
from collections.abc import Collection
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.file_names import readable
from boldstream.service.inputs.settings import Section, at, beside, require
from boldstream.streaming.files.text import read_text
from boldstream.streaming.messages import limits

OUTPUTS = ("feedback", "feedback_held")
RECORD_FILE = "feedback.json"
RECORD_FORMAT = 1

_Share = Annotated[float, Meta(ge=0, le=1)]
_Seconds = Annotated[float, Meta(ge=-2 * limits.MAX_SECONDS, le=2 * limits.MAX_SECONDS)]
When = Literal["continuous", "after_block"]


class FeedbackSettings(Section, frozen=True):
    region: str | None = None
    minus: str | None = None
    correlate_with: str | None = None
    output: str | None = None
    when: When = "continuous"
    window_s: Annotated[float, Meta(gt=0, le=600)] | None = None
    remove_global_signal: bool = False
    full_scale: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    allocation: str | None = None
    cues: Annotated[
        dict[str, Annotated[str, Meta(max_length=limits.MAX_NAME_CHARS)]],
        Meta(max_length=limits.MAX_CONDITIONS),
    ] = {}
    show_motion: bool = False

    def __post_init__(self) -> None:
        if self.region and self.output:
            raise InputError("give either region or output")
        if self.minus and self.correlate_with:
            raise InputError("give either minus or correlate_with")
        if not self.region and (self.minus or self.correlate_with or self.remove_global_signal):
            raise InputError("minus, correlate_with and remove_global_signal need region")
        if len(set(self.regions)) < len(self.regions):
            raise InputError("name two different regions")
        about_value = self.window_s or self.full_scale or self.allocation
        if not self.has_value and (about_value or self.when != "continuous"):
            raise InputError("say what to feed back: give region or output")
        if self.is_probability and self.full_scale:
            raise InputError("a probability is shown as it is; remove full_scale")

    @property
    def has_value(self) -> bool:
        """Whether there is anything to feed back. The subject's page also works without."""
        return bool(self.region or self.output)

    @property
    def regions(self) -> list[str]:
        return [name for name in (self.region, self.minus, self.correlate_with) if name]

    @property
    def is_probability(self) -> bool:
        return (self.output or "").startswith("decoder_")

    def check(self, regions: Collection[str]) -> None:
        for setting in ("region", "minus", "correlate_with"):
            if name := getattr(self, setting):
                with at("feedback", setting):
                    require(name, regions, "region")
        if self.output in OUTPUTS:
            with at("feedback", "output"):
                raise InputError("feedback cannot be made from itself; name another output")


class FeedbackCourse(Struct, frozen=True):
    """A run's own feedback: each new value, and when its volume ended; and the run's blocks."""

    when: When
    seconds: Annotated[list[_Seconds], Meta(max_length=limits.MAX_VOLUMES)]
    values: list[_Share]
    blocks: Annotated[list[tuple[_Seconds, _Seconds]], Meta(max_length=limits.MAX_EVENTS)]

    def check(self) -> None:
        """Raise InputError unless this can be replayed."""
        rising = all(a < b for a, b in pairwise(self.seconds))
        if not (rising and 2 <= len(self.seconds) == len(self.values)):
            raise InputError("the feedback to replay needs two or more values, at rising times")


class Sham(Struct, frozen=True):
    """What a sham run shows in place of its own values, and the name of the run that gave it."""

    donor: str
    course: FeedbackCourse


class FeedbackRecord(Struct, frozen=True):
    """A run's feedback.json. ``sham`` is the donor's name, or None if the feedback was real."""

    format_version: int
    sham: str | None
    course: FeedbackCourse


def read_allocation(path: Path, settings: FeedbackSettings) -> Sham | None:
    """The sham that an allocation file asks for, or None for real feedback.

    Every fault gets the same message, because the operator reads it and must stay blind.
    """
    try:
        if (folder := _donor(path)) is None:
            return None
        record = msgspec.json.decode((folder / RECORD_FILE).read_bytes(), type=FeedbackRecord)
        record.course.check()
        if record.format_version <= RECORD_FORMAT and record.course.when == settings.when:
            return Sham(readable(folder.name), record.course)
    except (InputError, OSError, ValueError, RuntimeError, msgspec.DecodeError):
        pass
    raise InputError(
        f"{path} cannot be used; ask whoever keeps it. It must have one line: `real`, or `sham` "
        "and the folder of a finished run that gave feedback with the same `when`, and that no "
        "later release saved"
    )


def donors(path: Path) -> list[Path]:
    """The run's folder that an allocation file names, if it names one."""
    with suppress(InputError, OSError, ValueError, RuntimeError):
        return list(filter(None, [_donor(path)]))
    return []


def _donor(path: Path) -> Path | None:
    lines = [line.strip() for line in read_text(path).splitlines()]
    (line,) = (line for line in lines if line and not line.startswith("#"))
    if line.strip("\"'").lower() == "real":
        return None
    (name,) = re.findall(r"(?i)^sham[\s:=,;]+(.+)", line)
    return beside(path, name.strip("\"'"))
