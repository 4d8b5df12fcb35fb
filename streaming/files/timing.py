"""When a recording's volumes and slices were taken: from its BIDS sidecar, else its header."""

import json
import math
from pathlib import Path
from typing import Any, Literal

import msgspec
import nibabel as nib
import numpy as np
from nibabel.filename_parser import splitext_addext
from nibabel.spatialimages import HeaderDataError

from boldstream.algorithms.errors import InputError
from boldstream.streaming.files.text import read_text, warn_once
from boldstream.streaming.messages.checks import check_slice_times, check_tr
from boldstream.streaming.messages.sides import Sides

_Direction = Literal["i", "j", "k", "i-", "j-", "k-"]
# NIfTI's codes for units of time, and how many of each make a second.
_PER_SECOND = {8: 1.0, 16: 1e3, 24: 1e6}
_JITTER = 0.05  # of the TR; onsets that were measured are never exactly even


class Sidecar(msgspec.Struct, rename="pascal"):
    repetition_time: float | None = None
    volume_timing: tuple[float, ...] | None = None
    delay_time: float | None = None
    acquisition_duration: Any = None
    frame_acquisition_duration: Any = None
    slice_timing: tuple[float, ...] | None = None
    slice_encoding_direction: _Direction | None = None
    phase_encoding_direction: str | None = None
    series_description: str | None = None
    echo_time: float | list[float] | None = None
    echo_time1: Any = None
    echo_time2: Any = None
    image_type: Any = None
    units: Any = None
    arterial_spin_labeling_type: Any = None
    post_labeling_delay: Any = None
    patient_name: Any = None
    patient_id: Any = msgspec.field(default=None, name="PatientID")
    patient_birth_date: Any = None
    # Our exports have this where the header that they were made from did not tell.
    left_and_right: Sides | None = None

    @property
    def personal(self) -> list[str]:
        return [str(v) for v in (self.patient_name, self.patient_id, self.patient_birth_date) if v]


def read_sidecar(image_path: Path) -> Sidecar:
    """The JSON file beside an image, on top of those that it inherits in a BIDS data set."""
    merged = Sidecar()
    for path in _sidecar_paths(image_path):
        text = read_text(path)
        try:
            # Not strict, since people who edit these by hand put numbers in quotes.
            sidecar = msgspec.convert(json.loads(text), Sidecar, strict=False)
        except (ValueError, msgspec.ValidationError, RecursionError) as error:
            raise InputError(f"{path}: not a valid sidecar: {error}") from None
        given = {k: v for k, v in msgspec.structs.asdict(sidecar).items() if v is not None}
        merged = msgspec.structs.replace(merged, **given)
    return merged


def check_even(sidecar: Sidecar) -> None:
    """Refuse unevenly spaced volumes. The model has one TR, so they would give a false map."""
    onsets = np.array(sidecar.volume_timing or ())
    if len(onsets) < 2:
        return
    steps = np.diff(onsets)
    deviation = np.abs(onsets - np.linspace(onsets[0], onsets[-1], len(onsets))).max()
    if not (steps.min() > 0 and deviation <= _JITTER * steps.mean()):
        raise InputError(
            f"the sidecar's VolumeTiming is uneven, with {steps.min():g} to {steps.max():g} s "
            "between volumes; only evenly spaced volumes can be analysed"
        )


def find_tr(path: Path, sidecar: Sidecar, header: Any) -> float:
    """Seconds from one volume to the next. BIDS counts any DelayTime within RepetitionTime."""
    units = _time_units(header)
    # Through its shortest text, so that a float32 1.97 is not 1.9700000286.
    step = float(str(header["pixdim"][4]))
    in_header = step / _PER_SECOND.get(units, 1.0)
    onsets = sidecar.volume_timing or ()
    if len(onsets) > 1:
        tr = round((onsets[-1] - onsets[0]) / (len(onsets) - 1), 6)
        source, stated = "the sidecar's VolumeTiming", sidecar.repetition_time
        if stated is not None and not math.isclose(tr, stated, rel_tol=0.01):
            warn_once(
                "%s: using VolumeTiming's TR of %g s; RepetitionTime is %g s", path, tr, stated
            )
    elif sidecar.repetition_time is not None:
        tr, source = sidecar.repetition_time, "the sidecar's RepetitionTime"
    # A step of 1 with no unit is what most programs write when they were not told the TR.
    elif not step > 0 or (units == 0 and step == 1) or units not in (0, *_PER_SECOND):
        raise InputError("neither a sidecar nor the header gives the TR; give it with --tr")
    else:
        tr, source = in_header, "the header"
    try:
        check_tr(tr)
    except InputError as error:
        raise InputError(f"in {source}, {error}; set it with --tr") from None
    if (delay := sidecar.delay_time or 0.0) >= tr:
        raise InputError(
            f"the sidecar's DelayTime of {delay:g} s does not fit within the TR of {tr:g} s, which "
            "must include it; give the time from one volume to the next with --tr"
        )
    if units in _PER_SECOND and step > 0 and not math.isclose(tr, in_header, rel_tol=0.01):
        warn_once("%s: using the sidecar's TR of %g s; the header has %g s", path, tr, in_header)
    elif units == 0 and source == "the header":
        warn_once("%s: the header's TR has no unit; taken as %g s", path, tr)
    return tr


def find_axes(sidecar: Sidecar, header: Any) -> tuple[int, int | None]:
    """The slice axis and, if known, the phase-encoding axis."""
    _, phase, slices = header.get_dim_info() if _is_nifti(header) else (None, None, None)
    if sidecar.slice_encoding_direction:
        slices = "ijk".index(sidecar.slice_encoding_direction[0])
    # Older converters wrote x, y and z.
    letter = (sidecar.phase_encoding_direction or "?")[0]
    if letter in "ijkxyz":
        phase = "ijkxyz".index(letter) % 3
    return 2 if slices is None else slices, phase


def find_slice_times(
    path: Path, sidecar: Sidecar, header: Any, axis: int, tr: float
) -> tuple[float, ...] | None:
    """Seconds for each slice along ``axis``. Times that cannot be right are logged and left out."""
    slices, busy = header.get_data_shape()[axis], _acquisition_time(sidecar, tr)
    try:
        if sidecar.slice_timing:
            backwards = (sidecar.slice_encoding_direction or "").endswith("-")
            times = sidecar.slice_timing[::-1] if backwards else sidecar.slice_timing
        elif _is_nifti(header) and header["slice_code"]:
            times = _coded_slice_times(header, axis, busy)
        elif busy < tr:
            # The order is unknown, so all are taken at the middle of the acquisition, not the TR.
            times = (round(busy / 2, 6),) * slices
        else:
            return None
        check_slice_times(times, slices, tr)
    except InputError as error:
        warn_once("%s: going on without slice times: %s", path, str(error))
        return None
    if sidecar.delay_time and max(times) - min(times) > busy:
        warn_once(
            "%s: the slice times leave no room for the DelayTime of %g s within the TR of %g s; "
            "if volumes are %g s apart, give that with --tr",
            *(path, sidecar.delay_time, tr, tr + sidecar.delay_time),
        )
    return times


def _acquisition_time(sidecar: Sidecar, tr: float) -> float:
    """The seconds of each TR in which slices are taken. A sparse sequence then falls silent."""
    busy = tr - (sidecar.delay_time or 0.0)
    if sidecar.volume_timing:
        busy = sidecar.frame_acquisition_duration or sidecar.acquisition_duration or busy
    return float(busy) if isinstance(busy, int | float) and 0 < busy < tr else tr


def _coded_slice_times(header: Any, axis: int, busy: float) -> tuple[float, ...]:
    # With a duration of 1, nibabel gives each slice's place in the order.
    ranked = header.copy()
    ranked.set_dim_info(slice=axis)
    ranked["slice_duration"] = 1
    try:
        ranks = ranked.get_slice_times()
    except (HeaderDataError, KeyError):
        raise InputError("the header's slice order is not valid") from None
    if None in ranks:
        raise InputError("the header's slice order leaves some slices out")
    duration = float(str(header["slice_duration"])) / _PER_SECOND.get(_time_units(header), 1.0)
    return tuple(float(rank) * (duration or busy / len(ranks)) for rank in ranks)


def _sidecar_paths(image_path: Path) -> list[Path]:
    """List the sidecars that may apply to an image, least specific first."""
    stem = splitext_addext(image_path.name)[0]
    parts = stem.split("_")
    inherited: list[Path] = []
    # func, session, subject and the data set's root.
    for folder in image_path.absolute().parents[:4]:
        fitting = [
            path
            for path in folder.glob("*bold.json")
            if set(path.stem.split("_")) <= set(parts) and path.is_file()
        ]
        inherited[:0] = sorted(fitting, key=lambda path: len(path.name))
        if (folder / "dataset_description.json").exists():
            break
    else:
        inherited = []
    own = image_path.with_name(stem + ".json")
    return [*inherited, own] if own.exists() else inherited


def _is_nifti(header: Any) -> bool:
    return isinstance(header, nib.Nifti1Header)


def _time_units(header: Any) -> int:
    return int(header["xyzt_units"]) & 0x38 if _is_nifti(header) else 0
