"""Messages to the service."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Shape
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages import limits
from boldstream.streaming.messages.sides import Sides


class Volume(Struct, frozen=True, eq=False):
    """One EPI volume. A volume with a new ``run`` name starts a run.

    Parameters
    ----------
    run : str
        The run's name.
    index : int
        The volume's number, counted from 0.
    data : ndarray, shape (x, y, z)
        The stored voxel values. After decoding, it is a read-only view of the message.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    tr : float
        The repetition time, in seconds.
    slice_times : tuple of float, optional
        For each slice along ``slice_axis``, the seconds from the start of the volume.
    slice_axis, phase_axis : int, optional
        The axes (0, 1 or 2) of the slices and of phase encoding.
    series : str, optional
        The scanner's series description.
    volumes : int, optional
        The planned length of the run.
    slope, intercept : float
        A voxel's value is ``data * slope + intercept``.
    study : str, optional
        An anonymous label of the visit, which pairs a run with a structural image.
    kind : str, optional
        Such as "bold", "diffusion" or "asl". By default it is judged from ``series``.
    follows : str, optional
        The run before, if the sender cannot tell whether this one is new or the rest of that one.
    replayed : bool
        True for a recording, whose pace is not checked against the TR.
    sides : {"known", "unknown", "disputed"}
        Whether ``affine`` tells left from right. If not, the run's results name no side.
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
    sides: Sides = "known"

    @property
    def shape(self) -> Shape:
        """The number of voxels along x, y and z."""
        x, y, z = self.data.shape
        return x, y, z

    def as_float32(self, view: Callable[[NDArray[Any]], NDArray[Any]] | None = None) -> F32:
        """Apply the slope and the intercept.

        Parameters
        ----------
        view : callable, optional
            Applied to ``data`` first, for example to reorient it without a copy.

        Returns
        -------
        ndarray of float32, shape (x, y, z)
            A new array, with x changing fastest.
        """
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
    """An anatomical image, for the runs of the same study.

    Parameters
    ----------
    run : str
        The name of its series.
    data : ndarray, shape (x, y, z)
        The voxel values, on any scale.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    study : str, optional
        The label that the visit's volumes carry.
    """

    topic: ClassVar[str] = "structural"

    run: str
    data: NDArray[Any]
    affine: F64
    study: str | None = None

    @classmethod
    def of(cls, run: str, data: NDArray[Any], affine: F64, study: str | None) -> "Structural":
        """Make the message, rescaling the image to 16 bits if it would be too large otherwise.

        Parameters
        ----------
        run, data, affine, study
            As for `Structural`.
        """
        if data.nbytes > limits.MAX_FRAME_BYTES:
            values = np.nan_to_num(data.astype(np.float32), posinf=0).clip(0)
            data = np.rint(values * (65_000 / (values.max() or 1))).astype(np.uint16)
        return cls(run, data, affine, study)


class RunStart(Struct, frozen=True):
    """Announces a run. A field that is None is left to the service.

    Parameters
    ----------
    run : str
        The run's name.
    events : list of Event, optional
        The task. An empty list means that there is none.
    volumes : int, optional
        The planned length of the run.
    tr : float, optional
        The repetition time, in seconds.
    contrasts : dict, optional
        Names and expressions, such as ``{"faces": "face - house"}``.
    protocol : str, optional
        The name of a protocol that the service has.
    setup : dict, optional
        A whole protocol, as `boldstream replay --protocol` sends it.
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
    """Adds future events to a run, or changes its planned number of volumes.

    Parameters
    ----------
    run : str
        The run's name.
    events : list of Event
        The events to add.
    volumes : int, optional
        The new planned length.
    """

    topic: ClassVar[str] = "run.update"

    run: str
    events: list[Event] = []
    volumes: int | None = None


class RunEnd(Struct, frozen=True):
    """Ends a run at once, without waiting for its volumes to stop.

    Parameters
    ----------
    run : str
        The run's name.
    """

    topic: ClassVar[str] = "run.end"

    run: str


class Notice(Struct, frozen=True):
    """A problem at the sending end, which becomes an alert.

    Parameters
    ----------
    run : str
        The sender's name.
    message : str
        The text to show to the operator.
    """

    topic: ClassVar[str] = "notice"

    run: str
    message: str


Inbound = Volume | Structural | Notice | RunStart | RunUpdate | RunEnd
