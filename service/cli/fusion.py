"""boldstream fuse and boldstream dipoles"""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.output import plain

log = logging.getLogger(__name__)

Contrast = Annotated[str | None, Option(metavar="NAME", help="By default, the run's first.")]
LandmarksT1 = Annotated[
    Path | None, Option("--t1", metavar="F", help="The image that the landmarks were picked in.")
]


def fuse(
    image: Annotated[Path, Argument(metavar="IMAGE", help="Such as SPECT or PET, as NIfTI.")],
    markers: Annotated[
        Path, Option(metavar="F", help="A table of name, x, y, z in IMAGE's RAS+ mm.")
    ],
    onto: Annotated[Path, Option(metavar="IMAGE", help="The T1, whose grid the result has.")],
    onto_markers: Annotated[Path, Option(metavar="F", help="The same markers in the T1.")],
    out: Annotated[Path, Option(metavar="F", help="A .nii or .nii.gz; a page goes beside it.")],
    run: Annotated[
        Path | None, Option("--run", metavar="RUN", help="A run's folder, to outline its map.")
    ] = None,
    contrast: Contrast = None,
) -> None:
    """Register another kind of image to a T1 by markers."""
    from boldstream.algorithms.core.resampling import Image
    from boldstream.service.results.folder.reader import read_snapshot
    from boldstream.service.results.fusion.head import chosen_map, run_to_t1
    from boldstream.service.results.fusion.images import Fusion, page_for
    from boldstream.service.results.report.overlay import overlays
    from boldstream.service.results.report.page import fill
    from boldstream.service.storage.nifti import check_image_name, write_image

    check_image_name(out)
    if contrast and not run:
        raise InputError("--contrast needs --run")
    stored = list(run.glob("*")) if run else []
    keep_inputs([out, page_for(out)], [image, markers, onto, onto_markers, *stored])
    fusion, confirmed, outlined = Fusion.of(image, markers, onto, onto_markers), None, ""
    if run:
        found = chosen_map(snapshot := read_snapshot(run), contrast)
        affine = run_to_t1(snapshot, fusion.t1, onto) @ snapshot.affine
        confirmed = Image(found.confirmed_mask, affine)
        outlined = (
            f"Blue outlines the {found.confirmed:,} voxels confirmed for “{found.contrast}” "
            f"in run {snapshot.id}."
        )
    pictures = overlays(fusion.t1, fusion.image, confirmed)
    names = {"image": plain(image.name), "onto": plain(onto.name)}
    page = fill("fusion.html", fusion=fusion, pictures=pictures, outlined=outlined, **names)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_image(out, fusion.image.data, fusion.image.affine)
    page_for(out).write_text(page, encoding="utf-8", errors="replace")
    fit = fusion.fit
    print_fit(dict(zip(fit.source.names, fit.residuals.tolist(), strict=True)), fusion.warnings)
    print(f"Root mean square {fit.rms:.2f} mm; the head is turned by {fit.degrees:.0f} degrees.")
    print(*fusion.notes, plain(f"Wrote {out} and {page_for(out)}"), sep="\n")


def dipoles(
    run: Annotated[Path, Argument(metavar="RUN", help="A finished run's folder.")],
    evoked: Annotated[Path, Argument(metavar="EVOKED", help="Averaged MEG, as a FIF file.")],
    landmarks: Annotated[
        Path, Option(metavar="F", help="A table of nasion, lpa and rpa in RAS+ mm.")
    ],
    t1: LandmarksT1 = None,
    out: Annotated[Path, Option(metavar="D", help="For tables and a page.")] = Path("dipoles"),
    contrast: Contrast = None,
    condition: Annotated[
        str | None, Option(metavar="NAME", help="Which response, if EVOKED holds several.")
    ] = None,
    region: Annotated[
        list[int] | None,
        Option(metavar="N", min=1, help="Only the Nth largest region; repeatable."),
    ] = None,
) -> None:
    """Fit MEG with dipoles held at a run's confirmed regions."""
    from boldstream.service.results.folder.reader import read_snapshot
    from boldstream.service.results.fusion.dipoles import FILES, Dipoles, confirmed_regions
    from boldstream.service.results.fusion.head import HeadCoordinates, chosen_map
    from boldstream.service.results.fusion.meg import MegRecording

    keep_inputs([out / name for name in FILES], [evoked, landmarks, t1])
    recording = MegRecording(evoked, condition)
    found = chosen_map(snapshot := read_snapshot(run), contrast)
    regions = confirmed_regions(found, region or [])
    fitted = Dipoles(regions, HeadCoordinates.of(snapshot, landmarks, t1), recording)
    title = plain(
        f"Contrast {found.contrast!r} of run {snapshot.id}, and {recording.condition!r} "
        f"of {evoked.name}."
    )
    out.mkdir(parents=True, exist_ok=True)
    fitted.write(out, [title, fitted.goodness])
    print(title)
    print_fit(fitted.head.residuals, fitted.warnings)
    for row in fitted.rows:
        label = f" ({row['label']})" if row["label"] else ""
        print(plain(f"{row['name']}{label}: {row['peak_nAm']:.1f} nAm at {row['peak_s']:.3f} s"))
    print(fitted.goodness, f"Results are in {plain(str(out))}", sep="\n")


def keep_inputs(outputs: Iterable[Path], inputs: list[Path | None]) -> None:
    """Raise InputError if an output is one of the inputs, by whatever path."""
    for output in map(Path.resolve, outputs):
        for given in inputs:
            if given and given.exists() and output.exists() and output.samefile(given):
                raise InputError(f"--out would overwrite the input {given}; give another name")


def print_fit(residuals: Mapping[str, float], warnings: Iterable[str]) -> None:
    for name, mm in residuals.items():
        print(f"marker {plain(name)}: residual {mm:.2f} mm")
    for warning in warnings:
        log.warning("%s", plain(warning))
