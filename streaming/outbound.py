"""Messages from the service. A number that is not finite travels as null and arrives as None."""

from typing import Any, ClassVar, Literal

import numpy as np
from msgspec import Struct

from boldstream.algorithms.arrays import F32, F64, Bools, Bytes, Shape

MapState = Literal["waiting", "calibrating", "ready"]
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


class Map(Struct, frozen=True, eq=False):
    """One contrast after one volume. ``z`` and ``tiers`` are ``[x, y, z]`` on the input's grid.

    ``state`` is "waiting" while the contrast cannot be estimated, and "calibrating" while its
    thresholds are being found. ``threshold`` is the confirmed tier's.
    """

    topic: ClassVar[str] = "map"

    run: str
    index: int
    contrast: str
    z: F32
    tiers: Bytes
    affine: F64
    state: MapState = "ready"
    threshold: float | None = None
    provisional_threshold: float | None = None
    dof: float | None = None
    regions: list[Region] = []

    @staticmethod
    def pack_tiers(*, provisional: Bools, confirmed: Bools) -> Bytes:
        """The ``tiers`` array for two masks: bit 0 is provisional, bit 1 confirmed."""
        tiers = confirmed.astype(np.uint8, order="F")
        tiers *= _CONFIRMED
        tiers |= provisional
        return tiers

    @property
    def shape(self) -> Shape:
        x, y, z = self.z.shape
        return x, y, z

    @property
    def confirmed_mask(self) -> Bools:
        return (self.tiers & _CONFIRMED).astype(np.bool_)

    @property
    def provisional_mask(self) -> Bools:
        return (self.tiers & _PROVISIONAL).astype(np.bool_)

    @property
    def confirmed(self) -> int:
        """The number of confirmed voxels."""
        return int(np.count_nonzero(self.tiers & _CONFIRMED))

    @property
    def provisional(self) -> int:
        """The number of provisional voxels."""
        return int(np.count_nonzero(self.tiers & _PROVISIONAL))


class Quality(Struct, frozen=True):
    """Figures for one volume.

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


class Alert(Struct, frozen=True):
    """Something the operator should know (``message``) and what to do about it (``action``)."""

    topic: ClassVar[str] = "alert"

    run: str
    index: int | None
    id: str
    rule: str
    action: str
    message: str
    details: dict[str, Any] = {}
    acknowledged: bool = False


class RunState(Struct, frozen=True):
    """A step in a run's life, or, as "refused", a message that the service turned down.

    ``volumes`` is the planned length, and ``folder`` is where the results were saved. "saved"
    also brings each contrast's final ``regions``, with their corrected p-values.
    """

    topic: ClassVar[str] = "run"

    run: str | None
    index: int | None
    state: Literal["started", "ended", "saved", "refused", "failed"]
    reason: str | None = None
    volumes: int | None = None
    folder: str | None = None
    regions: dict[str, list[Region]] | None = None


Outbound = Map | Quality | Alert | RunState
