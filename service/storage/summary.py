"""run.json: what a run's folder holds, and how it was made."""

from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, Literal

import msgspec
from msgspec import Struct, field

from boldstream.algorithms.core.arrays import Shape
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.response.watch import ResponseCheck
from boldstream.service.protocols.correction import Correction
from boldstream.streaming import Event, Region
from boldstream.streaming.messages.outbound import MapState
from boldstream.streaming.messages.series_kinds import BOLD
from boldstream.streaming.messages.sides import Sides

FORMAT = 4
FILE = "run.json"


Level = Literal["good", "doubtful", "failed"]


class RunVerdict(Struct, frozen=True):
    """``reasons`` are sentences. A good run has none."""

    level: Level
    reasons: list[str] = []


class DesignNotes(Struct, frozen=True):
    """What became of a run's design.

    ``first_planned`` is the run's length before any extension. From ``ran_out_s`` on, volumes were
    not fitted, as the design had ended. ``doubts`` are faults of the design, as sentences.
    """

    correction: Correction = Correction()
    first_planned: int | None = None
    ran_out_s: float | None = None
    doubts: list[str] = []


class DetectorSummary(Struct):
    voxels: int
    note: str


class Laterality(Struct, frozen=True):
    """(L - R) / (L + R) in the whole brain or a pair of regions, with its 95% interval."""

    WHOLE: ClassVar[str] = "whole brain"

    region: str
    index: float
    low: float
    high: float

    @property
    def side(self) -> str:
        """What the interval allows one to say. An index within 0.2 of zero counts as both sides."""
        if (self.low > 0 and self.index > 0.2) or (self.high < 0 and self.index < -0.2):
            return "left" if self.index > 0 else "right"
        return (
            "both sides"
            if max(-self.low, self.high) <= 0.5 and abs(self.index) <= 0.2
            else "unclear"
        )

    def __str__(self) -> str:
        return f"{self.index:+.2f} (95% interval {self.low:+.2f} to {self.high:+.2f}): {self.side}"


class NamesSummary(Struct):
    source: str | None  # the image that was fitted to the template: "epi" or "t1"
    why_not: str | None
    midline: list[float] | None  # ax + by + cz + d is how far RAS+ mm lie to its right


class ContrastSummary(Struct):
    file: str  # stands for the contrast in file names
    expression: str
    state: MapState
    confirmed: int
    provisional: int
    threshold: float | None
    provisional_threshold: float | None
    dof: float | None
    regions: list[Region]
    detectors: dict[str, DetectorSummary] = {}
    spm99_dof: float | None = None
    ruled_out: int | None = None  # format 1 has no such voxels
    laterality: list[Laterality] = []
    core: int | None = None  # formats 1 to 3 do not say
    typical_percent: float | None = None

    @property
    def whole_brain(self) -> Laterality | None:
        return next((each for each in self.laterality if each.region == Laterality.WHOLE), None)


class Summary(Struct, kw_only=True):
    format_version: int
    run: str
    source: str  # "serve" or "analyze"
    started: str
    ended_by: str
    protocol: str | None
    series: str | None
    shape: Shape
    affine: list[list[float]]
    tr: float
    slice_times: tuple[float, ...] | None
    volumes: int
    fitted: int
    planned: int | None
    reference_index: int | None
    contrasts: dict[str, ContrastSummary]
    regions: dict[str, str]  # what stands for each in file names
    slice_axis: int
    events: list[Event]
    series_lost: list[int]  # volumes that the aligned series lacks, as the disk was full
    settings: dict[str, Any]
    versions: dict[str, str]
    study: str | None = None
    searched: bool = False  # whether only a search region could be confirmed
    t1_agreement: float | None = None
    kind: str = BOLD
    confounds: list[str] | None = None  # the modelled ones; in format 1, the settings tell
    laterality: dict[str, float | None] = {}  # of the whole brain, by contrast
    names: NamesSummary | None = None
    # The earlier runs that are in ``pooled``; for `analyze --after`, in ``contrasts`` instead.
    after: list[str] = []
    pooled: dict[str, ContrastSummary] = {}
    revision: int = 0  # how often the run was given another design while it went on
    alpha_left: dict[str, float] = {}  # for a repeat to spend; formats 1 and 2 do not say
    verdict: RunVerdict | None = None  # formats 1 to 3 have none, nor the next two
    response: ResponseCheck = field(default_factory=ResponseCheck)
    design: DesignNotes = DesignNotes()
    sides: Sides = "known"
    files: list[str] = []

    def write(self, folder: Path) -> None:
        self.files = sorted({path.name for path in folder.iterdir()} | {FILE})
        (folder / FILE).write_bytes(msgspec.json.format(msgspec.json.encode(self)) + b"\n")


class _Versioned(Struct):
    format_version: int


def read_summary(folder: Path) -> Summary:
    """The run.json of a run's folder, or InputError."""
    try:
        text = (folder / FILE).read_bytes()
        if (found := msgspec.json.decode(text, type=_Versioned).format_version) > FORMAT:
            raise InputError(f"{folder}: written in format {found} by a later release; upgrade")
        return msgspec.json.decode(text, type=Summary)
    except OSError:
        raise InputError(f"{folder}: not the folder of a finished run; it has no {FILE}") from None
    except msgspec.DecodeError as error:
        raise InputError(f"{folder / FILE}: damaged ({error})") from None


def versions() -> dict[str, str]:
    return {name: version(name) for name in ("boldstream", "numpy", "scipy", "numba", "nibabel")}
