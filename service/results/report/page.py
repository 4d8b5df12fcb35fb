"""Puts a run's report together, from parts that the visit's report uses too."""

from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any
from urllib.parse import unquote

import numpy as np

from boldstream.algorithms.glm.batch import task_columns
from boldstream.service.pipeline.response_words import on_ruling_out, shift_in_words
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import judge
from boldstream.service.results.report import images, words
from boldstream.service.results.report.plots import (
    COLOURS,
    LEFT,
    RIGHT,
    WIDTH,
    block_strip,
    design_plot,
    line_plot,
)
from boldstream.service.storage.summary import ContrastSummary, Summary
from boldstream.streaming import Connectivity, Map

# A report needs nothing from outside its file, and runs no script.
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
TONES = {"good": "good", "doubtful": "unsure", "failed": "bad"}  # the classes in base.html
# Outputs that share a unit share a plot. The console groups them in the same way.
_FAMILIES = {"decoder_": "Decoder (probability)", "percent_change_": "Regions (% from rest)"}


def render(run: Snapshot, summary: Summary, network: Connectivity | None) -> str:
    contrasts = [
        contrast_view(run, summary, name, found, run.maps[name], provisional=True)
        | {
            "growth": _plot(
                run,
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
    ways = ("right" if run.sides_known else "sideways", "forward", "up")
    plots = [
        _plot(run, "Translation (mm)", dict(zip(ways, motion[:3], strict=True))),
        _plot(
            run,
            "Rotation (degrees)",
            dict(zip(("pitch", "roll", "yaw"), np.degrees(motion[3:]), strict=True)),
        ),
        displacement_plot(run, "Framewise displacement (mm)"),
        _plot(run, "DVARS", {"DVARS": [q.dvars for q in qualities]}),
        _plot(run, "Global signal (% from the start)", {"": [q.signal_drift for q in qualities]}),
    ]
    middles = (np.arange(run.index + 1, dtype=np.float64) + 0.5) * run.tr
    conditions, responses = task_columns(run.events, middles, settings.design.hrf)
    verdict = judge(run)
    return fill(
        "report.html",
        name=unquote(run.id) if summary.source == "serve" else run.run,
        run=run,
        verdict=(TONES[verdict.level], *words.headline(run, summary, verdict)),
        level=verdict.level,
        account=words.account(run, summary),
        timing=timing(run),
        strip=strip(run),
        contrasts=contrasts,
        plain=None if contrasts or not run.brain else images.mosaic(run, None),
        design=design_plot(conditions, responses, run.tr) if conditions else None,
        outputs=_output_plots(run),
        figures=words.figures(run),
        plots=plots if run.brain else [],
        carpet=images.carpet(run),
        margins=(100 * LEFT / WIDTH, 100 * (RIGHT - LEFT) / WIDTH),
        alerts=sorted(run.alerts, key=lambda alert: alert.index or 0),
        network=network,
        methods=words.methods(run, summary),
        clock=words.clock,
    )


def contrast_view(
    run: Snapshot, summary: Summary, name: str, found: ContrastSummary, map: Map, provisional: bool
) -> dict[str, Any]:
    """What ``contrast`` in parts.html shows of a map, which may be a pooled one."""
    return {
        "name": name,
        "found": found,
        "finding": run.brain and words.finding(run, found),
        "image": run.brain and images.mosaic(run, map, provisional),
        "ruled_out_image": run.brain and map.ruled_out and images.ruled_out_mosaic(run, map),
        "on_ruling_out": on_ruling_out(run, map),
        "provisional": provisional,
        "range": images.z_range(map),
        "regions": [region for region in found.regions if region.tier == "confirmed"],
        "named_regions": words.region_shares(run, map),
        "least_effect": run.protocol.detection.least_effect_percent,
        "sides_known": run.sides_known,
        "why_no_names": summary.names and summary.names.why_not,
    }


def timing(run: Snapshot) -> str | None:
    """The measured shift. Runs that were saved before it was measured have none."""
    if not run.maps or (run.design.first_planned is None and run.response.shift is None):
        return None
    return shift_in_words(run.response.shift)


def strip(run: Snapshot) -> str | None:
    blocks = run.response.blocks
    seconds = (run.index + 1) * run.tr
    return block_strip(blocks, run.design.correction.ignore, seconds) if blocks else None


def displacement_plot(run: Snapshot, title: str) -> str:
    moves = {"FD": [row.quality.framewise_displacement for row in run.rows]}
    return _plot(run, title, moves, run.protocol.quality.usable_fd_mm)


def fill(template: str, **values: object) -> str:
    return str(_templates().get_template(template).render(values))


def _plot(run: Snapshot, title: str, lines: dict[str, Any], limit: float | None = None) -> str:
    times = [(row.quality.index + 1) * run.tr for row in run.rows]
    return line_plot(title, times, lines, (run.index + 1) * run.tr, run.events, limit)


def _output_plots(run: Snapshot) -> list[str]:
    outputs = [row.quality.outputs for row in run.rows]
    names = dict.fromkeys(n for row in outputs for n, value in row.items() if value is not None)
    names.pop("feedback_held", None)  # a flag, and the held value shows as a level stretch
    groups: dict[str, dict[str, Any]] = {}
    for name in sorted(names, key=lambda n: (n != "feedback", n.startswith("percent_change_"))):
        prefix = next(filter(name.startswith, _FAMILIES), "")
        lines = groups.setdefault(_FAMILIES.get(prefix, name), {})
        lines[name.removeprefix(prefix)] = [row.get(name) for row in outputs]
    times, seconds = (
        [(row.quality.index + 1) * run.tr for row in run.rows],
        (run.index + 1) * run.tr,
    )
    plots = []
    for title, lines in groups.items():
        # Beyond this many lines, colours would repeat.
        for start in range(0, len(lines), len(COLOURS)):
            some = dict(list(lines.items())[start : start + len(COLOURS)])
            named = title if len(some) > 1 or title in some else f"{title}: {next(iter(some))}"
            plots.append(line_plot(named, times, some, seconds, run.events, from_zero=False))
    return plots


def _local_time(time: str, form: str = "%Y-%m-%d %H:%M %Z") -> str:
    return datetime.fromisoformat(time).astimezone().strftime(form)


@cache
def _templates() -> Any:
    import jinja2  # not while the service starts

    folder = files("boldstream.service.results.report")
    loader = jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["mm"] = lambda place: ", ".join(str(round(value)) for value in place)
    environment.filters["name"] = unquote  # of a run, from its id
    environment.filters["time"] = _local_time
    return environment
