"""Philips PAR/REC: a whole series in one pair, or a real-time dump with a pair for each volume."""

import io
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec
from numpy.typing import NDArray

from boldstream.algorithms.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.formats.numbering import Numbering
from boldstream.streaming.adapters.pieces import (
    Incomplete,
    Piece,
    Series,
    anonymous,
    scrubbed,
    sliced,
)

warnings.filterwarnings("ignore", module=r"nibabel\.parrec")

_MAGNITUDE = (0, 16)  # the second in real-time dumps


def read(path: Path, par: bytes, rec: bytes, numbering: Numbering) -> list[Piece]:
    info, rows = _header(par)
    width, height = map(int, rows["recon resolution"][0])
    kind = np.dtype(f"<u{max(int(rows['image pixel size'][0]) // 8, 1)}")
    stored = int(rows["index in REC file"].max()) + 1
    if len(rec) < stored * width * height * kind.itemsize:
        raise Incomplete("its REC file is cut short")
    images = np.frombuffer(rec, kind, stored * width * height).reshape(stored, height, width)
    series = _describe(path, info, rows)
    rows = rows[np.isin(rows["image_type_mr"], _MAGNITUDE)]
    if not len(rows):
        return [Piece(replace(series, unwanted="no magnitude image"))]
    dynamics, first = np.unique(rows["dynamic scan number"]), 0
    if len(dynamics) == 1 and not series.structural:
        with suppress(InputError):  # a dump calls every volume dynamic 1
            key, first, _ = numbering.place(path, path.stem, rec)
            series = replace(series, key=f"{key} {info['acq_nr']}", numbered=True)
    pieces = []
    for place, dynamic in enumerate(dynamics):
        for echo in np.unique(rows["echo number"]):
            own = rows[(rows["dynamic scan number"] == dynamic) & (rows["echo number"] == echo)]
            own = own[np.unique(own["slice number"], return_index=True)[1]]
            if len(own) < max(info["max_slices"], 1):
                continue  # the scan was stopped here
            slices = [
                replace(each, slope=1 / ss, intercept=ri / (rs * ss))
                for each, ri, rs, ss in zip(
                    sliced(images[own["index in REC file"]].T, _affine(info, own)),
                    own["rescale intercept"].tolist(),
                    np.where(own["rescale slope"], own["rescale slope"], 1).tolist(),
                    np.where(own["scale slope"], own["scale slope"], 1).tolist(),
                    strict=True,
                )
            ]
            echo_time, index = float(own["echo_time"][0]), first + place
            pieces.append(Piece(series, slices, index, len(own), None, int(echo), echo_time, True))
    if not pieces:
        raise Incomplete("its PAR file lists no whole volume")
    return pieces


def _header(par: bytes) -> tuple[dict[str, Any], NDArray[Any]]:
    try:
        info, rows = parrec.parse_PAR_header(io.StringIO(par.decode("latin-1"), newline=None))
        expected = info["max_slices"] * info["max_dynamics"] * info["max_echoes"]
    except Exception:
        raise Incomplete("its PAR file is cut short, or of an unknown version") from None
    ended = b"END OF DATA DESCRIPTION" in par or (par.endswith(b"\n") and len(rows) >= expected)
    if not (len(rows) and ended):
        raise Incomplete("its PAR file is cut short")
    return info, rows


def _describe(path: Path, info: dict[str, Any], rows: NDArray[Any]) -> Series:
    # A dump leaves the technique blank.
    epi = "EPI" in (info["tech"].upper() or "EPI") or info["epi_factor"] > 1 or info["dyn_scan"]
    tr = float(np.ravel(info["repetition_time"])[0])
    return Series(
        key=f"{path} {info['exam_date']}",
        number=int(info["acq_nr"]),
        description=scrubbed(info["protocol_name"], [info["patient_name"]]),
        study=anonymous(f"{path.parent} {info['exam_date']}") if info["exam_date"] else None,
        structural=not epi,
        unwanted=None if epi or "3D" in info["scan_mode"] else "neither EPI nor a 3D image",
        tr=(tr if tr < 15 else tr / 1000) or None,  # a dump gives seconds, and says ms
        volumes=int(info["max_dynamics"]),
        echoes=len(np.unique(rows["echo number"])),
    )


def _affine(info: dict[str, Any], rows: NDArray[Any]) -> F64:
    """nibabel's, from the general geometry, which a dump has only in its slices."""
    info = info | dict.fromkeys(("max_dynamics", "max_echoes", "max_mixes"), 1)
    info["max_slices"] = len(rows)
    if not (info["angulation"].any() or info["off_center"].any()):
        info["angulation"] = rows["image angulation"][0]
        info["off_center"] = rows["image offcentre"].mean(axis=0)
    try:
        return np.asarray(parrec.PARRECHeader(info, rows, permit_truncated=True).get_affine())
    except parrec.PARRECError:
        raise InputError("its slices differ in size or direction") from None
