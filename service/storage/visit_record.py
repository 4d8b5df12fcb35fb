"""visit.json: which runs make up a visit, and how far its plan has come."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.setup import StoredMask
from boldstream.service.storage.summary import RunVerdict, read_summary
from boldstream.streaming.files.atomic import sync_names, write_whole
from boldstream.streaming.messages.series_kinds import BOLD

FORMAT = 2
FILE = "visit.json"
VISITS = ".visits"  # in the data folder; no run's id begins with a dot

GLOBAL_EFFECT = "The whole brain changed with the task."  # the one fault that is a doubt too

Decision = Literal["accepted", "skipped"]


class Findings(Struct):
    """The regions that a run's maps confirm, and the contrasts in which nothing is confirmed."""

    regions: list[str] = []
    empty: list[str] = []


class RunRecord(Struct, kw_only=True):
    """One run of a visit. docs/reference/service.md describes the fields.

    An id is free again once its folder is deleted, so only with ``started`` does it name a run.
    """

    id: str
    started: str
    protocol: str | None = None
    kind: str = BOLD
    state: Literal["running", "done", "repeat"] = "running"
    reason: str | None = None  # why it was, or must be, repeated
    repeats: str | None = None  # the run that it repeats
    left_out: bool = False
    minutes: float = 0.0
    usable_minutes: float = 0.0
    step: str | None = None
    joined_by: Literal["first", "study", "head"] | None = None
    # The facts from which ``state``, ``reason`` and ``repeats`` are worked out.
    study: str | None = None
    design: str = ""  # the same for runs that can be pooled
    picked_by_plan: bool = False
    has_reference: bool = False
    planned_minutes: float | None = None
    cut_short: bool = False
    fault: str | None = None
    expect: list[str] = []
    goal_minutes: float | None = None
    found: Findings | None = None  # None for a run without a task
    pooled: Findings | None = None  # of this run together with those in ``after``
    after: list[str] = []
    revision: int = 0  # how often it has been analysed again
    unplaced: list[str] = []  # the protocol's regions that were never placed
    verdict: RunVerdict | None = None  # once it has ended; format 1 has none of these
    doubt: str | None = None  # why its maps may be wrong
    timing: str | None = None  # the same while the protocol's own events are not edited
    vouched_for: bool = False  # the operator wants it pooled all the same

    @property
    def may_be_pooled(self) -> bool:
        return self.vouched_for or not (self.doubt or self.fault == GLOBAL_EFFECT)

    def has_the_timing_of(self, other: "RunRecord") -> bool:
        """Whether nothing says that the protocol's timing was edited between the two."""
        is_alike = self.timing == other.timing or None in (self.timing, other.timing)
        return is_alike or self.vouched_for or other.vouched_for


class StepRecord(Struct, kw_only=True):
    """One step of the plan, as it stood when the visit began, and what has become of it."""

    name: str
    protocol: str
    expect: list[str] = []
    goal_minutes: float | None = None
    minutes: float | None = None  # the length of one run
    state: Literal["to do", "running", "done", "repeat"] = "to do"
    reason: str | None = None
    decision: Decision | None = None  # the operator's, which stands above ``state``


class RegionRecord(Struct, frozen=True):
    """A region that the operator named, on the grid of the run with this id and start."""

    name: str
    run: str
    started: str
    voxels: int
    mask: StoredMask


class T1Record(Struct):
    """A T1 that ``arrived`` at this Unix time. Its brain is kept as ``file``, beside visit.json.

    ``after`` has the runs before it whose visit was not known yet. It is ``doubtful`` if it may
    be of the visit before.
    """

    file: str
    arrived: float
    study: str | None = None
    after: list[str] = []
    doubtful: bool = False


class VisitRecord(Struct, kw_only=True):
    """``study`` is the runs' anonymous label, and ``ended`` is None for the current visit."""

    format_version: int = FORMAT
    id: str
    started: str
    ended: str | None = None
    study: str | None = None
    plan: str | None = None
    steps: list[StepRecord] = []
    runs: list[RunRecord] = []  # oldest first
    regions: list[RegionRecord] = []  # replaced as a whole, for readers on other threads
    t1: T1Record | None = None
    new_t1: T1Record | None = None  # one that no run has followed yet
    is_by_operator: bool = False  # whether someone began it, and so may undo that


def write_visit(folder: Path, text: bytes) -> None:
    """Replace a visit.json with this encoded record, so that a power cut leaves one whole."""
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(folder / FILE, msgspec.json.format(text) + b"\n")
    sync_names(*folder.parents[:2])


def read_visit(folder: Path) -> VisitRecord:
    """The visit.json of a visit's folder, or InputError."""
    try:
        fields = msgspec.json.decode((folder / FILE).read_bytes(), type=dict)
        if isinstance(found := fields.get("format_version"), int) and found > FORMAT:
            raise InputError(f"{folder}: written in format {found} by a later release; upgrade")
        return msgspec.convert(fields | {"format_version": FORMAT}, VisitRecord)
    except OSError:
        raise InputError(f"{folder}: not the folder of a visit; it has no {FILE}") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{folder / FILE}: damaged ({error})") from None


def visit_folders(data_folder: Path) -> list[Path]:
    """The folders of the visits in a data folder, newest first."""
    return sorted((path.parent for path in data_folder.glob(f"{VISITS}/*/{FILE}")), reverse=True)


def visit_of(run_folder: Path) -> Path | None:
    """The folder of a finished run's visit, if it has one beside it."""
    run_folder = run_folder.resolve()
    wanted = run_folder.name, read_summary(run_folder).started
    for folder in visit_folders(run_folder.parent):
        with suppress(InputError):
            if any((run.id, run.started) == wanted for run in read_visit(folder).runs):
                return folder
    return None


def run_folder(visit_folder: Path, run: RunRecord) -> Path | None:
    """A run's folder, or None if it is unsaved or gone, or another run now has its name."""
    data_folder = visit_folder.resolve().parents[1]
    with suppress(InputError, ValueError):
        if (folder := data_folder / run.id).name == run.id != "..":
            return folder if read_summary(folder).started == run.started else None
    return None
