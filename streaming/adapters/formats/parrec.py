"""Philips PAR/REC: a whole series in one pair, or a real-time dump with a pair for each volume."""

import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import (
    Incomplete,
    Piece,
    Series,
    anonymous,
    scrubbed,
    sliced,
)
from boldstream.streaming.messages import series_kinds as kinds

warnings.filterwarnings("ignore", module=r"nibabel\.parrec")

_MAGNITUDE = (0, 16)  # the second in real-time dumps
_DUMPED = (16, 17)
_B0_MAP = 18  # an image type
_CALCULATED = (4, 5)  # scanning sequences
_LONGEST_T1_ECHO = 40.0  # ms


def read(path: Path, par: bytes, rec: bytes) -> tuple[list[Piece], int | None]:
    """The volumes, and a dump's own count of them. A ``numbered`` one has yet to be placed."""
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
        return [Piece(replace(series, unwanted="no magnitude image"))], None
    echoes = np.unique(rows["echo number"])
    volumes = [
        (int(echo), index, own)
        for echo in echoes
        for index, own in enumerate(_volumes(rows[rows["echo number"] == echo], series.kind))
        if len(own) >= max(info["max_slices"], 1)  # else the scan was stopped here
    ]
    if not volumes:
        raise Incomplete("its PAR file lists no whole volume")
    if series.kind in (kinds.DIFFUSION, kinds.ASL):
        series = replace(series, volumes=max(len(volumes) // len(echoes), series.volumes or 1))
    alone = len(np.unique(rows["dynamic scan number"])) == 1 and len(volumes) <= len(echoes)
    series = replace(series, numbered=alone and not (series.structural or series.unwanted))
    pieces = []
    for echo, index, own in sorted(volumes, key=lambda volume: volume[1]):
        clocks = {"dynamic scan": float(own["dyn_scan_begin_time"].min())}
        slices = [
            replace(each, slope=1 / ss, intercept=ri / (rs * ss), clocks=clocks)
            for each, ri, rs, ss in zip(
                sliced(images[own["index in REC file"]].T, _affine(info, own)),
                own["rescale intercept"].tolist(),
                np.where(own["rescale slope"], own["rescale slope"], 1).tolist(),
                np.where(own["scale slope"], own["scale slope"], 1).tolist(),
                strict=True,
            )
        ]
        echo_time = float(own["echo_time"][0])
        pieces.append(Piece(series, slices, index, len(own), None, echo, echo_time, True))
    return pieces, int(info["acq_nr"]) if _is_dump(info, rows) else None


def _volumes(rows: NDArray[Any], kind: str | None) -> Iterator[NDArray[Any]]:
    """One echo's rows, by volume. In diffusion and ASL, each dynamic holds several."""
    for dynamic in np.unique(rows["dynamic scan number"]):
        rest = rows[rows["dynamic scan number"] == dynamic]
        while len(rest):
            first = np.unique(rest["slice number"], return_index=True)[1]
            yield rest[first]
            rest = np.delete(rest, first) if kind in (kinds.DIFFUSION, kinds.ASL) else rest[:0]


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
    kind, number, unwanted = _kind(info, rows, bool(epi)), int(info["acq_nr"]), None
    structural = not epi and kind in (None, kinds.STRUCTURAL)
    if not epi and kind not in (kinds.DIFFUSION, kinds.ASL):
        unwanted = _why_no_t1(info, rows, kind)
    if dump := _is_dump(info, rows):  # it counts its volumes where the series' number belongs
        folder = path.absolute().parent.name
        number = int(folder) if folder.isdecimal() and len(folder) <= 4 else 0
    return Series(
        key=f"{path} {info['exam_date']}",
        number=(number or None) if dump else number,
        description=scrubbed(info["protocol_name"], [info["patient_name"]]),
        study=anonymous(f"{path.parent} {info['exam_date']}") if info["exam_date"] else None,
        structural=structural,
        unwanted=unwanted,
        tr=(tr if tr < 15 else tr / 1000) or None,  # a dump gives seconds, and says ms
        volumes=int(info["max_dynamics"]),
        echoes=len(np.unique(rows["echo number"])),
        kind=kind,
    )


def _is_dump(info: dict[str, Any], rows: NDArray[Any]) -> bool:
    return not info["tech"] or bool(np.isin(rows["image_type_mr"], _DUMPED).all())


def _kind(info: dict[str, Any], rows: NDArray[Any], epi: bool) -> str | None:
    """What the header proves, else what the protocol's name says, if it is not BOLD."""
    if info["diffusion"] or (rows["diffusion_b_factor"] > 0).any():
        return kinds.DIFFUSION
    if (info.get("nr_label_types") or 0) > 1:  # a dump of BOLD says 1
        return kinds.ASL
    calculated = np.isin(rows["scanning sequence"], _CALCULATED) & (rows["image_type_mr"] == 3)
    if not epi and (calculated | (rows["image_type_mr"] == _B0_MAP)).any():
        return kinds.FIELD_MAP
    named = kinds.kind_from_description(info["protocol_name"])
    return None if named == kinds.BOLD else named


def _why_no_t1(info: dict[str, Any], rows: NDArray[Any], kind: str | None) -> str | None:
    if kind == kinds.FIELD_MAP:
        return "a field map"
    if "3D" not in info["scan_mode"]:
        return "neither EPI nor a 3D image"
    if rows["echo_time"].min() > _LONGEST_T1_ECHO or kind not in (None, kinds.STRUCTURAL):
        return "a structural image that is not T1-weighted"
    return kinds.other_contrast(info["protocol_name"])


def _affine(info: dict[str, Any], rows: NDArray[Any]) -> F64:
    """Use nibabel's affine. A dump lacks the general geometry, so its slices supply that."""
    info = info | dict.fromkeys(("max_dynamics", "max_echoes", "max_mixes"), 1)
    info["max_slices"] = len(rows)
    if not (info["angulation"].any() or info["off_center"].any()):
        info["angulation"] = rows["image angulation"][0]
        info["off_center"] = rows["image offcentre"].mean(axis=0)
    try:
        return np.asarray(parrec.PARRECHeader(info, rows, permit_truncated=True).get_affine())
    except parrec.PARRECError:
        raise InputError("its slices differ in size or direction") from None
