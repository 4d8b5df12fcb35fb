"""The tab-separated tables in a run's folder."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from boldstream.service.runs.run import Run
from boldstream.streaming import Quality, Region

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
MISSING = "n/a"
Cell = float | int | str | None


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> None:
    """A BIDS table. A column that a row lacks is n/a."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_text(row.get(column)) for column in columns] for row in rows)


def write_confounds(path: Path, run: Run) -> None:
    """A row for each volume up to the last, so that rows match the scan even across a gap."""
    pipeline = run.pipeline
    figures = ("framewise_displacement", "dvars", "global_signal")
    rows = []
    for index in range(pipeline.index + 1):
        quality = pipeline.quality.get(index) or Quality(run.name, index, excluded="missing")
        row: dict[str, Cell] = dict(zip(MOTION, quality.motion or (), strict=False))
        row |= {name: getattr(quality, name) for name in figures}
        row["non_steady_state"] = int(quality.excluded == "settling")
        row["censored"] = int(not quality.fitted)
        rows.append(row)
    write_table(path, [*MOTION, *figures, "non_steady_state", "censored"], rows)


def write_live(path: Path, run: Run) -> None:
    names = [c.name for c in run.pipeline.contrasts] if run.pipeline.has_maps else []
    kinds = ("confirmed", "provisional", "threshold")
    columns = [f"{kind}_{name}" for name in names for kind in kinds]
    rows = []
    for index, published in run.published.items():
        cells = [cell for name in names for cell in published.tiers.get(name, (0, 0, None))]
        row: dict[str, Cell] = dict(zip(columns, cells, strict=True))
        rows.append(row | {"index": index, "latency_ms": published.latency_ms})
    write_table(path, ["index", *columns, "latency_ms"], rows)


def write_regions(path: Path, regions: Sequence[Region]) -> None:
    plain = ("tier", "voxels", "volume_mm3", "peak_z", "percent_change", "p_corrected")
    places = [f"{point}_mm_{axis}" for point in ("peak", "centroid") for axis in "xyz"]
    rows = [
        {name: getattr(region, name) for name in plain}
        | dict(zip(places, (*region.peak_mm, *region.centroid_mm), strict=True))
        for region in regions
    ]
    write_table(path, [*plain, *places], rows)


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.9g}" if math.isfinite(cell) else MISSING
    return MISSING if cell is None else str(cell)
