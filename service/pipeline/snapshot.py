"""A run at one moment, live or saved, as the console, the report and other readers see it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec import Struct
from nibabel.affines import apply_affine

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints, Shape
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.design import shifted
from boldstream.algorithms.response.watch import ResponseCheck
from boldstream.service.pipeline.anatomy.names import Parcellation, TemplateFit
from boldstream.service.pipeline.anatomy.results import Anatomy, Coregistration
from boldstream.service.pipeline.confounds import ConfoundTable
from boldstream.service.pipeline.feedback import FeedbackHistory
from boldstream.service.protocols.schema import Protocol
from boldstream.service.storage.aligned_series import AlignedSeries, AlignedSeriesWriter
from boldstream.service.storage.summary import DesignNotes
from boldstream.streaming import Alert, Event, Map, Quality
from boldstream.streaming.messages.series_kinds import BOLD
from boldstream.streaming.messages.sides import Sides


class Published(Struct, omit_defaults=True):
    """What went out for one volume. By contrast: both voxel counts, and the confirmed T.

    ``carpet`` has a byte for each group of voxels, from the lowest slices up: its change from the
    reference, in steps of 0.05% from 128.
    """

    quality: Quality
    tiers: dict[str, tuple[int, int, float | None]] = {}
    carpet: bytes = b""


@dataclass(frozen=True, eq=False)
class Brain:
    """What a run has once its reference is chosen. Images are on the input's grid."""

    reference_index: int
    reference: F32
    mask: Bools
    series: AlignedSeries

    @cached_property
    def lattice(self) -> Lattice:
        """The mask's voxels, in the order of the series, the maps and the regions."""
        return Lattice(self.mask)


@dataclass(frozen=True)
class Snapshot:
    """``ended_by`` is None while the run goes on. ``regions`` holds positions in the lattice.

    ``pooled`` has the maps of this run together with the earlier runs that ``after`` names. If
    it is empty although there are such runs, as after `analyze --after`, ``maps`` are the pooled
    ones. ``alpha_left`` is what a further repeat may spend, by contrast.
    """

    id: str
    run: str
    started: str
    ended_by: str | None
    protocol_name: str | None
    protocol: Protocol
    series_name: str | None
    shape: Shape
    affine: F64
    tr: float
    slice_axis: int
    planned: int | None
    events: Sequence[Event]
    rows: Sequence[Published]
    alerts: Sequence[Alert]
    maps: dict[str, Map]
    brain: Brain | None
    tsnr: Callable[[], F32 | None] = lambda: None  # an image, made on demand
    regions: dict[str, Ints] = field(default_factory=dict)
    saved: bool = False
    study: str | None = None
    anatomy: Anatomy | None = None
    parcellation: Parcellation | None = None
    slice_times: tuple[float, ...] | None = None
    kind: str = BOLD
    confounds: ConfoundTable = field(default_factory=ConfoundTable)
    pooled: dict[str, Map] = field(default_factory=dict)
    after: Sequence[str] = ()
    revision: int = 0  # how often the run was given another design
    alpha_left: dict[str, float] = field(default_factory=dict)
    response: ResponseCheck = field(default_factory=ResponseCheck)
    design: DesignNotes = field(default_factory=DesignNotes)
    sides: Sides = "known"

    @property
    def sides_known(self) -> bool:
        """Whether left can be told from right. If not, nothing may name a side."""
        return self.sides == "known"

    @property
    def index(self) -> int:
        return self.rows[-1].quality.index if self.rows else -1

    @property
    def cued_events(self) -> list[Event]:
        """The events as the subject is given them. ``events`` has them as they are modelled."""
        return shifted(self.events, -self.design.correction.shift_s)

    @property
    def centres(self) -> dict[str, F64]:
        """About where each region is, in mm."""
        if self.brain is None:
            return {}
        return {
            name: apply_affine(
                self.affine, self.brain.lattice.coordinates(v[:: len(v) // 99 + 1]).mean(axis=0)
            )
            for name, v in self.regions.items()
            if len(v)
        }

    @cached_property
    def fitted(self) -> tuple[Ints, F64]:
        """The fitted volumes that the aligned series holds, and their confounds."""
        indices, confounds = self.confounds.up_to(self.index)
        if self.brain is None:
            return indices[:0], confounds[:0]
        series = self.brain.series
        held = (indices < series.rows) & ~np.isin(indices, list(series.lost))
        return indices[held], confounds[held]


@dataclass(frozen=True)
class FinalContrast:
    """``map`` takes about a second, for its p-values. ``images`` has other statistics by name."""

    map: Callable[[], Map]
    images: dict[str, F32]


@dataclass(frozen=True)
class FinalState:
    """All that a run's folder is written from, in a form that later volumes cannot change.

    Images are on the input's grid. ``quality`` has the first volumes' figures as revised.
    Only the p-values would be spoiled, which is why a run that goes on discards its save.
    """

    run: Snapshot
    folder: Path
    quality: dict[int, Quality]
    contrasts: dict[str, FinalContrast]
    search: Bools | None
    series: AlignedSeriesWriter | None
    coregistration: Future[Coregistration] | None
    template_fit: TemplateFit | None = None
    pooled: dict[str, FinalContrast] = field(default_factory=dict)
    feedback: FeedbackHistory | None = None
