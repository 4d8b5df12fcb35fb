"""An export folder as one 4D file."""

import json
import logging
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace
from nibabel.filename_parser import splitext_addext

from boldstream.algorithms.errors import InputError
from boldstream.service.storage.nifti import check_image_name, sidecar, write_image, write_series
from boldstream.streaming import Structural, Volume
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.watching.watcher import read_folder
from boldstream.streaming.messages.series_kinds import BOLD, kind_of

log = logging.getLogger(__name__)


def convert(
    folder: Path, out: Path, options: Options, advance: Callable[[int, int], None]
) -> list[Volume] | Structural:
    """Write the folder's one run with its sidecar, or else its one structural image."""
    check_image_name(out)
    faults: list[str] = []
    left_out: list[str] = []
    runs: dict[str, list[Volume]] = {}
    structurals = []
    for found in read_folder(folder, options, faults.append, left_out.append, advance):
        if isinstance(found, Volume):
            runs.setdefault(found.run, []).append(found)
        else:
            structurals.append(found)
    if not runs and len(structurals) != 1:
        cause = next(iter(faults + left_out), "Is it the scanner's export folder?")
        raise InputError(f"{folder}: holds no EPI volume. {cause}")
    if len(runs) > 1:
        names = ", ".join(f"{name} ({len(run)} volumes)" for name, run in sorted(runs.items())[:8])
        raise InputError(f"{folder}: holds {len(runs)} runs: {names}; choose one with --series")
    for note in dict.fromkeys(faults + left_out):
        log.warning("%s", note)
    out.parent.mkdir(parents=True, exist_ok=True)
    if not runs:
        write_image(out, structurals[0].data, structurals[0].affine)
        return structurals[0]
    volumes = sorted(*runs.values(), key=lambda volume: volume.index)
    _write(out, volumes)
    if (kind := kind_of(volumes[0])) != BOLD:
        log.warning("This series is %s, not BOLD, so the service would make no map of it.", kind)
    return volumes


def _write(out: Path, volumes: list[Volume]) -> None:
    first, last = volumes[0], volumes[-1]
    if any(v.shape != first.shape or (v.affine != first.affine).any() for v in volumes):
        raise InputError("the run changes its grid part of the way, so it makes no single file")
    alike = len({(v.data.dtype, v.slope, v.intercept) for v in volumes}) == 1
    in_order = (replace(volume, index=place) for place, volume in enumerate(volumes))
    write_series(out, in_order, first, len(volumes), first.tr, alike)
    timed = next((volume for volume in reversed(volumes) if volume.slice_times), first)
    fields = sidecar(timed, first.tr)
    if first.sides != "known":  # the new header looks sound
        fields["LeftAndRight"] = first.sides
    if missing := sorted(set(range(last.index)) - {volume.index for volume in volumes}):
        fields["MissingVolumes"] = missing
        log.warning("%d volume(s) are not in the folder; the sidecar lists them", len(missing))
    name = splitext_addext(out.name)[0] + ".json"
    out.with_name(name).write_text(json.dumps(fields, indent=2) + "\n")
