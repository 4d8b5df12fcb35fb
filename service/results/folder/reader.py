"""Reading a run back from its folder."""

from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import Bools
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.preprocessing.preprocessor import gain_for
from boldstream.service.pipeline.anatomy.results import Anatomy
from boldstream.service.pipeline.confounds import MOTION
from boldstream.service.pipeline.snapshot import Brain, Published, Snapshot
from boldstream.service.protocols.schema import Protocol
from boldstream.service.results.folder.atlas_files import read_parcellation
from boldstream.service.results.folder.confounds import read_confounds
from boldstream.service.storage import aligned_series, layout
from boldstream.service.storage.summary import ContrastSummary, Summary, read_summary
from boldstream.streaming import Alert, Map
from boldstream.streaming.files.images import read_image
from boldstream.streaming.files.text import unreadable

Line = TypeVar("Line")


def read_alerts(folder: Path) -> list[Alert]:
    return _lines(folder / layout.ALERTS, Alert)


def read_snapshot(folder: Path, summary: Summary | None = None) -> Snapshot:
    """A finished run, or InputError. ``summary`` stands in for a run.json not yet written."""
    summary = summary or read_summary(folder)
    rows = _lines(folder / layout.TIMELINE, Published)

    def image(name: str) -> NDArray[Any]:
        return np.asfortranarray(read_image(folder / name)[0])

    brain, mask = None, np.zeros(summary.shape, bool)
    if summary.reference_index is not None:
        mask, reference = image(layout.BRAIN) > 0, image(layout.REFERENCE)
        inside = _take(reference, mask)
        stored = aligned_series.AlignedSeries(
            inside * np.float32(gain_for(inside)), summary.series_lost
        )
        with suppress(FileNotFoundError):  # it is large, and may have been deleted for that
            stored.open(folder / aligned_series.FILE)
        brain = Brain(summary.reference_index, reference, mask, stored)

    def read_map(name: str, found: ContrastSummary) -> Map:
        tiers = {
            tier: _take(image(layout.mask_file(found.file, tier)), mask) > 0
            for tier in ("confirmed", "provisional")
        }
        ruled_out = b""
        if found.ruled_out:
            marks = _take(image(layout.mask_file(found.file, "ruledout")), mask) > 0
            ruled_out = np.packbits(marks).tobytes()
        return Map(
            summary.run,
            rows[-1].quality.index if rows else 0,
            name,
            summary.shape,
            np.array(summary.affine),
            np.packbits(mask.ravel("F")),
            _take(image(layout.z_file(found.file)), mask),
            Map.pack_tiers(**tiers),
            found.state,
            found.threshold,
            found.provisional_threshold,
            found.dof,
            found.regions,
            ruled_out,
            found.typical_percent,
        )

    protocol, confounds = msgspec.convert(summary.settings, Protocol), summary.confounds
    if confounds is None:
        confounds = list(MOTION) if protocol.design.motion_regressors else []
    return Snapshot(
        id=folder.resolve().name,
        run=summary.run,
        started=summary.started,
        ended_by=summary.ended_by,
        protocol_name=summary.protocol,
        protocol=protocol,
        series_name=summary.series,
        shape=summary.shape,
        affine=np.array(summary.affine),
        tr=summary.tr,
        slice_axis=summary.slice_axis,
        planned=summary.planned,
        events=summary.events,
        rows=rows,
        alerts=read_alerts(folder),
        maps={name: read_map(name, found) for name, found in summary.contrasts.items()},
        pooled={name: read_map(name, found) for name, found in summary.pooled.items()},
        after=summary.after,
        revision=summary.revision,
        alpha_left=summary.alpha_left,
        response=summary.response,
        design=summary.design,
        sides=summary.sides,
        brain=brain,
        tsnr=lambda: image(layout.TSNR) if brain else None,
        regions={
            name: np.flatnonzero(_take(image(layout.region_file(file)), mask))
            for name, file in summary.regions.items()
        },
        saved=True,
        study=summary.study,
        slice_times=summary.slice_times,
        kind=summary.kind,
        parcellation=read_parcellation(folder, summary),
        confounds=read_confounds(folder / layout.CONFOUNDS, confounds),
        anatomy=Anatomy(Image(*read_image(t1))) if (t1 := folder / layout.T1).exists() else None,
    )


def _take(image: NDArray[Any], mask: Bools) -> NDArray[Any]:
    if image.shape != mask.shape:
        raise InputError("the images in the run's folder are on different grids")
    return np.asarray(image.T[mask.T])


def _lines(path: Path, kind: type[Line]) -> list[Line]:
    try:
        return msgspec.json.Decoder(kind).decode_lines(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from None
    except msgspec.DecodeError as error:
        raise InputError(f"{path}: damaged ({error})") from None
