"""What makes a value acceptable, whether it came from a socket or from a file.

Each check raises InputError with a one-line reason; the caller adds where the value came from.
"""

import math
import reprlib
import unicodedata
from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages import limits

# Not str.isprintable, which also refuses the spaces and joiners that some scripts need.
_UNPRINTABLE = frozenset({"Cc", "Cs", "Zl", "Zp"})


def check_name(name: str, what: str) -> None:
    if not name.strip() or len(name) > limits.MAX_NAME_CHARS:
        raise InputError(f"{what} must have 1 to {limits.MAX_NAME_CHARS} characters, not all blank")
    if not name.isprintable() and any(unicodedata.category(c) in _UNPRINTABLE for c in name):
        raise InputError(f"{what} {reprlib.repr(name)} has a character that cannot be printed")


def check_range(value: int | None, what: str, low: int, high: int) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{what} is {reprlib.repr(value)}; it must be from {low} to {high}")


def check_shape(shape: Sequence[int], most: int = limits.MAX_VOXELS) -> None:
    if len(shape) != 3:
        raise InputError(f"a volume has 3 dimensions, not {len(shape)}")
    for side in shape:
        check_range(side, "a side of the shape", 1, limits.MAX_SIDE)
    if math.prod(shape) > most:
        raise InputError(f"shape {list(shape)} is past the limit of {most:,} voxels")


def check_tr(tr: float) -> None:
    if limits.MIN_TR <= tr <= limits.MAX_TR:
        return
    reason = f"a TR of {tr:g} s is not plausible ({limits.MIN_TR:g} to {limits.MAX_TR:g} s)"
    if limits.MIN_TR <= tr / 1000 <= limits.MAX_TR:
        reason += f"; if that is milliseconds, give {tr / 1000:g}"
    raise InputError(reason)


def check_affine(affine: F64) -> None:
    if not np.isfinite(affine).all():
        raise InputError("the affine has values that are not finite")
    if np.abs(affine[3] - (0, 0, 0, 1)).max() > 1e-6:
        raise InputError("the affine's last row must be [0, 0, 0, 1]; is it transposed?")
    sizes = [math.hypot(*column) for column in affine[:3, :3].T]
    if min(sizes) == 0 or abs(np.linalg.det(affine[:3, :3] / sizes)) < 1e-3:
        raise InputError("the affine is singular: its first three columns must span a volume")
    if min(sizes) < limits.MIN_VOXEL_MM or max(sizes) > limits.MAX_VOXEL_MM:
        voxel = " x ".join(f"{size:.3g}" for size in sizes)
        raise InputError(f"the affine gives voxels of {voxel} mm; its unit must be the millimetre")


def check_slice_times(times: Sequence[float], slices: int, tr: float) -> None:
    if len(times) != slices:
        raise InputError(f"there are {len(times)} slice times for {slices} slices")
    if all(0 <= time <= tr for time in times):
        return
    reason = f"slice times from {min(times):g} to {max(times):g} s do not fit a TR of {tr:g} s"
    if max(times) > 10 * tr and all(0 <= time / 1000 <= tr for time in times):
        reason += "; they look like milliseconds, so divide them by 1000"
    raise InputError(reason)


def check_event(event: Event) -> None:
    for field in ("onset", "duration", "amplitude"):
        if not math.isfinite(getattr(event, field)):
            raise InputError(f"the {field} is not finite")
    if event.duration < 0:
        raise InputError(f"the duration is negative ({event.duration:g})")
    if max(abs(event.onset), event.duration) > limits.MAX_SECONDS:
        raise InputError(
            f"onset {event.onset:g} with duration {event.duration:g} is outside any run; "
            "give seconds from the start of the first volume, not milliseconds or clock time"
        )
    check_name(event.trial_type, "the condition")


def check_events(events: Sequence[Event]) -> None:
    check_range(len(events), "the number of events", 0, limits.MAX_EVENTS)
    for position, event in enumerate(events):
        try:
            check_event(event)
        except InputError as error:
            raise InputError(f"events[{position}]: {error}") from None
    conditions = {event.trial_type for event in events}
    check_range(len(conditions), "the number of conditions", 0, limits.MAX_CONDITIONS)
