"""The tab-separated tables in a run's folder."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from boldstream.service.inputs.table import as_text
from boldstream.service.pipeline.snapshot import Published
from boldstream.service.storage.summary import Laterality
from boldstream.streaming import Event, Region

MISSING = "n/a"
Cell = float | int | str | None


class Exact(float):
    """A number that is written with all its digits."""


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> None:
    """A BIDS table. A column that a row lacks is n/a."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(as_text, columns))
        writer.writerows([_text(row.get(column)) for column in columns] for row in rows)


def write_events(path: Path, events: Iterable[Event]) -> None:
    ordered = sorted(events, key=lambda event: event.onset)
    columns = ["onset", "duration", "trial_type"]
    if any(event.amplitude != 1 for event in ordered):
        columns.append("modulation")
    rows = (asdict(event) | {"modulation": event.amplitude} for event in ordered)
    write_table(path, columns, rows)


def write_live(path: Path, published: Sequence[Published]) -> None:
    names = dict.fromkeys(name for row in published for name in row.tiers)
    outputs = dict.fromkeys(name for row in published for name in row.quality.outputs)
    kinds = ("confirmed", "provisional", "threshold")
    columns = [f"{kind}_{name}" for name in names for kind in kinds]
    rows = []
    for one in published:
        cells = [cell for name in names for cell in one.tiers.get(name, (0, 0, None))]
        row: dict[str, Cell] = dict(zip(columns, cells, strict=True))
        row |= one.quality.outputs
        rows.append(row | {"index": one.quality.index, "latency_ms": one.quality.latency_ms})
    write_table(path, ["index", *columns, "latency_ms", *outputs], rows)


def write_regions(path: Path, regions: Sequence[Region]) -> None:
    plain = ("tier", "voxels", "volume_mm3", "peak_z", "percent_change", "p_corrected")
    places = [f"{point}_mm_{axis}" for point in ("peak", "centroid") for axis in "xyz"]
    template = [f"template_mm_{axis}" for axis in "xyz"]
    rows = [
        {name: getattr(region, name) for name in plain}
        | {"label": region.label}
        | dict(zip(places, (*region.peak_mm, *region.centroid_mm), strict=True))
        | dict(zip(template, region.template_mm or (), strict=False))
        for region in regions
    ]
    places += template if any(region.template_mm for region in regions) else []
    write_table(path, [*plain, *places, "label"], rows)


def write_laterality(path: Path, indices: Sequence[Laterality]) -> None:
    columns = ("region", "index", "low", "high", "side")
    write_table(path, columns, ({n: getattr(each, n) for n in columns} for each in indices))


def _text(cell: Cell) -> str:
    if isinstance(cell, Exact):
        return repr(float(cell))
    if isinstance(cell, float):
        return f"{cell:.9g}" if math.isfinite(cell) else MISSING
    if isinstance(cell, str):
        return as_text(cell)
    return MISSING if cell is None else str(cell)
