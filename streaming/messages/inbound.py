"""Messages to the service."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Shape
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages import limits


class Volume(Struct, frozen=True, eq=False):
    """One EPI volume. It describes itself, so a new ``run`` name starts a run.

    ``data`` is indexed ``[x, y, z]``; after decoding it is a read-only view of the message.
    ``affine`` (4 x 4) maps voxel indices to RAS+ mm. ``tr`` is in seconds, as are ``slice_times``:
    one for each slice along ``slice_axis``, from the start of the volume. ``volumes`` is the
    planned length of the run, and ``series`` the scanner's description of it. ``study`` is an
    anonymous label of the visit, which pairs a run with a structural image. ``kind`` is what the
    sender knows the series to be, such as "bold", "diffusion" or "asl"; without it, the service
    goes by the description. ``follows`` names the run before, if the sender cannot tell whether
    this one is new or the rest of that one. ``replayed`` marks a recording, whose pace says
    nothing of its TR.
    """

    topic: ClassVar[str] = "volume"

    run: str
    index: int
    data: NDArray[Any]
    affine: F64
    tr: float
    slice_times: tuple[float, ...] | None = None
    slice_axis: int = 2
    phase_axis: int | None = None
    series: str | None = None
    volumes: int | None = None
    slope: float = 1.0
    intercept: float = 0.0
    study: str | None = None
    kind: str | None = None
    follows: str | None = None
    replayed: bool = False

    @property
    def shape(self) -> Shape:
        x, y, z = self.data.shape
        return x, y, z

    def as_float32(self, view: Callable[[NDArray[Any]], NDArray[Any]] | None = None) -> F32:
        """``data * slope + intercept`` as a new array, x fastest; ``view`` may turn it first."""
        data = view(self.data) if view else self.data
        # Values past float32 become infinite, which the receiver must expect of floats anyway.
        with np.errstate(over="ignore", invalid="ignore"):
            if self.slope == 1 and self.intercept == 0:
                return data.astype(np.float32, order="F")
            # One product of two exact factors rounds the same in single precision.
            single = data.itemsize <= 2 and not self.intercept
            single = single and float(np.float32(self.slope)) == self.slope
            scaled: NDArray[Any] = data.astype("f4" if single else "f8", order="F")
            scaled *= self.slope
            scaled += self.intercept
            return scaled.astype(np.float32, order="F", copy=False)


class Structural(Struct, frozen=True, eq=False):
    """An anatomical image, for the runs of the same ``study``. ``run`` names its series."""

    topic: ClassVar[str] = "structural"

    run: str
    data: NDArray[Any]
    affine: F64
    study: str | None = None

    @classmethod
    def of(cls, run: str, data: NDArray[Any], affine: F64, study: str | None) -> "Structural":
        """In 16 bits if it would not fit a message otherwise; its scale does not matter."""
        if data.nbytes > limits.MAX_FRAME_BYTES:
            values = np.nan_to_num(data.astype(np.float32), posinf=0).clip(0)
            data = np.rint(values * (65_000 / (values.max() or 1))).astype(np.uint16)
        return cls(run, data, affine, study)


class RunStart(Struct, frozen=True):
    """Announces a run. What is None is left to the service; ``events=[]`` means no task.

    ``contrasts`` maps names to expressions; ``protocol`` names one that the service has, and
    ``setup`` carries a whole one, as `boldstream replay --protocol` sends it.
    """

    topic: ClassVar[str] = "run.start"

    run: str
    events: list[Event] | None = None
    volumes: int | None = None
    tr: float | None = None
    contrasts: dict[str, str] | None = None
    protocol: str | None = None
    setup: dict[str, Any] | None = None


class RunUpdate(Struct, frozen=True):
    """Adds future events to a run, or changes its planned number of volumes."""

    topic: ClassVar[str] = "run.update"

    run: str
    events: list[Event] = []
    volumes: int | None = None


class RunEnd(Struct, frozen=True):
    """Ends a run without waiting for silence."""

    topic: ClassVar[str] = "run.end"

    run: str


class Notice(Struct, frozen=True):
    """Trouble at the sending end, which becomes an alert. ``run`` names the sender."""

    topic: ClassVar[str] = "notice"

    run: str
    message: str


Inbound = Volume | Structural | Notice | RunStart | RunUpdate | RunEnd
