"""Checking a protocol that is not on disk yet, as `boldstream check` checks one that is."""

import logging
import re
import threading
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeVar

import numpy as np
from msgspec import Struct

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.events import MissingChoice
from boldstream.service.inputs.settings import SettingError, SettingsFile, beside, listed
from boldstream.service.protocols.design_check import check_design, stacked
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.page_words import in_page_words, without_settings
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.toml_edit import edited
from boldstream.service.protocols.watcher import named_files

# A check runs at each keystroke, perhaps beside a scan, so a slip of the finger must stay cheap.
MAX_HOURS, MAX_EVENTS = 2, 5000
_POINTS = 600  # of each response, for the drawing
_USUAL_TR = 2.0

_Error = TypeVar("_Error", bound=InputError)


class TimingQuestion(Struct):
    """What a timing file leaves open. ``choices`` is empty for the TR."""

    setting: str
    choices: list[str | int]


class Drawing(Struct):
    """Each condition's onsets and durations, and its response at even steps over ``seconds``."""

    seconds: float
    events: dict[str, list[tuple[float, float]]]
    responses: dict[str, list[float]] = {}


class DraftCheck(Struct):
    """``conditions`` is None if the timing could not be read. A ``problem`` stops a save."""

    text: str = ""
    conditions: list[str] | None = None
    drawing: Drawing | None = None
    doubts: list[str] = []
    problem: str | None = None
    question: TimingQuestion | None = None


def check_draft(text: str, folder: Path, uploads: dict[str, bytes]) -> DraftCheck:
    """Check a protocol as if it lay in ``folder``, with ``uploads`` as its timing files."""
    found = DraftCheck(text)
    with TemporaryDirectory(prefix="boldstream-") as name, _Warnings() as warnings:
        draft, copies = Path(name, "draft"), Path(name, "timing")
        ours = re.compile(rf"{re.escape(str(draft))}(, line \d+)?: |{re.escape(str(copies))}/")
        try:
            draft.write_text(text, "utf-8")
            # The copy lies elsewhere, so its paths are made absolute.
            paths: dict[tuple[str, ...], Any] = {
                place: _absolute(folder, written)
                for place, written in named_files(SettingsFile(draft).read(Protocol)).items()
            }
            if uploads:
                copies.mkdir()
                paths["design", "events"] = [str(copies / Path(each).name) for each in uploads]
                for path, content in zip(paths["design", "events"], uploads.values(), strict=True):
                    Path(path).write_bytes(content)
            _check(draft, edited(text, paths), found)
        except InputError as error:
            wrong, choice = _cause(error, SettingError), _cause(error, MissingChoice)
            found.problem = ours.sub("", in_page_words(error, wrong))
            found.question = TimingQuestion(choice.setting, choice.choices) if choice else None
        found.doubts += [ours.sub("", each) for each in dict.fromkeys(warnings.messages)]
    found.doubts = list(map(without_settings, found.doubts))
    return found


def _check(draft: Path, text: str, found: DraftCheck) -> None:
    try:
        draft.write_text(text, "utf-8")
        setup = load_setup(draft)
    except InputError:
        # The timing alone may be good, and the page needs its conditions to mend the rest.
        rest = set(Protocol.__struct_fields__) - {"tr", "volumes", "design", "preprocessing"}
        draft.write_text(edited(text, {(name,): None for name in rest}), "utf-8")
        with suppress(InputError):
            _outline(load_setup(draft), found)
        raise
    drawing = _outline(setup, found)
    if setup.protocol.design.events and not any(e.amplitude for e in setup.events or ()):
        found.conditions = None
        raise InputError("the timing file has no events; is it the right one?")
    if drawing is None:
        return
    for name, blocks in setup.protocol.design.blocks.items():
        if fault := stacked(name, blocks):
            raise InputError(fault)
    design = check_design(setup, setup.protocol.tr or _USUAL_TR)
    volumes = len(design.responses)
    drawing.seconds, found.doubts = volumes * design.tr, list(design.doubts)
    rows = np.linspace(0, volumes - 1, min(volumes, _POINTS)).round().astype(int)
    for name, column in zip(design.conditions, design.responses.T, strict=True):
        drawing.responses[name] = (column[rows] / (np.abs(column).max() or 1)).round(3).tolist()


def _outline(setup: Setup, found: DraftCheck) -> Drawing | None:
    settings, found.conditions = setup.protocol, setup.conditions
    if not setup.events:
        return None
    end = max(event.onset + event.duration for event in setup.events)
    seconds = max(end, (settings.volumes or 1) * (settings.tr or _USUAL_TR))
    if seconds > MAX_HOURS * 3600 or len(setup.events) > MAX_EVENTS:
        raise InputError(
            f"this page takes runs of up to {MAX_HOURS} hours and {MAX_EVENTS:,} events; "
            "check that the times are in the right unit"
        )
    found.drawing = Drawing(seconds, {name: [] for name in setup.conditions})
    for event in setup.events:
        if event.amplitude:
            found.drawing.events[event.trial_type].append((event.onset, event.duration))
    return found.drawing


def _absolute(folder: Path, written: str | list[str]) -> str | list[str]:
    paths = [str(beside(folder / "draft", name).absolute()) for name in listed(written)]
    return paths if isinstance(written, list) else paths[0]


def _cause(error: BaseException | None, kind: type[_Error]) -> _Error | None:
    while error and not isinstance(error, kind):
        error = error.__context__
    return error if isinstance(error, kind) else None


class _Warnings(logging.Handler):
    """Collects what this thread's readers warn of, such as skipped rows, to show on the page."""

    def __enter__(self) -> Self:
        self.messages: list[str] = []
        self._thread = threading.get_ident()
        logging.getLogger("boldstream").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("boldstream").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and record.levelno >= logging.WARNING:
            self.messages.append(record.getMessage())
