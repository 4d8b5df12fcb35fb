"""boldstream compare"""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.fusion import LandmarksT1, keep_inputs, print_fit
from boldstream.service.cli.output import plain

log = logging.getLogger(__name__)

_MOST_RUNS = 64


def compare(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Folders of one subject's runs.")],
    out: Annotated[Path, Option(metavar="D", help="For maps and tables.")] = Path("comparison"),
    contrast: Annotated[
        str | None, Option(metavar="NAME", help="By default, all that the runs share.")
    ] = None,
    detector: Annotated[
        str | None, Option(metavar="NAME", help="Compare its maps, not the confirmed ones.")
    ] = None,
    points: Annotated[
        Path | None,
        Option(
            metavar="F",
            help="A table of x, y, z in the first run's RAS+ mm; with --landmarks, in the head's.",
        ),
    ] = None,
    landmarks: Annotated[
        Path | None,
        Option(metavar="F", help="Nasion, lpa and rpa in RAS+ mm, for head coordinates."),
    ] = None,
    t1: LandmarksT1 = None,
    frame: Annotated[
        str | None, Option(metavar="NAME", help="Which head coordinates: neuromag or ctf.")
    ] = None,
) -> None:
    """Align repeated runs, and measure how well their maps agree."""
    import numpy as np

    from boldstream.algorithms.detectors import DETECTORS
    from boldstream.algorithms.fusion.markers import LANDMARKS, marker_key
    from boldstream.service.inputs.settings import require
    from boldstream.service.results.compare.comparison import Comparison
    from boldstream.service.results.compare.points import read_points
    from boldstream.service.results.fusion.head import head_and_points
    from boldstream.service.storage.summary import FILE

    if not (1 if points or landmarks else 2) <= len(runs) <= _MOST_RUNS:
        raise InputError(f"give 2 to {_MOST_RUNS} runs, or one run and --points")
    if (t1 or frame) and not landmarks:
        raise InputError("--t1 and --frame need --landmarks")
    folder = out.resolve()
    tables = [*folder.glob("contrast-*_points.tsv"), *folder.glob("contrast-*_centroids.tsv")]
    keep_inputs(tables, [points, landmarks])
    if (folder / FILE).exists():
        raise InputError(f"--out {out}: holds a run; give another folder")
    if detector := detector and detector.lower():
        require(detector, DETECTORS, "detector")
    places = read_points(points) if points and not landmarks else None
    if places and set(LANDMARKS) <= set(map(marker_key, places[0])):
        log.warning(
            "%s has a nasion and ears, but is read as the first run's RAS+ mm; if it is in head "
            "coordinates, give --landmarks",
            plain(str(points)),
        )
    comparison, head = Comparison(runs), None
    if landmarks:
        frame = frame and frame.lower()
        head, places = head_and_points(comparison.first, landmarks, t1, frame, points)
        print_fit(head.residuals, head.warnings)
    if contrast:
        require(contrast, comparison.contrasts, "shared contrast")
    elif not comparison.contrasts:
        print("The runs have no contrast in common, so only connectivity is measured.")
    out.mkdir(parents=True, exist_ok=True)
    for name in [contrast] if contrast else comparison.contrasts:
        found = comparison.agreement(name, detector, places)
        comparison.write(out, name, found, detector)
        if head:
            comparison.write_centroids(out, name, found, head)
        totals = np.bincount(found.counts.ravel(), minlength=len(runs) + 1)
        print(f"{plain(name)}: combined peak z {found.z.max():.1f}")
        for count in range(len(runs), 0, -1):
            share = totals[count] / max(totals[1:].sum(), 1)
            print(
                f"  active in {count} of {len(runs)} runs: {totals[count]:,} voxels ({share:.0%})"
            )
        for pair in found.pairs:
            dice = "nothing active" if pair["dice"] is None else f"Dice {pair['dice']:.2f}"
            print("  " + plain(f"{pair['first']} and {pair['second']}: {dice}"))
        for point in found.points:
            mm = point["distance_mm"]
            near = "no region" if mm is None else f"{mm:.1f} mm from a region's centroid"
            print("  " + plain(f"point {point['name']}: {near}"))
    comparison.write_network(out)
    print(f"Results are in {plain(str(out))}")
