"""Messages from the service. A number that is not finite travels as null and arrives as None."""

import math
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Bools, Bytes, Shape

MapState = Literal["waiting", "calibrating", "ready"]
Stage = Literal["started", "resumed", "ended", "saved", "refused", "failed"]
_PROVISIONAL, _CONFIRMED = 1, 2


class Region(Struct, frozen=True):
    """One connected set of active voxels. Positions are RAS+ mm."""

    tier: Literal["confirmed", "provisional"]
    voxels: int
    volume_mm3: float
    peak_z: float
    peak_mm: tuple[float, float, float]
    centroid_mm: tuple[float, float, float]
    percent_change: float | None = None
    p_corrected: float | None = None
    template_mm: tuple[float, float, float] | None = None  # of the peak


class BrainMap(Struct, frozen=True, eq=False, dict=True):
    """One contrast after one volume. `z` and `tiers` are ``[x, y, z]`` on the input's grid.

    Only the brain travels: ``inside`` has a bit for each voxel of the grid, x fastest, and
    ``brain_z`` and ``brain_tiers`` a value for each bit that is set.
    ``state`` is "waiting" while the contrast cannot be estimated, and "calibrating" while its
    thresholds are being found. ``threshold`` is the confirmed tier's.
    """

    run: str
    index: int
    contrast: str
    shape: Shape
    affine: F64
    inside: Bytes
    brain_z: F32
    brain_tiers: Bytes
    state: MapState = "ready"
    threshold: float | None = None
    provisional_threshold: float | None = None
    dof: float | None = None
    regions: list[Region] = []

    @staticmethod
    def pack_tiers(*, provisional: Bools, confirmed: Bools) -> Bytes:
        """The tiers of some voxels: bit 0 is provisional, bit 1 confirmed."""
        tiers = confirmed.astype(np.uint8)
        tiers *= _CONFIRMED
        tiers |= provisional
        return tiers

    @cached_property
    def brain_mask(self) -> Bools:
        bits = np.unpackbits(self.inside, count=math.prod(self.shape))
        return bits.view(np.bool_).reshape(self.shape, order="F")

    @cached_property
    def z(self) -> F32:
        return self._image(self.brain_z)

    @cached_property
    def tiers(self) -> Bytes:
        return self._image(self.brain_tiers)

    @property
    def confirmed_mask(self) -> Bools:
        return (self.tiers & _CONFIRMED).astype(np.bool_)

    @property
    def provisional_mask(self) -> Bools:
        return (self.tiers & _PROVISIONAL).astype(np.bool_)

    @cached_property
    def confirmed(self) -> int:
        """The number of confirmed voxels."""
        return int(np.count_nonzero(self.brain_tiers & _CONFIRMED))

    @cached_property
    def provisional(self) -> int:
        """The number of provisional voxels."""
        return int(np.count_nonzero(self.brain_tiers & _PROVISIONAL))

    def _image(self, values: NDArray[Any]) -> NDArray[Any]:
        image = np.zeros(self.shape, values.dtype, order="F")
        image.T[self.brain_mask.T] = values
        return image


class Map(BrainMap, frozen=True, eq=False):
    """The confirmed and the provisional tier."""

    topic: ClassVar[str] = "map"


class Opinion(BrainMap, frozen=True, eq=False):
    """Another detector's map after volume ``index``, which may be some volumes ago.

    What it finds is marked provisional: it is never confirmed. ``note`` says what it controls.
    """

    topic: ClassVar[str] = "opinion"

    detector: str = ""
    note: str = ""


class RegionEffect(Struct, frozen=True):
    """A contrast in a region of interest. ``z`` is that of the region's mean signal."""

    z: float | None
    effect_percent: float | None
    confirmed: int
    confirmed_mm3: float


class RegionSignal(Struct, frozen=True):
    """A region of interest. ``percent_change`` is this volume's, from the latest rest."""

    voxels: int
    percent_change: float | None
    contrasts: dict[str, RegionEffect]


class Quality(Struct, frozen=True):
    """Figures for one volume; docs/reference/quality.md defines them.

    ``motion`` is three translations (mm) and three rotations (rad) from the reference volume.
    ``excluded`` says why the volume was not ``fitted``.
    """

    topic: ClassVar[str] = "quality"

    run: str
    index: int
    motion: tuple[float, ...] | None = None
    framewise_displacement: float | None = None
    dvars: float | None = None
    global_signal: float | None = None
    fitted: bool = False
    excluded: str | None = None
    latency_ms: float | None = None
    filtered_displacement: float | None = None
    drift_mm: float | None = None
    signal_drift: float | None = None
    tsnr: float | None = None
    spikes: list[int] = []
    dropouts: list[int] = []
    ghost_ratio: float | None = None
    task_motion: float | None = None
    task_motion_mm: float | None = None
    missing: int = 0
    late_s: float | None = None
    usable: bool = False
    usable_minutes: float = 0.0
    usable_share: float | None = None
    recent_usable_share: float | None = None
    minutes_to_goal: float | None = None
    regions: dict[str, RegionSignal] = {}
    outputs: dict[str, float | None] = {}


class Alert(Struct, frozen=True):
    """Something the operator should know (``message``) and what to do about it (``action``).

    ``resent`` marks an open alert that is given to a client on connecting. ``run`` is None for
    one that concerns the service or an adapter. A warning that repeats while it is open is sent
    again under its ``id``, with a higher ``count``.
    """

    topic: ClassVar[str] = "alert"

    run: str | None
    index: int | None
    id: str
    rule: str
    action: str
    message: str
    details: dict[str, Any] = {}
    acknowledged: bool = False
    resent: bool = False
    count: int = 1


class RunState(Struct, frozen=True):
    """A step in a run's life, or, as "refused", a message that the service turned down.

    ``volumes`` is the planned length, and ``folder`` is where the results were saved. "saved"
    also brings each contrast's final ``regions``, with their corrected p-values. ``id`` tells
    runs of one name apart.
    """

    topic: ClassVar[str] = "run"

    run: str | None
    index: int | None
    state: Stage
    reason: str | None = None
    volumes: int | None = None
    folder: str | None = None
    regions: dict[str, list[Region]] | None = None
    id: str | None = None


class Connectivity(Struct, frozen=True):
    """Measures among ``regions`` after volume ``index``. Entry ``[i][j]`` is from i to j."""

    topic: ClassVar[str] = "connectivity"

    run: str
    index: int
    regions: list[str]
    volumes: int
    correlation: list[list[float]]
    granger: list[list[float]] | None = None
    granger_p: list[list[float]] | None = None
    edge_probability: list[list[float]] | None = None


Outbound = Map | Opinion | Quality | Alert | RunState | Connectivity
