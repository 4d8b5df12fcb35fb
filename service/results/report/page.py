"""Puts the report together."""

from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from boldstream.algorithms.glm.batch import task_columns
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.report import images, words
from boldstream.service.results.report.plots import LEFT, RIGHT, WIDTH, design_plot, line_plot
from boldstream.service.storage.summary import Summary
from boldstream.streaming import Connectivity

_MOST_ROWS, _MOST_PAIRS = 25, 6


def render(run: Snapshot, summary: Summary, network: Connectivity | None) -> str:
    seconds = (run.index + 1) * run.tr
    times = [(row.quality.index + 1) * run.tr for row in run.rows]

    def plot(title: str, lines: dict[str, Any], limit: float | None = None) -> str:
        return line_plot(title, times, lines, seconds, run.events, limit)

    contrasts = [
        {
            "name": name,
            "found": found,
            "image": run.brain and images.mosaic(run, run.maps[name]),
            "range": images.z_range(run.maps[name]),
            "regions": [region for region in found.regions if region.tier == "confirmed"],
            "growth": plot(
                "How the map grew (voxels)",
                {
                    tier: [row.tiers.get(name, (0, 0))[place] for row in run.rows]
                    for place, tier in ((1, "provisional"), (0, "confirmed"))
                },
            ),
        }
        for name, found in summary.contrasts.items()
    ]
    qualities, settings = [row.quality for row in run.rows], run.protocol
    motion = np.array([q.motion or (np.nan,) * 6 for q in qualities]).reshape(-1, 6).T
    moves = {"FD": [q.framewise_displacement for q in qualities]}
    plots = [
        plot("Translation (mm)", dict(zip(("right", "forward", "up"), motion[:3], strict=True))),
        plot(
            "Rotation (degrees)",
            dict(zip(("pitch", "roll", "yaw"), np.degrees(motion[3:]), strict=True)),
        ),
        plot("Framewise displacement (mm)", moves, settings.quality.usable_fd_mm),
        plot("DVARS", {"DVARS": [q.dvars for q in qualities]}),
        plot("Global signal (% from the start)", {"": [q.signal_drift for q in qualities]}),
    ]
    middles = (np.arange(run.index + 1, dtype=np.float64) + 0.5) * run.tr
    conditions, responses = task_columns(run.events, middles, settings.design.hrf)
    page: str = _template().render(
        run=run,
        started=datetime.fromisoformat(run.started).astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        verdict=words.verdict(run, summary),
        contrasts=contrasts,
        most=_MOST_ROWS,
        most_pairs=_MOST_PAIRS,
        why_no_names=summary.names and summary.names.why_not,
        plain=None if contrasts or not run.brain else images.mosaic(run, None),
        design=design_plot(conditions, responses, run.tr) if conditions else None,
        figures=words.figures(run),
        plots=plots if run.brain else [],
        carpet=images.carpet(run),
        margins=(100 * LEFT / WIDTH, 100 * (RIGHT - LEFT) / WIDTH),
        network=network,
        methods=words.methods(run, summary),
        clock=words.clock,
    )
    return page


@cache
def _template() -> Any:
    import jinja2  # not while the service starts

    text = (files("boldstream.service.results.report") / "report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["mm"] = lambda place: ", ".join(str(round(value)) for value in place)
    return environment.from_string(text)
