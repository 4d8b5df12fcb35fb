"""What ``boldstream dipoles`` works out, and the files that it writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.core.resampling import moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.dipoles import ALIKE, POOR, fit_dipoles
from boldstream.service.results.folder.tables import Cell, write_table
from boldstream.service.results.fusion.head import HeadCoordinates
from boldstream.service.results.fusion.meg import MegRecording
from boldstream.service.results.report.page import fill
from boldstream.service.results.report.plots import line_plot
from boldstream.streaming import Map, Region

FILES = ("dipoles.tsv", "dipoles_timeseries.tsv", "dipoles.html")

_SILENT_MM, _DEEP_MM = 1.0, 25.0  # from the sphere's centre, where a current has no field
_LARGE_MM3 = 30_000.0


def confirmed_regions(found: Map, numbers: Sequence[int]) -> dict[str, Region]:
    """The regions with these numbers, or else all, by name. The largest is number 1."""
    regions = [region for region in found.regions if region.tier == "confirmed"]
    if not regions:
        raise InputError(f"contrast {found.contrast!r} has no confirmed region to hold a dipole")
    if max(numbers, default=0) > len(regions):
        raise InputError(f"--region {max(numbers)}: the confirmed regions are 1 to {len(regions)}")
    return {f"region_{n}": r for n, r in enumerate(regions, 1) if n in numbers or not numbers}


class Dipoles:
    """A dipole at each region's centroid, fitted to a recording."""

    def __init__(
        self, regions: dict[str, Region], head: HeadCoordinates, recording: MegRecording
    ) -> None:
        self._regions, self._recording = regions, recording
        self.head = head.fitted(recording.landmarks) if recording.landmarks else head
        self._places = moved(self.head.matrix, np.array([r.centroid_mm for r in regions.values()]))
        self._radii = np.linalg.norm(self._places - recording.centre, axis=1)
        if self._radii.min() < _SILENT_MM:
            raise InputError(
                f"{list(regions)[self._radii.argmin()]} lies at the head's centre, where a current "
                "has no field; choose the others with --region"
            )
        self._fit = fit_dipoles(*recording.whitened(self._places))
        self._axes, self._courses = self._fit.courses()

    @property
    def rows(self) -> list[dict[str, Cell]]:
        rows = []
        for n, (name, region) in enumerate(self._regions.items()):
            row: dict[str, Cell] = {"name": name, **_xyz("", self._places[n])}
            row |= {"voxels": region.voxels, **_xyz("centroid_", np.array(region.centroid_mm))}
            row |= _xyz("direction_", self._axes[n])
            peak = self._courses[n].argmax()
            row["peak_nAm"] = float(self._courses[n, peak])
            row["peak_s"] = round(float(self._recording.times[peak]), 6)
            rows.append(row | {"label": region.label})
        return rows

    @property
    def goodness(self) -> str:
        fit, peak = self._fit, self._fit.power.argmax()
        after = ~self._recording.baseline if not self._recording.baseline.all() else slice(None)
        return (
            f"Goodness of fit: {fit.goodness[peak]:.0%} at the field's peak "
            f"({1000 * self._recording.times[peak]:.0f} ms), and "
            f"{1 - fit.left[after].sum() / fit.power[after].sum():.0%} over the whole response."
        )

    @property
    def warnings(self) -> list[str]:
        fit, names, baseline = self._fit, list(self._regions), self._recording.baseline
        found = self.head.warnings + self._recording.warnings
        if (poor := fit.poor(baseline)).any():
            worst = np.where(poor, fit.left, 0).argmax()
            found.append(
                f"poor fit: the dipoles explain only {fit.goodness[worst]:.0%} of the field at "
                f"{1000 * self._recording.times[worst]:.0f} ms. A source that fMRI missed may be "
                "active then, and leak into the time courses; or the landmarks may be wrong"
            )
        if baseline.any() and fit.power.max() < 2 * fit.power[baseline].max():
            found.append("the response is hardly stronger than the noise before the stimulus")
        pairs = {pair: alike for pair, alike in fit.likeness.items() if alike > ALIKE}
        found += [
            f"{names[i]} and {names[j]} cannot be told apart (their fields correlate by "
            f"{alike:.3f}); keep one of them with --region"
            for (i, j), alike in pairs.items()
        ]
        paired = {each for pair in pairs for each in pair}
        for some, words in (
            (
                [alike > ALIKE and n not in paired for n, alike in enumerate(fit.crowding)],
                "cannot be told apart from the other dipoles together; choose fewer with --region",
            ),
            (self._radii < _DEEP_MM, "so deep that MEG hardly sees a current there"),
            (
                [region.volume_mm3 > _LARGE_MM3 for region in self._regions.values()],
                "so large that one dipole at the centroid may be far from the sources",
            ),
        ):
            if np.any(some):
                found.append(f"{', '.join(np.array(names)[some])}: {words}")
        return found

    def write(self, out: Path, lines: Sequence[str]) -> None:
        """Write the tables, and a page that begins with ``lines``."""
        fit, times, rows = self._fit, self._recording.times, self.rows
        columns = {"time": times.round(6), "goodness_of_fit": fit.goodness}
        for name, course, moments in zip(self._regions, self._courses, fit.moments, strict=True):
            columns[name] = course
            columns |= {f"{name}_{axis}": each for axis, each in zip("xyz", moments, strict=True)}
        table = np.column_stack(list(columns.values())).tolist()
        write_table(out / FILES[0], list(rows[0]), rows)
        write_table(
            out / FILES[1], list(columns), (dict(zip(columns, r, strict=True)) for r in table)
        )

        def plot(title: str, values: F64, limit: float | None = None) -> str:
            seconds, start = float(np.ptp(times)) or 1.0, float(times[0])
            return line_plot(title, times, {title: values}, seconds, limit=limit, start=start)

        plots = [
            plot(f"{name} (nAm)" + f": {region.label}" * bool(region.label), columns[name])
            for name, region in self._regions.items()
        ]
        plots.append(
            plot("Measured field (% of its peak)", 100 * np.sqrt(fit.power / fit.power.max()))
        )
        plots.append(plot("Goodness of fit (%)", 100 * fit.goodness, 100 * POOR))
        page = fill("dipoles.html", lines=lines, warnings=self.warnings, plots=plots, rows=rows)
        (out / FILES[2]).write_text(page, encoding="utf-8", errors="replace")


def _xyz(prefix: str, place: F64) -> dict[str, Cell]:
    return {prefix + axis: value for axis, value in zip("xyz", place.tolist(), strict=True)}
